"""The one exception that stands for bad input."""


class InputError(ValueError):
    """A problem that the user can fix. The command line prints it as one line, with no traceback."""


def first_line(error: BaseException) -> str:
    """The part of a library's message that fits in one of ours."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return lines[0] if lines else type(error).__name__

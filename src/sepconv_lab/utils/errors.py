"""The exception that stands for bad input."""


class InputError(ValueError):
    """A problem that the user can fix. The command line prints it as one line, with no traceback."""


class DoesNotApplyError(InputError):
    """A technique, to an architecture."""


class DataError(InputError):
    """Training data that can no longer be read."""


class DivergedError(InputError):
    """A training's loss or weights are no longer finite."""


def first_line(error: BaseException) -> str:
    """The part of a library's message that fits in one of ours."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def describe(error: BaseException) -> str:
    """One line that names the cause."""
    if isinstance(error, InputError):
        return " ".join(str(error).splitlines())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return "out of memory" if is_out_of_memory(error) else f"{type(error).__name__}: {first_line(error)}"


def is_out_of_memory(error: BaseException) -> bool:
    """torch's CPU allocator raises a plain RuntimeError."""
    phrases = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(map(str(error).__contains__, phrases))
    )


class OutOfTimeError(Exception):
    """A training has stopped in good order, to go on later."""

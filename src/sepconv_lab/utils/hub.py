"""Files on the Hugging Face Hub, through its own client and cache."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sepconv_lab.utils.errors import InputError, first_line

PREFIX = "hf-hub:"  # As timm spells it.


def download(name: str, files: Sequence[str]) -> Path:
    """The first of these that `owner/name` or `owner/name@revision` has. Nothing else of it is fetched."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    repository, _, revision = name.partition("@")
    unreachable = None
    for file in files:
        try:
            return Path(hf_hub_download(repository, file, revision=revision or None))
        except LocalEntryNotFoundError as error:  # With no connection, the cache may still have a later one.
            unreachable = error
        except EntryNotFoundError:
            continue
        except Exception as error:  # The client raises its transport's errors as they come.
            raise _refusal(name, error) from error
    if unreachable:
        if getattr(unreachable.__cause__, "response", None) is not None:  # The client hides a 403 or a 500 so.
            raise _refusal(name, unreachable.__cause__) from unreachable
        raise InputError(f"cannot get {name}: the Hugging Face Hub does not answer, and it is not in the cache")
    raise InputError(f"{name} on the Hugging Face Hub has no {' or '.join(files)}")


def _refusal(name: str, error: Any) -> InputError:
    """Returns an error with the Hub's own reason, such as that a repository is gated."""
    reason = first_line(error)
    response = getattr(error, "response", None)
    if response is not None:
        reason = f"{response.status_code}: {getattr(error, 'server_message', None) or response.reason_phrase}"
    return InputError(f"cannot get {name} from the Hugging Face Hub ({' '.join(reason.split())[:300]})")

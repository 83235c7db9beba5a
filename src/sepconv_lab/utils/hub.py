"""Files on the Hugging Face Hub, through its own client and cache."""

from collections.abc import Sequence
from pathlib import Path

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
            raise InputError(f"cannot get {name} from the Hugging Face Hub ({first_line(error)[:150]})") from error
    if unreachable:
        raise InputError(f"cannot get {name}: the Hugging Face Hub does not answer, and it is not in the cache")
    raise InputError(f"{name} on the Hugging Face Hub has no {' or '.join(files)}")

"""Downloads that resume, and archives that are checked before they are unpacked."""

import contextlib
import http.client
import shutil
import stat
import tempfile
import urllib.error
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath, PureWindowsPath

from filelock import FileLock

from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError, first_line
from sepconv_lab.utils.limits import MAX_ARCHIVE_BYTES, MAX_ARCHIVE_FILES
from sepconv_lab.utils.progress import progress

_TIMEOUT_SECONDS = 30


@contextlib.contextmanager
def request(url: str, headers: dict[str, str]) -> Iterator[http.client.HTTPResponse]:
    try:
        prepared = urllib.request.Request(url, headers={"User-Agent": "sepconv-lab", **headers})
        with urllib.request.urlopen(prepared, timeout=_TIMEOUT_SECONDS) as response:
            yield response
    except urllib.error.HTTPError as error:
        raise InputError(f"cannot download {url}: the server answered {error.code} {error.reason}") from error
    except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
        raise InputError(f"cannot download {url}: {getattr(error, 'reason', None) or first_line(error)}") from error


def download(
    url: str, target: Path, *, check: Callable[[Path], object] | None = None, first_bytes: int | None = None
) -> Path:
    """Fetch `url`, or just its first bytes. Until it is whole and checked, it is `<target>.part`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    part, version = (target.with_name(target.name + suffix) for suffix in (".part", ".version"))
    with FileLock(target.with_name(f".{target.name}.lock")):
        if target.is_file():
            return target
        _continue(url, part, version, first_bytes)
        version.unlink()
        try:
            if check:
                check(part)
        except InputError as error:
            part.unlink()
            raise InputError(f"what came from {url} was discarded: {error}") from error
        return storage.replace(part, target)


def _continue(url: str, part: Path, version: Path, first_bytes: int | None) -> None:
    # One byte is fetched again, so that the range is never empty.
    have = max(part.stat().st_size - 1, 0) if part.is_file() and version.is_file() else 0
    headers = {"Range": f"bytes={have}-{first_bytes - 1 if first_bytes else ''}"} if have or first_bytes else {}
    if have and (tag := version.read_text()):
        headers["If-Range"] = tag  # If the file has changed, the server starts again.
    with request(url, headers) as response:
        have = have if response.status == 206 else 0
        total = None if response.length is None else have + response.length
        if first_bytes:
            total = min(total or first_bytes, first_bytes)
        if (total or 0) > MAX_ARCHIVE_BYTES:
            raise InputError(f"{url} is {total:,} bytes, past the limit of {MAX_ARCHIVE_BYTES:,}")
        _check_room(part.parent, (total or have) - have, url)
        version.write_text(response.headers.get("ETag") or response.headers.get("Last-Modified") or "")
        bar = progress(desc=part.stem, total=total, initial=have, unit="B", unit_scale=True)
        with part.open("ab") as file, bar:
            file.truncate(have)
            while block := response.read(min(1 << 20, (total or MAX_ARCHIVE_BYTES) - have)):
                have += file.write(block)
                bar.update(len(block))
    if total is not None and have < total:
        raise InputError(f"{url} stopped after {have:,} of {total:,} bytes: run the command again to continue")


def _check_room(folder: Path, needed: int, what: object) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(f"{what} needs {needed / 1e9:.1f} GB, and {folder} has {free / 1e9:.1f} GB free")


def unpack(archive: Path, member_folder: str, target: Path) -> None:
    """Make `target` from one top-level folder of a zip file, all at once or not at all."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with (
            zipfile.ZipFile(archive) as opened,
            tempfile.TemporaryDirectory(prefix=".unpack-", dir=target.parent) as staging,
        ):
            members = opened.infolist()
            _check_members(archive, members)
            _check_room(target.parent, sum(member.file_size for member in members), archive)
            for member in progress(members, desc=f"Unpacking {archive.name}", unit="file"):
                opened.extract(member, staging)  # Checks the CRC, and never writes past the declared size.
            if not Path(staging, member_folder).is_dir():
                raise InputError(f"{archive} has no folder {member_folder}")
            Path(staging, member_folder).rename(target)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise DamagedArchiveError(f"{archive} is not a sound zip file: {first_line(error)}") from error


class DamagedArchiveError(InputError):
    """An archive that is not worth keeping."""


def _check_members(archive: Path, members: list[zipfile.ZipInfo]) -> None:
    if len(members) > MAX_ARCHIVE_FILES or sum(member.file_size for member in members) > MAX_ARCHIVE_BYTES:
        raise DamagedArchiveError(
            f"{archive} is past the limit of {MAX_ARCHIVE_FILES:,} files or {MAX_ARCHIVE_BYTES >> 30} GiB unpacked"
        )
    for member in members:
        paths = PurePosixPath(member.filename), PureWindowsPath(member.filename)
        if any(path.anchor or ".." in path.parts for path in paths) or stat.S_ISLNK(member.external_attr >> 16):
            raise DamagedArchiveError(f"{archive} holds a path that leads outside it: {member.filename!r}")

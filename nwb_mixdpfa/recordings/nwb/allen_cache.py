"""Allen Neuropixels files: the cache, and downloads that resume."""

import os
import re
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import requests
from tqdm.auto import tqdm

from ...core.atomic import turn
from ...core.errors import InputError
from ..reading import public_name
from .hdf5 import open_nwb
from .web import Interrupted, Refused, pause, reason

BUCKET = "https://allen-brain-observatory.s3.us-west-2.amazonaws.com/visual-coding-neuropixels/ecephys-cache"
BEHAVIOR_BUCKET = "https://visual-behavior-neuropixels-data.s3.us-west-2.amazonaws.com/visual-behavior-neuropixels"
_BEHAVIOR_FOLDER = "visual-behavior-neuropixels"
TIMEOUT = 30.0
PAUSES = (1.0, 2.0, 5.0, 10.0, 20.0)  # before each new try; a try that gets further starts the list again


def cached_file(session_id: int | str, cache_dir: str | os.PathLike[str], base_url: str | None, progress: bool) -> Path:
    """The path of a session's whole file, which is downloaded first if the cache lacks it."""
    if not re.fullmatch("[0-9]+", str(session_id)):
        raise InputError(f"An Allen session id is a whole number such as 719161530, not {session_id!r}.")
    cache, mirror = (
        Path(cache_dir).expanduser(),
        (base_url or os.environ.get("NWB_MIXDPFA_ALLEN_URL") or "").rstrip("/"),
    )
    coding = f"session_{session_id}/session_{session_id}.nwb"
    # The ids of Visual Coding have nine digits, and those of Visual Behavior, which came later, have ten.
    if len(str(session_id)) < 10 or _is_whole(cache / coding):
        return _fetched(f"{mirror or BUCKET}/{coding}", cache / coding, progress)
    behavior = f"behavior_ecephys_sessions/{session_id}/ecephys_session_{session_id}.nwb"
    # allensdk names its folder for the release.
    releases = sorted(cache.glob(f"{_BEHAVIOR_FOLDER}*"), key=lambda p: [*map(int, re.findall(r"\d+", p.name))])
    for folder in (*reversed(releases), cache):
        if _is_whole(folder / behavior):
            return folder / behavior
    try:
        return _fetched(f"{mirror or BEHAVIOR_BUCKET}/{behavior}", cache / _BEHAVIOR_FOLDER / behavior, progress)
    except Refused:
        if not mirror:
            raise
        return _fetched(f"{mirror}/{coding}", cache / coding, progress)


def _fetched(url: str, path: Path, progress: bool) -> Path:
    if not _is_whole(path):
        created = [folder for folder in path.parents[:3] if not folder.exists()]
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with turn(path):
                if not _is_whole(path):  # another process may have fetched it while this one waited
                    if path.exists():
                        warnings.warn(f"{path} is cut short. It will be replaced by a whole download.", stacklevel=2)
                    _download(url, path, progress)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another cache folder.") from None
        finally:
            for folder in (path.parent, *created):
                with suppress(OSError):  # unless it is empty
                    folder.rmdir()
    return path


def _is_whole(path: Path) -> bool:
    """False for a file that is absent or cut short. A file with any other fault is not ours to replace."""
    try:
        if path.is_file() and path.stat().st_size:
            with open_nwb(path):  # HDF5 checks the file's size against the one in its header
                return True
    except InputError as error:
        if "cut short" not in str(error):
            raise
    return False


def _download(url: str, path: Path, progress: bool) -> None:
    part, version = path.with_name(path.name + ".part"), path.with_name(path.name + ".part.version")
    furthest, pauses = _size(part), iter(PAUSES)
    with tqdm(desc=path.name, unit="B", unit_scale=True, disable=not progress, delay=1) as bar:
        while True:
            try:
                _fetch(url, part, version, bar)
                break
            except (requests.RequestException, Interrupted) as error:
                if isinstance(error, ValueError):
                    raise InputError(f"{public_name(url)} is not an http or https address. Correct it.") from None
                if _size(part) > furthest:
                    furthest, pauses = _size(part), iter(PAUSES)
                if not pause(next(pauses, None), error):
                    raise InputError(
                        f"{public_name(url)} could not be downloaded: {reason(error)}. Check the network and run this "
                        f"again, to resume from {_size(part) / 1e6:,.0f} MB."
                    ) from None
    version.unlink(missing_ok=True)
    try:
        with open_nwb(part):
            pass
    except InputError:
        part.unlink()
        raise InputError(
            f"What {public_name(url)} sent is not a whole NWB file. Check the address and the network."
        ) from None
    os.replace(part, path)


def _fetch(url: str, part: Path, version: Path, bar: tqdm) -> None:
    """One try at completing ``part``. ``version`` remembers which file on the server it is a part of."""
    have = _size(part)
    known = version.read_text() if have and version.exists() else ""
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT) as response:
        status = response.status_code
        if status in (403, 404):  # the bucket answers 403 for a key that does not exist
            raise Refused(f"There is no such session: {public_name(url)} answered {status}. Check the id.")
        if status not in (200, 206, 416):
            raise Interrupted(f"the server answered {status}", response)
        current = response.headers.get("ETag") or response.headers.get("Last-Modified") or ""
        if status == 200:  # also when the range was ignored
            length = response.headers.get("Content-Length", "")
            have, total = 0, int(length) if length.isdigit() else None
        else:
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if status == 416 or not span or int(span[1]) != have or (known and known != f"{current} {span[2]}"):
                part.unlink(missing_ok=True)
                raise Interrupted("the part on disk does not match the server's file")
            total = int(span[2])
        if total and total - have > (free := shutil.disk_usage(part.parent).free):
            raise InputError(
                f"The download needs {(total - have) / 1e6:,.0f} MB, and {part.parent} has {free / 1e6:,.0f} MB free. "
                "Free some space, or choose another cache folder."
            )
        bar.total, bar.n = total, have
        with part.open("ab" if have else "wb") as file:
            version.write_text(f"{current} {total}")
            for chunk in response.iter_content(2**16):
                file.write(chunk)
                bar.update(len(chunk))
            file.flush()
            os.fsync(file.fileno())
    if total is not None and _size(part) != total:
        raise Interrupted(f"{_size(part):,} bytes arrived of {total:,}")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0

"""Decide where results go, and refuse a place that cannot take them."""

import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from ..core.atomic import StrPath, check_writable, file_state, real_path, unchanging
from ..core.errors import InputError
from ..recordings.nwb.hdf5 import HDF5Contents, open_nwb
from .module import MODULE_PATH, Contents, read_contents


class Destination(NamedTuple):
    path: Path  # the file to write
    recording: Path | None  # the local NWB file that the results belong to
    in_place: bool
    self_contained: bool  # a new file of results alone
    overwrite: bool
    state: tuple[int, int, int] | None = None  # of the file at ``path`` when it was chosen


def choose_destination(
    recording: Any, *, output: StrPath | None, in_place: bool, results_only: bool, overwrite: bool
) -> Destination:
    """Work out the file to write, and check that it can be written. Call this before the long work."""
    local = _local_file(recording)
    if in_place == (output is not None):
        raise InputError("Say where the results go: give either output= for a new file, or in_place=True.")
    if output is None:
        if local is None:
            raise InputError("Only a local NWB file can be written in place. Name a new file with -o (output=).")
        if results_only:
            raise InputError("A file of results alone needs a name of its own: give -o (output=), and not in place.")
        if not isinstance(recording, str | os.PathLike) and re.search(r"(session_\d+)/\1\.nwb$", local.as_posix()):
            raise InputError(f"{local} is in an Allen cache. Give output=, or that path if you do mean to change it.")
        output = local
    elif local is not None and os.path.exists(real_path(output)) and real_path(output).samefile(local):
        raise InputError(f"{output} is the recording itself. Add to it with --in-place (in_place=True), without -o.")
    self_contained = results_only or local is None
    size = 0 if self_contained or local is None else local.stat().st_size
    check_writable(output, overwrite=overwrite or in_place, size=size + 2**20)
    return Destination(Path(output).expanduser(), local, in_place, self_contained, overwrite, file_state(output))


def holds_results(path: StrPath) -> bool:
    """Whether there is a file here with fits in it."""
    with suppress(OSError), h5py.File(Path(path).expanduser()) as file:
        return MODULE_PATH in file
    return False


def check_room(destination: Destination, names: Collection[str], *, comparison: bool = False) -> Contents:
    """Check that these epochs, and a comparison, would replace nothing unasked. Return what is there already."""
    for name in names:
        if not isinstance(name, str) or not name or "\0" in name or name != name.encode(errors="replace").decode():
            raise InputError(f"{name!r} cannot name an epoch in an NWB file. Use ordinary text, such as 'rest'.")
    path = destination.recording
    if destination.self_contained or path is None:
        return Contents()
    with unchanging(path), open_nwb(path) as file:
        for group in ("/processing", MODULE_PATH):
            if not isinstance(file.get(group, getlink=True), h5py.HardLink | None):  # writing would change another file
                raise InputError(f"{group} in {path} is a link. Write --results-only (results_only=True).")
        contents = read_contents(file, path)
        taken = [f"results for {name!r}" for name in names if name in contents.prefixes]
        if comparison and f"{MODULE_PATH}/comparison_record" in file:
            taken.append("a comparison")
    if taken and not destination.overwrite:
        beside = " To keep both, give this fit another name (--name)." if set(names) & set(contents.prefixes) else ""
        raise InputError(f"{path} already holds {taken[0]}. To replace that, add --overwrite (overwrite=True).{beside}")
    return contents


def protect_recording(destination: Destination, identifiers: Iterable[str | None]) -> None:
    """Refuse to put a file of results alone over the recording itself, when the caller has not named that."""
    if destination.recording is None and destination.path.exists():
        with suppress(OSError), h5py.File(destination.path) as file:  # a damaged file may be replaced
            if HDF5Contents(file).text("identifier") in set(identifiers) - {None}:
                raise InputError(
                    f"{destination.path} holds the recording that was fitted, and would be replaced by results alone. "
                    "Choose another name."
                )


def _local_file(recording: Any) -> Path | None:
    if not isinstance(recording, str | os.PathLike):
        path = getattr(recording, "path", None)  # a Session has one
        return Path(path) if isinstance(path, str | os.PathLike) and Path(path).is_file() else None
    if "://" in os.fspath(recording):
        return None
    path = Path(recording).expanduser()
    if not path.exists():
        raise InputError(f"There is no recording at {recording}. Check the path.")
    return path if path.is_file() else None

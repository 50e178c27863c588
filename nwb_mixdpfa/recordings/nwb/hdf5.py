"""NWB files through h5py alone, which opens files whose cached extensions pynwb refuses, and never writes."""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py

from ...core.errors import InputError
from ..formats import explain_file
from ..reading import as_text

_SEARCHED = ("intervals", "processing", "acquisition", "analysis", "stimulus", "events")
RESULTS_MODULE = "/processing/mixdpfa"


@contextmanager
def open_nwb(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open a local file for reading, also one that another process has locked."""
    path = Path(path).expanduser()
    register_filters()
    try:
        try:
            file = h5py.File(path, "r")
        except OSError:
            file = h5py.File(path, "r", locking=False)
    except OSError as error:
        known = explain_file(path) if "signature not found" in str(error) else None
        raise InputError(known or explain_failure(str(path), error)) from None
    with file:
        yield file


@cache
def register_filters() -> None:
    """Let HDF5 decompress Zstd, Blosc and their like, where hdf5plugin is installed."""
    with suppress(ImportError):
        import_module("hdf5plugin")


def is_hdf5_failure(error: Exception) -> bool:
    """h5py raises KeyError for an object whose header is damaged."""
    return not isinstance(error, KeyError) or "Unable to" in str(error)


def explain_failure(name: str, error: OSError) -> str:
    text = str(error)
    if isinstance(error, FileNotFoundError):
        return f"There is no file {name}. Check the path."
    if isinstance(error, PermissionError):
        return f"You may not read {name}. Check its permissions."
    if "signature not found" in text:
        return f"{name} is not an NWB file: it is not HDF5. If it was downloaded, check that the download was whole."
    if "truncated" in text:
        return f"{name} is damaged: it is cut short. Download or copy it again."
    if re.search(r"required filter|plugin|can't open directory", text):
        return (
            f"{name} is compressed with a filter that HDF5 lacks by itself, such as Zstd or Blosc. "
            'Install those with: pip install "nwb-mixdpfa[formats]"'
        )
    if re.search(r"already open|\block", text):
        return (
            f"Another program is writing to {name}. Close it there; if that program crashed, run h5clear -s on a copy."
        )
    return f"{name} cannot be read and may be damaged ({text}). Download or copy it again."


class _Datasets(Mapping[str, Any]):
    """The datasets in a group. One behind a broken link is listed, and is None."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    def __getitem__(self, name: str) -> Any:
        if name not in self._group:
            raise KeyError(name)
        member = _member(self._group, name)
        if not isinstance(member, h5py.Dataset):
            return None
        chunk = math.prod(member.chunks or (0,)) * member.dtype.itemsize
        if chunk <= 2**19:
            return member
        # A chunk that exceeds HDF5's cache is fetched and unpacked again for every unit that lies in it.
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_chunk_cache(521, 3 * chunk, 1.0)
        del member  # the cache is sized by whoever opens the dataset first
        return h5py.Dataset(h5py.h5d.open(self._group.id, name.encode(), access))

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)


def _leaves_the_file(group: h5py.Group, name: str, depth: int = 0) -> bool:
    """Whether the way to a member follows a link into another file."""
    place = group["/"] if name.startswith("/") else group
    for step in filter(None, name.split("/")):
        link = place.get(step, getlink=True) if isinstance(place, h5py.Group) and step != "." else None
        if isinstance(link, h5py.SoftLink) and (depth > 16 or _leaves_the_file(place, link.path, depth + 1)):
            return True
        if isinstance(link, h5py.ExternalLink):
            return True
        place = place if link is None else place.get(step)
    return False


def _member(group: h5py.Group, name: str) -> Any:
    try:
        # On a stream HDF5 would look for the other file's object in this file, and might find one.
        if isinstance(name, str) and group.file.driver == "fileobj" and _leaves_the_file(group, name):
            return None
        return group[name]
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        # Only a soft or external link may lead nowhere. Passing over anything else would hide damage.
        if isinstance(name, str) and name in group and isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise OSError(f"{name}: {error}") from None
        return None


class HDF5Contents:
    """The ``Contents`` of an open HDF5 file."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file

    def version(self) -> str:
        return as_text(self._file.attrs.get("nwb_version")) or self.text("nwb_version")

    def text(self, name: str) -> str:
        dataset = _member(self._file, name)
        if not isinstance(dataset, h5py.Dataset) or dataset.size != 1:
            return ""
        return as_text(dataset[(0,) * dataset.ndim])

    def datasets(self, path: str) -> Mapping[str, Any]:
        group = _member(self._file, path)
        return _Datasets(group) if isinstance(group, h5py.Group) else {}

    def attribute(self, path: str, name: str) -> Any:
        member = _member(self._file, path)
        return None if member is None else member.attrs.get(name)

    def linked_table(self, path: str) -> str | None:
        reference = self.attribute(path, "table")
        if not isinstance(reference, h5py.Reference) or not reference or self._file[path].file != self._file:
            return None
        return getattr(_member(self._file, reference), "name", None)

    def electrode_group(self, reference: Any) -> tuple[str, str]:
        group = _member(self._file, reference) if isinstance(reference, h5py.Reference) and reference else None
        return ("", "") if group is None else (group.name.rsplit("/", 1)[-1], as_text(group.attrs.get("location")))

    def groups(self) -> dict[str, set[str]]:
        def members(path: str) -> list[str] | None:
            group = _member(self._file, path)
            return list(group) if isinstance(group, h5py.Group) else None

        return walk(members)


def walk(members: Callable[[str], list[str] | None]) -> dict[str, set[str]]:
    """The names in each group that might be a table or a time series. ``members`` gives None for what is no group."""
    found: dict[str, set[str]] = {}
    pending = ["/units", *(f"/{name}" for name in _SEARCHED)]
    for path in pending:
        if path != RESULTS_MODULE and (names := members(path)) is not None:
            found[path] = set(names)
            # Tables and series hold nothing more to find, and the depth bounds a walk through circular links.
            if not {"id", "data"} & found[path] and path.count("/") < 5 and len(pending) < 100_000:
                pending += [f"{path}/{name}" for name in names]
    return found

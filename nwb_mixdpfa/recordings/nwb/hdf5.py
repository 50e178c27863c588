"""NWB files through h5py alone, which opens files whose cached extensions pynwb refuses, and never writes."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from ...core.errors import InputError
from ..reading import as_text

_SEARCHED = ("intervals", "processing", "acquisition", "analysis", "stimulus")
RESULTS_MODULE = "/processing/mixdpfa"


@contextmanager
def open_nwb(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open a local file for reading, also one that another process has locked."""
    path = Path(path).expanduser()
    try:
        try:
            file = h5py.File(path, "r")
        except OSError:
            file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise InputError(explain_failure(str(path), error)) from None
    with file:
        yield file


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
        if name.casefold().endswith((".csv", ".tsv", ".npy", ".npz", ".mat")):
            return (
                f"{name} is not an NWB file. Read it in Python: load takes spike times by unit, and fit takes counts."
            )
        return f"{name} is not an NWB file: it is not HDF5. If it was downloaded, check that the download was whole."
    if "truncated" in text:
        return f"{name} is damaged: it is cut short. Download or copy it again."
    if "already open" in text or "lock" in text:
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
        return member if isinstance(member, h5py.Dataset) else None

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)


def _member(group: h5py.Group, name: str) -> Any:
    try:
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

    def electrode_group(self, reference: Any) -> tuple[str, str]:
        group = _member(self._file, reference) if isinstance(reference, h5py.Reference) and reference else None
        return ("", "") if group is None else (group.name.rsplit("/", 1)[-1], as_text(group.attrs.get("location")))

    def groups(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {}
        pending = ["/units", *(f"/{name}" for name in _SEARCHED)]
        for path in pending:
            group = _member(self._file, path)
            if isinstance(group, h5py.Group) and path != RESULTS_MODULE:
                found[path] = set(group)
                # Tables and series hold nothing more to find, and the depth bounds a walk through circular links.
                if not {"id", "data"} & found[path] and path.count("/") < 5 and len(pending) < 100_000:
                    pending += [f"{path}/{name}" for name in group]
        return found

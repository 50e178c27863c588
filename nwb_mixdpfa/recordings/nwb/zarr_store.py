"""NWB-Zarr as hdmf-zarr writes it, on disk or on a server. What it has pickled is read around."""

import json
import math
import posixpath
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.selection import some
from ..reading import Reading, as_text
from .columns import ELECTRODES
from .hdf5 import walk
from .reader import read_nwb
from .zarr_array import ZarrArray
from .zarr_layout import Layout, read_layout

Read = Callable[[str], bytes | None]  # a key's bytes, or None where there is no such key
ROOTS = ("zarr.json", ".zmetadata")  # where Zarr 3 and Zarr 2 repeat all of a store's metadata
_ESSENTIAL = ("id", "spike_times", "spike_times_index", "obs_intervals", "obs_intervals_index", "start_time")
_IDENTITY = ("identifier", "session_start_time")
# The most values in a row that can all be 0, or empty, in a sound file. Two epochs may well start together.
_MOST_FILLED = dict.fromkeys(("spike_times", "obs_intervals", "stop_time", *_IDENTITY, "timestamps_reference_time"), 0)
_MOST_FILLED |= {"id": 1, "timestamps": 1, "start_time": 2, "timestamp": 2}
_MOST_FILLED |= {"sample_index": 1, "unit_ids": 1}  # of a sorting that SpikeInterface saved
_OWN_READER = "If you trust the store, open it with hdmf_zarr.NWBZarrIO and give load the NWBFile."
_AGAIN = "Download or copy it again."


class Store(NamedTuple):
    """Where the keys of a store come from."""

    name: str
    read: Read
    metadata: Read
    folders: Callable[[str], list[str]]
    is_emptied: Callable[[str], bool] = lambda key: False  # whether a folder is there, with no file in it


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in (".zgroup", ".zattrs", *ROOTS))


def open_zarr_path(path: Path) -> "ZarrContents":
    root = path.absolute()

    def read(key: str) -> bytes | None:
        return (root / key).read_bytes() if (root / key).is_file() else None

    def folders(key: str) -> list[str]:
        return sorted(entry.name for entry in (root / key).iterdir() if entry.is_dir())

    def is_emptied(key: str) -> bool:
        return (root / key).is_dir() and not any(entry.is_file() for entry in (root / key).rglob("*"))

    contents, listed = ZarrContents(Store(str(path), read, read, folders, is_emptied)), consolidated(read) or {}
    if lost := [key for key in listed if not key.startswith("specifications/") and not (path / key).is_file()]:
        places = some(sorted({"/" + posixpath.dirname(key) for key in lost}))
        contents.note(f"The store lists parts that are not there, which are left out: {places}. {_AGAIN}")
    return contents


def open_zarr_url(name: str, read: Read) -> "ZarrContents":
    """A server cannot be asked what a folder holds, so the store's consolidated metadata stand in."""
    if (documents := consolidated(read)) is None:
        raise InputError(f"{name} has no consolidated metadata, so it cannot be streamed as Zarr. Download it first.")
    children: dict[str, set[str]] = {}
    for key in documents:
        parent, child = posixpath.split(posixpath.dirname(key))
        children.setdefault(parent, set()).add(child)

    def metadata(key: str) -> bytes | None:
        return json.dumps(documents[key]).encode() if key in documents else None

    return ZarrContents(Store(name, read, metadata, lambda key: sorted(children.get(key, set()) - {""})))


def consolidated(read: Read) -> dict[str, Any] | None:
    """Every document of metadata by its key, if the store's root repeats them."""

    def nodes(path: str, node: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        yield f"{path}zarr.json", {key: value for key, value in node.items() if key != "consolidated_metadata"}
        for name, child in (node.get("consolidated_metadata") or {}).get("metadata", {}).items():
            yield from nodes(f"{path}{name}/", child)

    try:
        if (text := read("zarr.json")) is None:
            return dict(json.loads(read(".zmetadata") or b"")["metadata"])
        root = json.loads(text)
        return dict(nodes("", root)) if root.get("consolidated_metadata") else None
    except (json.JSONDecodeError, UnicodeDecodeError, AttributeError, KeyError, TypeError):
        return None


def read_zarr(contents: "ZarrContents", units_table: str | None) -> Reading:
    if not contents.version():
        raise InputError(
            f"{contents.name} is a Zarr store, but not NWB. If it holds voltages, sort them first; if spike times, "
            "load them as a mapping from unit id."
        )
    reading = read_nwb(lambda: nullcontext(contents), contents.name, units_table)
    session = reading.session
    tables = (f"{session.units_path}/", f"{ELECTRODES}/")
    if left_out := sorted(path for path in contents.unread if path.startswith(tables)):
        contents.note(f"Left out the columns that are pickled: {some(left_out)}. {_OWN_READER}")
    found = {"identifier": session.identifier, "session_start_time": session.start_time}
    if lost := [name for name in _IDENTITY if name in contents.unread and not found[name]]:
        contents.note(f"Results will not record the store's {' and '.join(lost)}, which it has pickled. {_OWN_READER}")
    session.notes += dict.fromkeys(contents.notes)
    contents.note = session._note  # tables and series are read when they are first used
    return reading


class ZarrContents:
    """The ``Contents`` of a Zarr store."""

    def __init__(self, store: Store) -> None:
        self.store, self.name = store, store.name
        self.unread: set[str] = set()  # arrays of values, and not of references, that could not be read safely
        self.notes: list[str] = []
        self.note: Callable[[str], None] = self.notes.append
        self._document = cache(self._parse)
        self._is_zarr_3 = self._document("", "zarr.json") is not None

    def _parse(self, path: str, file: str) -> dict[str, Any] | None:
        key = f"{path}/{file}".strip("/")
        if (text := self.store.metadata(key)) is None:
            return None
        try:
            return dict(json.loads(text))
        except (TypeError, ValueError):
            raise InputError(f"{self.name} is damaged: {key} cannot be read. {_AGAIN}") from None

    def _node(self, place: str | None, kind: str) -> dict[str, Any] | None:
        """The description of a "group" or an "array", if that is what lies there."""
        if place is None:
            return None
        if not self._is_zarr_3:
            return self._document(place, f".z{kind}")
        node = self._document(place, "zarr.json")
        return node if node and node.get("node_type") == kind else None

    def _attributes(self, path: str) -> dict[str, Any]:
        if self._is_zarr_3:
            return (self._document(path, "zarr.json") or {}).get("attributes") or {}
        return self._document(path, ".zattrs") or {}

    def _links(self, path: str) -> dict[str, str | None]:
        """Where each link in a group leads, or None if that is in another store."""
        links = self._attributes(path).get("_LINKS") or self._attributes(path).get("zarr_link") or ()
        return {link["name"]: self._target(link) for link in links}

    def _target(self, link: Any) -> str | None:
        if not isinstance(link, dict) or not isinstance(link.get("path"), str):
            return None
        own_id, source = self._attributes("").get("object_id"), str(link.get("source") or ".")
        is_here = link["source_object_id"] == own_id if link.get("source_object_id") else False
        # Early versions name the store itself by the path at which it was written.
        is_here = is_here or source == "." or Path(source).name == Path(self.name).name
        return posixpath.normpath("/" + link["path"].lstrip("/")) if is_here else None

    def _resolve(self, path: str, depth: int = 0) -> str | None:
        place: str | None = ""
        for step in filter(None, path.split("/")):
            if place is None or depth > 16:
                return None
            if step in (links := self._links(place)):
                place = None if (target := links[step]) is None else self._resolve(target, depth + 1)
            else:
                place = f"{place}/{step}"
        return place

    def members(self, path: str) -> list[str] | None:
        place = self._resolve(path)
        if place is None or self._node(place, "group") is None:
            return None
        return [*self.store.folders(place.strip("/")), *self._links(place)]

    def _layout(self, place: str | None) -> Layout | None:
        try:
            return None if (node := self._node(place, "array")) is None else read_layout(node)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            if isinstance(error, InputError):
                raise
            return None

    def array(self, path: str) -> ZarrArray | None:
        place = self._resolve(path)
        if place is None or (layout := self._layout(place)) is None:
            return None

        def doubt(among_others: bool) -> None:
            # In Zarr 3, an array with no chunk at all is the usual way to store a column of zeros.
            if among_others or not self._is_zarr_3:
                self.note(
                    f"Chunks of {place} are not stored, and are read as {layout.fill!r}. Zarr may leave out those that "
                    "hold nothing else. If these did, download or copy the store again."
                )

        def read(key: str) -> bytes | None:
            return self.store.read(f"{place[1:]}/{key}")

        is_lost, kind = partial(self._is_lost, place, layout), self._attributes(place).get("_DTYPE")
        return ZarrArray(self.name.rstrip("/") + place, layout, read, is_lost, doubt, kind == "object_reference")

    def _is_lost(self, place: str, layout: Layout, n_values: int) -> bool:
        """Whether a chunk that is not there cannot have been left out for holding only the fill value."""
        if "zarr_dtype" in self._attributes(place) and not self._is_zarr_3:  # hdmf-zarr wrote every chunk in Zarr 2
            return True
        is_index = place.endswith("_index") and self.attribute(place, "neurodata_type") in (None, "VectorIndex")
        if is_index and (target := self._layout(place.removesuffix("_index"))):
            most = math.prod(layout.shape) - 1 if math.prod(target.shape) else math.inf  # its last entry is above 0
        else:
            most = _MOST_FILLED.get(posixpath.basename(place), math.inf)
        return n_values > most or self.store.is_emptied(f"{place[1:]}/c")

    def _is_readable(self, path: str) -> bool:
        layout = self._layout(self._resolve(path))
        if layout is None or not layout.foreign:
            return layout is None or layout.dtype is not None  # no column of ours is of a compound type
        if path.rsplit("/", 1)[-1] in _ESSENTIAL:
            codec = layout.foreign[0]
            how = "pickled, and unpickling could run code" if codec == "pickle" else f"coded with {codec!r}"
            raise InputError(f"{path} in {self.name} is {how}. {_OWN_READER}")
        if path.rsplit("/", 1)[-1] != "electrode_group" and self.attribute(path, "zarr_dtype") != "object":
            self.unread.add(path)
        return False

    def version(self) -> str:
        return as_text(self._attributes("").get("nwb_version"))

    def text(self, name: str) -> str:
        array = self.array(name) if self._is_readable(name) else None
        return as_text(array[:].flat[0]) if array is not None and array.size == 1 else ""

    def groups(self) -> dict[str, set[str]]:
        return walk(self.members)

    def datasets(self, path: str) -> Mapping[str, Any]:
        names = [name for name in self.members(path) or () if self._is_readable(f"{path}/{name}")]
        return _Arrays(self, path, names)

    def attribute(self, path: str, name: str) -> Any:
        place = self._resolve(path)
        value = None if place is None else self._attributes(place).get(name)
        return float(value) if value in ("NaN", "Infinity") else value

    def linked_table(self, path: str) -> str | None:
        reference = self.attribute(path, "table")
        if not isinstance(reference, dict):
            return None
        return self._target(reference.get("_REFERENCE") or reference.get("value"))

    def electrode_group(self, reference: Any) -> tuple[str, str]:
        path = self._target(reference)
        return ("", "") if path is None else (path.rsplit("/", 1)[-1], as_text(self.attribute(path, "location")))


class _Arrays(Mapping[str, Any]):
    def __init__(self, contents: ZarrContents, path: str, names: list[str]) -> None:
        self._contents, self._path, self._names = contents, path, names

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return self._contents.array(f"{self._path}/{name}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

"""NWB-Zarr as hdmf-zarr writes it, on disk or on a server. What it has pickled is read around."""

import json
import posixpath
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.selection import some
from ..reading import Reading, as_text
from .columns import ELECTRODES
from .hdf5 import walk
from .reader import read_nwb
from .zarr_array import ZarrArray, foreign_codecs

Read = Callable[[str], bytes | None]  # a key's bytes, or None where there is no such key
_ESSENTIAL = ("id", "spike_times", "spike_times_index", "obs_intervals", "obs_intervals_index", "start_time")
_OWN_READER = "If you trust the store, open it with hdmf_zarr.NWBZarrIO and give load the NWBFile."


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in (".zgroup", ".zattrs", "zarr.json"))


def read_zarr_path(path: Path, units_table: str | None) -> Reading:
    root = path.absolute()
    if (root / "zarr.json").exists():
        raise InputError(f"{path} is a store of Zarr 3, and only NWB in Zarr 2 is read. {_OWN_READER}")

    def read(key: str) -> bytes | None:
        return (root / key).read_bytes() if (root / key).is_file() else None

    def folders(key: str) -> list[str]:
        return sorted(entry.name for entry in (root / key).iterdir() if entry.is_dir())

    return _read(ZarrContents(str(path), read, read, folders), units_table)


def read_zarr_url(name: str, read: Read, units_table: str | None) -> Reading:
    """A server cannot be asked what a folder holds, so the store's consolidated metadata stand in."""
    try:
        documents = json.loads(read(".zmetadata") or b"")["metadata"]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{name} has no .zmetadata, so it cannot be streamed as Zarr. Download it first.") from None
    children: dict[str, set[str]] = {}
    for key in documents:
        parent, child = posixpath.split(posixpath.dirname(key))
        children.setdefault(parent, set()).add(child)

    def metadata(key: str) -> bytes | None:
        return json.dumps(documents[key]).encode() if key in documents else None

    return _read(ZarrContents(name, read, metadata, lambda key: sorted(children.get(key, set()) - {""})), units_table)


def _read(contents: "ZarrContents", units_table: str | None) -> Reading:
    if not contents.version():
        raise InputError(
            f"{contents.name} is a Zarr store, but not NWB. If it holds voltages, sort them first; if spike times, "
            "load them as a mapping from unit id."
        )
    reading = read_nwb(lambda: nullcontext(contents), contents.name, units_table)
    tables = (f"{reading.session.units_path}/", f"{ELECTRODES}/")
    if left_out := sorted(path for path in contents.unread if path.startswith(tables)):
        reading.session.notes.append(f"Left out the columns that are pickled: {some(left_out)}. {_OWN_READER}")
    return reading


class ZarrContents:
    """The ``Contents`` of a Zarr store."""

    def __init__(self, name: str, read: Read, metadata: Read, folders: Callable[[str], list[str]]) -> None:
        self.name, self._read, self._metadata, self._folders = name, read, metadata, folders
        self.unread: set[str] = set()  # arrays of values, and not of references, that could not be read safely
        self._document = cache(self._parse)

    def _parse(self, path: str, file: str) -> dict[str, Any] | None:
        key = f"{path}/{file}".strip("/")
        if (text := self._metadata(key)) is None:
            return None
        try:
            return dict(json.loads(text))
        except (TypeError, ValueError):
            raise InputError(f"{self.name} is damaged: {key} cannot be read. Download or copy it again.") from None

    def _attributes(self, path: str) -> dict[str, Any]:
        return self._document(path, ".zattrs") or {}

    def _links(self, path: str) -> dict[str, str | None]:
        """Where each link in a group leads, or None if that is in another store."""
        links = self._attributes(path).get("zarr_link") or ()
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
        if place is None or self._document(place, ".zgroup") is None:
            return None
        return [*self._folders(place.strip("/")), *self._links(place)]

    def array(self, path: str) -> ZarrArray | None:
        place = self._resolve(path)
        if place is None or (description := self._document(place, ".zarray")) is None:
            return None
        try:
            return ZarrArray(self.name.rstrip("/") + place, description, lambda key: self._read(f"{place[1:]}/{key}"))
        except (KeyError, TypeError, ValueError):
            return None

    def _is_readable(self, path: str) -> bool:
        place = self._resolve(path)
        description = {} if place is None else self._document(place, ".zarray") or {}
        if not (foreign := foreign_codecs(description)):
            return not isinstance(description.get("dtype"), list)  # no column of ours is of a compound type
        if path.rsplit("/", 1)[-1] in _ESSENTIAL:
            how = "pickled, and unpickling could run code" if foreign[0] == "pickle" else f"coded with {foreign[0]!r}"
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
        return self._target(reference.get("value")) if isinstance(reference, dict) else None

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

"""Sortings and analyzers that SpikeInterface saved.

SpikeInterface's own loader unpickles what it finds, and builds whichever classes the folder names. So the parts
that are needed are read here one by one, and it is handed only what has been seen to be plain data.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.limits import MAX_SERIES_VALUES, MAX_SPIKES_IN_MEMORY, MAX_UNITS, check_limit
from ...core.selection import some
from ..nwb.zarr_store import open_zarr_path
from ..reading import Reading, require
from .spikeinterface import METRIC_EXTENSIONS, read_sorting

_ZARR_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zmetadata")
_NPZ_FILES = ("sorting_cached.npz", "firings.npz")  # the second is MountainSort's
_OWN_LOADER = "If you trust the folder, open it with spikeinterface.load and give load the result."


def find_sorting(path: Path) -> Path | None:
    """The folder that holds the spikes, within a saved sorting, analyzer or sorter run."""
    for folder in (path, path / "sorting", path / "sorter_output" / "sorting", path / "sorter_output"):
        if any((folder / marker).exists() for marker in ("numpysorting_info.json", *_NPZ_FILES, "unit_ids")):
            return folder
    return None


def read_saved(path: Path, folder: Path) -> Reading:
    si = require("spikeinterface.core", "spikeinterface")
    notes: list[str] = []
    try:
        if (folder / "unit_ids").exists():
            sorting, metrics, description = _read_zarr(si, path, folder, notes)
        else:
            sorting, metrics, description = _read_binary(si, path, folder, notes)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"The sorting in {path} is damaged or incomplete ({error!r}). Save it again.") from None

    recording = None
    if folder != path:
        problem = "is not there"
        if description is not None:
            problem = "could run code when opened"
            if _is_plain(description, path, set()):
                try:
                    recording = si.load(description, base_folder=path)
                except Exception:  # each format's reader has its own way to say that the raw data has moved
                    problem = "cannot be opened"
        if recording is None:
            advice = f" {_OWN_LOADER}" if "code" in problem else ""
            notes.append(f"The recording behind {path} {problem}, so times count from its first sample.{advice}")
    reading = read_sorting(sorting, str(path), recording, metrics)
    reading.session.notes[:0] = notes
    return reading


def _read_binary(si: Any, path: Path, folder: Path, notes: list[str]) -> tuple[Any, dict[str, np.ndarray], Any]:
    if npz := next((folder / name for name in _NPZ_FILES if (folder / name).exists()), None):
        sorting = si.NpzSortingExtractor(npz)
    else:
        info = json.loads((folder / "numpysorting_info.json").read_bytes())
        spikes = np.lib.format.open_memmap(folder / "spikes.npy", mode="r")
        check_limit(len(info["unit_ids"]), MAX_UNITS, "units", "Save a part of them.")
        check_limit(len(spikes), MAX_SPIKES_IN_MEMORY, "spikes", "Save a shorter part.")
        sorting = si.NumpySorting(np.array(spikes), info["sampling_frequency"], np.array(info["unit_ids"]))
    pickled = []
    for file in sorted(folder.glob("properties/*.npy")):
        if _holds_objects(file):
            pickled.append(file.stem)
        else:
            sorting.set_property(file.stem, np.load(file, allow_pickle=False))
    if pickled:
        notes.append(f"Left out the properties that are stored as pickles: {some(pickled)}. {_OWN_LOADER}")

    metrics: dict[str, Any] = {}
    for name in METRIC_EXTENSIONS:
        if (file := path / "extensions" / name / "metrics.csv").is_file():
            table = pd.read_csv(file, converters={0: str}, float_precision="round_trip")
            table = table.set_index(table.columns[0]).reindex([str(unit) for unit in sorting.unit_ids])
            metrics |= {column: values.to_numpy() for column, values in table.items()}
    for file in (path / "recording.json", path / "spikeinterface_recording.json"):
        if file.is_file():
            return sorting, metrics, json.loads(file.read_bytes())
    return sorting, metrics, "pickle" if any(path.glob("*recording.pickle")) else None


def _read_zarr(si: Any, path: Path, folder: Path, notes: list[str]) -> tuple[Any, dict[str, np.ndarray], Any]:
    tables = [f"extensions/{name}/metrics" for name in METRIC_EXTENSIONS]
    tables = [table for table in tables if (path / table).is_dir()]
    needed = [*(folder / part for part in ("unit_ids", "spikes", "properties")), *(path / table for table in tables)]
    if any(map(_zarr_has_pickles, needed)):
        raise InputError(f"{path} holds pickled objects, which could run code. {_OWN_LOADER}")
    store = open_zarr_path(path)

    def array(place: Path) -> np.ndarray:
        if (stored := store.array(place.relative_to(path).as_posix())) is None:
            raise FileNotFoundError(place)
        check_limit(stored.size, MAX_SPIKES_IN_MEMORY, f"values in {place}", "Save a shorter part.")
        starts = range(0, max(len(stored), 1), MAX_SERIES_VALUES)
        values = np.concatenate([stored[start : start + MAX_SERIES_VALUES] for start in starts])
        return np.array(values.tolist()) if values.dtype == object else values

    def arrays(group: Path) -> dict[str, np.ndarray]:
        return {name: array(group / name) for name in store.datasets(group.relative_to(path).as_posix())}

    frames = array(folder / "spikes" / "sample_index")
    spikes = np.zeros(len(frames), [("sample_index", "i8"), ("unit_index", "i8"), ("segment_index", "i8")])
    spikes["sample_index"], spikes["unit_index"] = frames, array(folder / "spikes" / "unit_index")
    for segment, (start, stop) in enumerate(array(folder / "spikes" / "segment_slices")):
        spikes["segment_index"][start:stop] = segment
    sorting = si.NumpySorting(spikes, _zarr_attributes(folder)["sampling_frequency"], array(folder / "unit_ids"))
    for key, values in arrays(folder / "properties").items():
        sorting.set_property(key, values)

    metrics: dict[str, Any] = {}
    for table in tables:
        columns = arrays(path / table)
        rows = pd.Index(columns.pop("index").tolist()).get_indexer(sorting.unit_ids.tolist())
        metrics |= {name: np.where(rows >= 0, values[rows].astype(float), np.nan) for name, values in columns.items()}

    notes += dict.fromkeys(store.notes)
    description = _zarr_attributes(path).get("recording")
    if _zarr_has_pickles(path / "recording"):
        description = "pickle"
    elif (path / "recording").is_dir():
        stored = require("zarr", "spikeinterface").open_array(str(path / "recording"), mode="r")
        description = json.loads(stored[:].tobytes()) if stored.attrs.get("encoding") == "json" else stored[0]
    return sorting, metrics, description


def _zarr_attributes(group: Path) -> dict[str, Any]:
    if (group / "zarr.json").is_file():
        return json.loads((group / "zarr.json").read_bytes()).get("attributes", {})
    return json.loads((group / ".zattrs").read_bytes())


def _zarr_has_pickles(folder: Path) -> bool:
    documents = (json.loads(file.read_bytes()) for name in _ZARR_METADATA for file in folder.rglob(name))
    return any(text.removeprefix("numcodecs.") == "pickle" for document in documents for _, text in _texts(document))


def _holds_objects(file: Path) -> bool:
    try:
        np.lib.format.open_memmap(file, mode="r")
    except ValueError as error:
        if "object" in str(error).casefold():
            return True
        raise
    return False


def _texts(document: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Every text in a JSON document, with the key that it is under."""
    if isinstance(document, str):
        yield key, document
    elif isinstance(document, dict):
        for name, value in document.items():
            yield from _texts(value, name)
    elif isinstance(document, list):
        for value in document:
            yield from _texts(value, key)


def _is_plain(description: Any, base: Path, seen: set[Path]) -> bool:
    """Whether a recording's description names only SpikeInterface's recordings, in folders free of pickles."""
    if not isinstance(description, dict):
        return False
    try:
        for key, text in _texts(description):
            if key == "class" and not _is_recording_class(text):
                return False
            if "path" in key and (folder := (base / text).resolve()).is_dir() and folder not in seen:
                seen.add(folder)
                if any(map(_holds_objects, folder.glob("properties/*.npy"))) or any(folder.glob("*.p*kl*")):
                    return False
                if any((folder / name).exists() for name in _ZARR_METADATA) and _zarr_has_pickles(folder):
                    return False
                inner = [folder / name for name in ("binary.json", "si_folder.json") if (folder / name).is_file()]
                if not all(_is_plain(json.loads(file.read_bytes()), folder, seen) for file in inner):
                    return False
    except (OSError, ValueError):
        return False
    return True


def _is_recording_class(name: str) -> bool:
    module, _, attribute = name.rpartition(".")
    if not module.startswith("spikeinterface."):
        return False
    si = require("spikeinterface.core", "spikeinterface")
    kind = getattr(require(module, "spikeinterface"), attribute, None)
    # A simulated recording is described together with the sorting that was injected into it.
    return isinstance(kind, type) and issubclass(kind, (si.BaseRecording, si.NumpySorting))

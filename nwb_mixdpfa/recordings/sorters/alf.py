"""The International Brain Laboratory's ALF folders, in which a file is called object.attribute.npy."""

import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.selection import some
from ...core.session import Session, Train
from ..reading import Reading, as_frame, scalar_column, unit_table
from .arrays import Clusters, read_array, read_vector
from .phy import read_labels

# A namespace may come first, and extra parts such as a UUID last. A timescale is a part of the attribute.
_NAME = re.compile(r"(?:_[a-zA-Z]+_)?(?P<object>\w+)\.(?P<attribute>\w+)(?:\.[\w-]+)*\.(?P<type>npy|pqt|csv|tsv)")
_PER_SPIKE = ("times", "clusters")
_CLUSTER_COLUMNS = {"channels": "ch", "depths": "depth", "amps": "amp"}


def find_folder(path: Path) -> Path | None:
    """The folder with the spikes, given itself, one of its files, or the folder of a session with one sorting."""
    if not path.is_dir():
        return path.parent if _NAME.fullmatch(path.name) and "times" in _files(path.parent, "spikes") else None
    if "times" in _files(path, "spikes"):
        return path
    patterns = ("*/", "alf/*/", "alf/*/*/") if (path / "alf").is_dir() else ("*/", "*/*/") * _is_collection(path)
    below = [p for pattern in patterns for p in sorted(path.glob(pattern)) if p.is_dir() and not _is_revision(p)]
    found = [folder for folder in below if "times" in _files(folder, "spikes")]
    if len(found) > 1:
        raise InputError(f"{path} holds several sortings, whose ids overlap. Give one of them: {some(found)}.")
    return found[0] if found else None


def _is_collection(folder: Path) -> bool:
    return folder.name == "alf" or folder.name.startswith("probe")


def _is_revision(folder: Path) -> bool:
    return bool(re.fullmatch("#.+#", folder.name))


def _revisions(folder: Path) -> list[Path]:
    """The folder and its revisions, of which later ones take the place of earlier. A revision ends the list."""
    folder = folder.absolute()
    base = folder.parent if _is_revision(folder) else folder
    later = sorted(p for p in base.iterdir() if p.is_dir() and _is_revision(p))
    return [base, *(p for p in later if base == folder or p.name <= folder.name)]


def _files(folder: Path, name: str, revisions: list[Path] | None = None) -> dict[str, Path]:
    """An object's files by attribute, each from its latest revision."""
    found: dict[str, Path] = {}
    for place in revisions or _revisions(folder):
        own: dict[str, Path] = {}
        for path in sorted(place.glob(f"*{name}.*")):
            if (match := _NAME.fullmatch(path.name)) and match["object"] == name:
                other = own.setdefault(match["attribute"], path)
                if other != path and name == "spikes" and match["attribute"] in _PER_SPIKE:
                    raise InputError(f"{place} has both {other.name} and {path.name}. Keep the one that you mean.")
        found |= own
    return found


def read_alf(folder: Path) -> Reading:
    notes: list[str] = []
    spikes = _files(folder, "spikes")
    if "clusters" not in spikes:
        raise InputError(f"{folder} has spikes.times but no spikes.clusters.npy. Download that as well.")
    times = read_vector(spikes["times"], whole=False)
    clusters = Clusters(folder, read_vector(spikes["clusters"]), len(times))
    trains = clusters.split(times.astype(float, copy=False))
    # A revision of the clusters is another sorting, to which the earlier tables do not apply.
    revisions = _revisions(folder)
    sorting = revisions[revisions.index(spikes["clusters"].parent) :]
    if len(revisions) > 1 and not _is_revision(folder.absolute()):
        notes.append(f"{folder} has revisions, and the latest is used: {revisions[-1].name}.")

    columns: dict[str, Any] = dict(_cluster_columns(_files(folder, "clusters", sorting), clusters.ids, notes))
    if "ch" in columns:
        columns |= _channel_columns(_files(folder, "channels"), columns["ch"], notes)
    columns |= read_labels(spikes["clusters"].parent, clusters.ids, notes)
    areas = [_acronyms(columns["atlas_id"])] if "atlas_id" in columns else []
    units = unit_table(clusters.ids, {**columns, "n_spikes": clusters.sizes}, *areas)
    trials = _trials(folder, notes)
    session = Session(
        units,
        str(folder),
        lambda: nullcontext(lambda unit: Train(trains[unit].copy())),
        intervals=trials,
        notes=notes,
        _table_epochs=tuple(trials),
    )
    return Reading(session, ("quality != noise",) if "quality" in units else (), max(trains.values(), key=len))


def _contents(files: dict[str, Path], notes: list[str]) -> Iterator[tuple[str, Any]]:
    """Each attribute as an array or a table, passing over those that cannot be read."""
    for attribute, path in files.items():
        try:
            if path.suffix == ".npy":
                yield attribute, read_array(path)
            else:
                yield attribute, pd.read_parquet(path) if path.suffix == ".pqt" else _read_text(path)
        except ImportError:
            notes.append(f"Left out {path.name}. To read Parquet: pip install pyarrow")
        except (OSError, ValueError):
            notes.append(f"Left out {path.name}, which is damaged or pickled.")


def _read_text(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")


def _cluster_columns(files: dict[str, Path], ids: np.ndarray, notes: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """A cluster's id is its row in each file, where clusters without spikes have a row too."""
    for attribute, values in _contents(files, notes):
        if isinstance(values, pd.DataFrame) and "cluster_id" in values:
            table = values.drop_duplicates("cluster_id").set_index("cluster_id").reindex(ids)
            yield from ((str(name), column.to_numpy()) for name, column in table.items())
        elif not np.ndim(values) or ids.min() < 0 or ids.max() >= len(values):
            notes.append(f"Left out {files[attribute].name}, which lacks a row for some clusters.")
        elif isinstance(values, pd.DataFrame):
            yield from ((str(name), column.to_numpy()[ids]) for name, column in values.items())
        elif values.size == len(values):
            name = "atlas_id" if attribute.startswith("brainLocationIds") else attribute
            name = "acronym" if attribute.startswith("brainLocationAcronyms") else name
            yield _CLUSTER_COLUMNS.get(name, name), values.ravel()[ids]


def _channel_columns(files: dict[str, Path], rows: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    columns = {}
    for attribute, values in _contents({k: v for k, v in files.items() if k.startswith("brainLocation")}, notes):
        if not (np.ndim(values) and rows.dtype.kind in "iuf" and ((rows >= 0) & (rows < len(values))).all()):
            notes.append(f"Left out {files[attribute].name}, which lacks a row for some channels.")
        elif isinstance(values, pd.DataFrame):
            if "allen_ontology" in values:
                columns["acronym"] = values["allen_ontology"].to_numpy()[rows.astype(int)]
        elif values.size == len(values):
            columns["atlas_id" if values.dtype.kind in "iuf" else "acronym"] = values.ravel()[rows.astype(int)]
    return columns


def _acronyms(atlas_ids: np.ndarray) -> list[str]:
    """Areas by their ids in the Allen mouse atlas. The left hemisphere's are negative, and 0 is outside the brain."""
    lines = Path(__file__).with_name("allen_structures.txt").read_text("utf-8").splitlines()
    entries = (entry.split("=") for line in lines if not line.startswith("#") for entry in line.split("|"))
    known = {float(number): acronym for number, acronym in entries}
    numbers = np.abs(np.nan_to_num(pd.to_numeric(atlas_ids, errors="coerce").astype(float)))
    return [known.get(number, f"{number:.0f}" if number else "") for number in numbers]


def _trials(folder: Path, notes: list[str]) -> dict[str, pd.DataFrame]:
    """The session's trials, which lie in the folder called alf."""
    folder = folder.absolute()
    home = next((place for place in (folder, *folder.parents[:3]) if place.name == "alf"), folder)
    columns: dict[str, Any] = {}
    for attribute, values in _contents(_files(home, "trials"), notes):
        if isinstance(values, pd.DataFrame):
            columns |= {str(name): column.to_numpy() for name, column in values.items()}
        elif attribute == "intervals" and values.shape[1:] == (2,):
            columns |= {"intervals_0": values[:, 0], "intervals_1": values[:, 1]}
        else:
            columns[attribute] = values
    if not {"intervals_0", "intervals_1"} <= set(columns):
        return {}
    ends = {
        "start_time": columns.pop("intervals_0").astype(float),
        "stop_time": columns.pop("intervals_1").astype(float),
    }
    n_rows = len(ends["start_time"])
    scalars = {name: scalar_column(values) for name, values in columns.items()}
    kept = {name: values for name, values in scalars.items() if values is not None and len(values) == n_rows}
    return {"trials": as_frame(ends | kept, pd.RangeIndex(n_rows, name="id"))}

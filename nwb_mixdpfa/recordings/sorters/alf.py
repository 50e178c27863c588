"""The sortings in the International Brain Laboratory's ALF folders."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.selection import some
from ...core.session import Session, Train
from ..reading import Reading, unit_table
from .alf_behaviour import find_series, read_trials
from .alf_files import NAME, contents, files, is_revision, listing, of_one_run, revisions_of
from .arrays import Clusters, is_whole, read_vector
from .phy import read_labels

_CLUSTER_COLUMNS = {"channels": "ch", "depths": "depth", "amps": "amp"}


def find_folder(path: Path) -> Path | None:
    """The folder with the spikes, given itself, one of its files, or the folder of a session with one sorting."""
    if not path.is_dir():
        return path.parent if NAME.fullmatch(path.name) and _has_spikes(path.parent) else None
    if _has_spikes(path):
        return path
    is_collection = path.name == "alf" or path.name.startswith("probe")
    patterns = ["*/", "alf/*/", "alf/*/*/"] if (path / "alf").is_dir() else ["*/", "*/*/"] if is_collection else []
    below = [p for pattern in patterns for p in sorted(path.glob(pattern)) if p.is_dir() and not is_revision(p)]
    found = [folder for folder in below if _has_spikes(folder)]
    if len(found) > 1:
        raise InputError(
            f"{path} holds several sortings, whose ids overlap. Give one of them: {some(found)}. In Python, load "
            "also joins probes that are given as a dictionary."
        )
    return found[0] if found else None


def _has_spikes(folder: Path) -> bool:
    places = revisions_of(folder)
    return "times" in files(places, "spikes") or "table" in files(places, "passingSpikes")


def clusters_folder(folder: Path) -> Path:
    """The revision that has the spikes' clusters, and beside them any of Phy's tables."""
    path = files(revisions_of(folder), "spikes").get("clusters")
    return folder if path is None else path.parent


def read_alf(folder: Path, given: Path | None = None) -> Reading:
    """``given`` is the file that was named in place of the folder, whose namespace may choose a curated sorting."""
    notes: list[str] = []
    revisions = revisions_of(folder)
    if len(revisions) > 1 and not is_revision(folder.absolute()):
        notes.append(f"{folder} has revisions, and the latest is used: {revisions[-1].name}.")
    namespace, others = _namespaces(folder, given, notes)
    times, labels, home = _spikes(folder, namespace, others, notes)
    clusters = Clusters(folder, labels, len(times))
    if not len(clusters.ids):
        raise InputError(f"{folder} holds no sorted spike. Check that the sorting ran, or download it again.")
    trains = clusters.split(times.astype(float, copy=False))

    # A revision of the clusters is another sorting, to which the earlier tables do not apply.
    tables = files(revisions[revisions.index(home) :], "clusters", namespace, others)
    columns: dict[str, Any] = dict(_cluster_columns(tables, clusters, notes))
    if "ch" in columns:
        columns |= _areas(folder, columns["ch"], notes)
    if "" not in others:  # Phy's tables are about the plain files
        columns |= read_labels(home, clusters.ids, notes)
    areas = [_acronyms(columns["atlas_id"])] if "atlas_id" in columns else []
    units = unit_table(clusters.ids, {**columns, "n_spikes": clusters.sizes}, *areas)
    trials = read_trials(folder, notes)
    session = Session(
        units,
        str(given if "" in others else folder),
        lambda: nullcontext(lambda unit: Train(trains[unit].copy())),
        intervals=trials,
        notes=notes,
        _table_epochs=tuple(trials),
        _series=find_series(folder),
    )
    return Reading(session, ("quality != noise",) if "quality" in units else (), max(trains.values(), key=len))


def _namespaces(folder: Path, given: Path | None, notes: list[str]) -> tuple[str, set[str]]:
    """The namespace of the sorting to read, which is the plain one unless asked, and those of the other sortings."""
    places = revisions_of(folder)
    sortings = {space: path for space, attribute, path in listing(places, "spikes") if attribute == "clusters"}
    asked = match["namespace"] if given and (match := NAME.fullmatch(given.name)) else None
    if asked not in sortings and "" not in sortings and len(sortings) > 1:
        raise InputError(f"{folder} holds several sortings. Give the file of one: {some(sortings.values())}.")
    chosen = asked if asked in sortings else min(sortings, default="")
    if curated := [path for space, path in sortings.items() if space != chosen and not chosen]:
        notes.append(f"The plain sorting is used. For the curated one beside it, give its file: {some(curated)}.")
    tables = listing(places, "clusters")
    own = {attribute for space, attribute, _ in tables if space == chosen}
    rivals = {space for space, attribute, _ in tables if attribute in own}
    return chosen, (set(sortings) | rivals) - {chosen}


def _spikes(folder: Path, namespace: str, others: set[str], notes: list[str]) -> tuple[np.ndarray, np.ndarray, Path]:
    """Each spike's time and cluster, and the revision that has the clusters."""
    places = revisions_of(folder)
    if "times" in (spikes := files(places, "spikes", namespace, others - {""})):
        if "clusters" not in spikes:
            raise InputError(f"{folder} has spikes.times but no spikes.clusters.npy. Download that as well.")
        for path in (spikes["times"], spikes["clusters"]):
            twins = [other.name for other in sorted(path.parent.glob(".".join(path.name.split(".")[:2]) + ".*npy"))]
            if len(twins) > 1:
                raise InputError(f"{path.parent} has both {' and '.join(twins)}. Keep the one that you mean.")
        return read_vector(spikes["times"], whole=False), read_vector(spikes["clusters"]), spikes["clusters"].parent
    faults: list[str] = []
    passing = files(places, "passingSpikes")
    table = dict(contents(passing, faults)).get("table")
    if (
        not isinstance(table, pd.DataFrame)
        or not {"times", "clusters"} <= set(table)
        or not is_whole(table["clusters"].to_numpy())
    ):
        raise InputError(
            f"{folder} has no spikes.times, and its passingSpikes cannot stand in. Download spikes.times and "
            f"spikes.clusters. {' '.join(faults)}".strip()
        )
    notes.append(f"{folder} has only the spikes of the units that pass IBL's checks, in {passing['table'].name}.")
    return table["times"].to_numpy(float), table["clusters"].to_numpy(), passing["table"].parent


def _cluster_columns(paths: dict[str, Path], clusters: Clusters, notes: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """A cluster's id is its row in each file, where clusters without spikes have a row too."""
    ids = clusters.ids
    for attribute, values in of_one_run(paths, ids.max() + 1, notes).items():
        if isinstance(values, pd.DataFrame) and "cluster_id" in values:
            table = values.drop_duplicates("cluster_id").set_index("cluster_id").reindex(ids)
            stated = table["spike_count"].dropna() if "spike_count" in table else pd.Series([], dtype=float)
            if (stated != pd.Series(clusters.sizes, ids)[stated.index]).sum() > len(stated) / 2:
                notes.append(f"Left out {paths[attribute].name}, whose numbers of spikes are another sorting's.")
            else:
                yield from ((str(name), column.to_numpy()) for name, column in table.items())
        elif ids.min() < 0:
            notes.append(f"Left out {paths[attribute].name}, which lacks a row for some clusters.")
        elif isinstance(values, pd.DataFrame):
            yield from ((str(name), column.to_numpy()[ids]) for name, column in values.items())
        elif values.size == len(values):
            name = "atlas_id" if attribute.startswith("brainLocationIds") else attribute
            name = "acronym" if attribute.startswith("brainLocationAcronyms") else name
            yield _CLUSTER_COLUMNS.get(name, name), values.ravel()[ids]


def _areas(folder: Path, channels: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """From the histology of the probe's electrode sites, and without that from the sorting's channels."""
    if channels.dtype.kind not in "iuf" or not (channels >= 0).all():
        notes.append("Some clusters have no channel in clusters.channels, so channels give no areas.")
        return {}
    rows, base = channels.astype(int), revisions_of(folder)[0]

    def geometry(places: list[Path], name: str, fewest: int) -> dict[str, Any]:
        wanted = ("brainLocation", "localCoordinates", "rawInd")
        return of_one_run({k: v for k, v in files(places, name).items() if k.startswith(wanted)}, fewest, notes)

    table = geometry(revisions_of(folder), "channels", rows.max() + 1)
    for probe in (folder, base.parent)[: 1 if base.name.startswith("probe") else 2]:
        sites = geometry(revisions_of(probe), "electrodeSites", 1)
        if any(name.startswith("brainLocation") for name in sites):
            if (found := _sites_of(rows, table, sites)) is None:
                notes.append(f"The channels of {folder} cannot be matched to the electrodeSites, which are not used.")
            else:
                table, rows = sites, found
            break
    columns = {}
    for name, values in table.items():
        if isinstance(values, pd.DataFrame):
            if "allen_ontology" in values:
                columns["acronym"] = values["allen_ontology"].to_numpy()[rows]
        elif name.startswith("brainLocation") and values.size == len(values):
            columns["atlas_id" if values.dtype.kind in "iuf" else "acronym"] = values.ravel()[rows]
    return columns


def _sites_of(rows: np.ndarray, channels: dict[str, Any], sites: dict[str, Any]) -> np.ndarray | None:
    """The site of each of these channels. A sorter numbers only those that it kept."""
    n_sites = len(next(iter(sites.values())))
    n_channels = len(next(iter(channels.values()))) if channels else n_sites
    ours, theirs = (
        list(map(tuple, np.atleast_2d(own.get("localCoordinates", [])).tolist())) for own in (channels, sites)
    )
    if all(ours) and set(ours) <= set(theirs) and len(set(theirs)) == n_sites:
        found = np.array([theirs.index(ours[row]) for row in rows])
    elif n_channels == n_sites:
        found = rows
    elif "rawInd" in channels:
        found = np.ravel(channels["rawInd"]).astype(int)[rows]
    else:
        return None
    return found if found.min() >= 0 and found.max() < n_sites else None


def _acronyms(atlas_ids: np.ndarray) -> list[str]:
    """Areas by their ids in the Allen mouse atlas. The left hemisphere's are negative, and 0 is outside the brain."""
    lines = Path(__file__).with_name("allen_structures.txt").read_text("utf-8").splitlines()
    entries = (entry.split("=") for line in lines if not line.startswith("#") for entry in line.split("|"))
    known = {float(number): acronym for number, acronym in entries}
    numbers = np.abs(np.nan_to_num(pd.to_numeric(atlas_ids, errors="coerce").astype(float)))
    return [known.get(number, f"{number:.0f}" if number else "") for number in numbers]

"""Phy and Kilosort folders."""

import ast
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.limits import MAX_TABLE_BYTES, check_limit
from ...core.session import Session, Train
from ..reading import Reading, unit_table
from ..tables.unit_labels import read_sorter_table
from .arrays import Clusters, is_whole, read_vector
from .positions import read_positions

# Phy's own label, one that SpikeInterface exported, and Kilosort's. The first that a cluster has counts.
_LABEL_COLUMNS = ("group", "quality", "kslabel")
_NO_LABEL = ("", "unsorted", "nan")


def find_folder(path: Path) -> Path | None:
    """The sorter's folder, given itself, its params.py, or the folder in which SpikeInterface ran the sorter."""
    if path.name in ("params.py", "spike_times.npy"):
        path = path.parent
    return next((p for p in (path, path / "sorter_output") if (p / "spike_times.npy").is_file()), None)


def read_phy(folder: Path, sampling_rate: float | None, time_unit: str | None = None) -> Reading:
    notes: list[str] = []
    times = read_vector(folder / "spike_times.npy", whole=False)
    # Before any curation, the templates are the clusters.
    curated = (folder / "spike_clusters.npy").exists() or not (folder / "spike_templates.npy").exists()
    labels = read_vector(folder / ("spike_clusters.npy" if curated else "spike_templates.npy"))
    clusters = Clusters(folder, labels, len(times))
    in_samples = is_whole(times)
    if not in_samples and time_unit is None:
        raise InputError(
            f"{folder / 'spike_times.npy'} should hold samples, which are whole numbers, and does not. Say what it "
            "holds with time_unit= (--time-unit), such as s."
        )
    if in_samples and time_unit not in (None, "samples"):
        raise InputError(f"{folder} holds whole numbers of samples. Leave out time_unit= (--time-unit).")
    rate = _rate(folder, sampling_rate, notes) if in_samples else 1.0
    if folder.name == "sorter_output":
        notes.append("Times count from the first sample that the sorter saw, whatever the recording's start time was.")
    if in_samples:
        _check_width(folder, times)
    # Kilosort 4 can place a spike before the first sample, and as uint64 that wraps around.
    trains = clusters.split(times.astype(np.int64, copy=False) if times.dtype == np.uint64 else times)

    columns = read_labels(folder, clusters.ids, notes)
    for name, values in read_positions(folder, clusters, notes).items():
        columns.setdefault(name, values)
    units = unit_table(clusters.ids, {**columns, "n_spikes": clusters.sizes})

    def read(unit: int) -> Train:
        return Train(trains[unit].astype(float) / rate)

    session = Session(units, str(folder), lambda: nullcontext(read), notes=notes)
    session._resolution = 1 / rate if in_samples else None
    sample = None if in_samples else max(trains.values(), key=len)
    return Reading(session, ("quality != noise",) if "quality" in units else (), sample)


def _check_width(folder: Path, samples: np.ndarray) -> None:
    """Refuse sample numbers that have outgrown their type, which shows as a step back by nearly its whole range."""
    if samples.dtype.kind in "iu" and samples.dtype.itemsize < 8 and len(samples) > 1:
        whole_range = 2.0 ** (8 * samples.dtype.itemsize)
        if np.diff(samples.astype(np.int64)).min() < -0.99 * whole_range:
            raise InputError(
                f"The spike times in {folder} are too large for {samples.dtype}, and have wrapped around. "
                "Export them again as 64-bit integers."
            )


def _rate(folder: Path, sampling_rate: float | None, notes: list[str]) -> float:
    stated = _stated_rate(folder / "params.py")
    rate = sampling_rate or stated
    if rate is None:
        raise InputError(
            f"The spike times in {folder} are in samples, and no params.py gives the sampling rate. "
            "Give sampling_rate= (--sampling-rate), such as 30000."
        )
    if rate < 1000:
        raise InputError(f"A sampling rate of {rate:g} Hz is too low for spikes. Give it in Hz, such as 30000.")
    if stated is not None and rate != stated:
        notes.append(f"The sampling rate given, {rate:.10g} Hz, is used in place of the {stated:.10g} Hz in params.py.")
    return rate


def _stated_rate(params: Path) -> float | None:
    """The sample_rate line of params.py, which is read as text and never run."""
    if not params.is_file():
        return None
    check_limit(params.stat().st_size, MAX_TABLE_BYTES, f"bytes in {params}", "Remove it, and give the sampling rate.")
    # Line by line, because an unescaped Windows path makes the file as a whole invalid Python.
    lines = re.findall(r"^sample_rate\s*=\s*([^#\r\n]{1,100})", params.read_text("utf-8-sig", "replace"), re.M)
    try:
        rate = float(ast.literal_eval(re.sub(r"^(?:np\.)?(?:float|int)\d*\((.*)\)$", r"\1", lines[-1].strip())))
    except (IndexError, SyntaxError, TypeError, ValueError):
        return None
    return rate if 0 < rate < np.inf else None


def read_labels(folder: Path, ids: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """The columns of the cluster_*.tsv tables, with the label that counts as `quality`."""
    # cluster_info.tsv is a snapshot of the others, so they are read after it and take its place.
    paths = sorted(folder.glob("cluster_*.[tc]sv"), key=lambda p: (p.stem != "cluster_info", p.suffix, p.name))
    columns: dict[str, np.ndarray] = {}
    for path in paths:
        try:
            table = read_sorter_table(path, pd.Index(ids), notes)
        except InputError as error:
            # Going on without the curation would let noise in unseen.
            if path.stem in ("cluster_group", "cluster_groups", "cluster_info") and path.stat().st_size:
                raise
            notes.append(f"Left out a table of the sorter's. {error}")
            continue
        for name in table.columns:
            values, earlier = table[name].to_numpy(), columns.get(name)
            is_text = earlier is not None and earlier.dtype == values.dtype == object
            columns[name] = np.where(values == "", earlier, values) if is_text and earlier is not None else values
    return with_quality(columns)


def with_quality(columns: dict[str, np.ndarray], names: tuple[str, ...] = _LABEL_COLUMNS) -> dict[str, np.ndarray]:
    """The columns, and as `quality` the first label of each cluster that says something."""
    named = {name.casefold(): values for name, values in columns.items() if np.asarray(values).dtype.kind in "OUT"}
    if not (labels := [[str(text).strip().casefold() for text in named[name]] for name in names if name in named]):
        return columns
    quality = [next((text for text in row if text not in _NO_LABEL), "unsorted") for row in zip(*labels, strict=True)]
    if "quality" in columns and list(columns["quality"]) != quality:
        columns = columns | {"source_quality": columns["quality"]}
    return columns | {"quality": np.array(quality, object)}

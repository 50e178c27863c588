"""Phy and Kilosort folders."""

import ast
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.limits import MAX_SPIKES_IN_MEMORY, MAX_TABLE_BYTES, check_limit
from ...core.session import Session, Train
from ..reading import Reading, unit_table
from ..user_tables import read_unit_columns


def find_folder(path: Path) -> Path | None:
    """The sorter's folder, given itself, its params.py, or the folder in which SpikeInterface ran the sorter."""
    if path.name in ("params.py", "spike_times.npy"):
        path = path.parent
    return next((p for p in (path, path / "sorter_output") if (p / "spike_times.npy").is_file()), None)


def read_phy(folder: Path, sampling_rate: float | None) -> Reading:
    notes = []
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

    if folder.name == "sorter_output":
        notes.append("Times count from the first sample that the sorter saw, whatever the recording's start time was.")

    samples = _read_vector(folder / "spike_times.npy")
    # Before any curation, the templates are the clusters.
    curated = (folder / "spike_clusters.npy").exists() or not (folder / "spike_templates.npy").exists()
    clusters = _read_vector(folder / ("spike_clusters.npy" if curated else "spike_templates.npy"))
    if len(clusters) != len(samples):
        raise InputError(
            f"{folder} is damaged: it has {len(samples):,} spike times and {len(clusters):,} cluster labels. "
            "Copy both files again from the same run of the sorter."
        )
    order = np.argsort(clusters, kind="stable")
    ordered = clusters[order]
    firsts = np.flatnonzero(np.r_[len(order) > 0, ordered[1:] != ordered[:-1]])
    ids, bounds = ordered[firsts].astype(np.int64), np.r_[firsts, len(order)]
    # Kilosort 4 can place a spike before the first sample, and as uint64 that wraps around.
    by_cluster = samples[order].astype(np.int64, copy=False)
    units = unit_table(ids, {**_read_labels(folder, ids, notes), "n_spikes": np.diff(bounds)})

    def read(unit: int) -> Train:
        row = units.index.get_loc(unit)
        return Train(by_cluster[bounds[row] : bounds[row + 1]] / rate)

    session = Session(units, str(folder), lambda: nullcontext(read), notes=notes)
    return Reading(session, ("quality != noise",) if "quality" in units else ())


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


def _read_vector(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and allocates nothing
    except FileNotFoundError:
        raise InputError(f"There is no {path}. Copy the sorter's whole output folder.") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged or is not an array of numbers ({error}). Copy it again.") from None
    check_limit(array.size, MAX_SPIKES_IN_MEMORY, f"spikes in {path}", "Sort or export a shorter part.")
    if array.dtype.kind not in "iuf" or not array.ndim or array.size not in (0, max(array.shape)):
        raise InputError(
            f"{path} is not a list of numbers: it is {array.dtype} of shape {array.shape}. Export it anew."
        )
    vector = np.asarray(array).ravel()
    if vector.dtype.kind == "f" and not (np.isfinite(vector) & (vector == vector.round())).all():
        raise InputError(
            f"{path} must hold whole numbers, and does not. If these are seconds, load them as a mapping from unit id."
        )
    return vector


def _read_labels(folder: Path, ids: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """The columns of the cluster_*.tsv tables. Phy's `group`, or else Kilosort's label, becomes `quality`."""
    # cluster_info.tsv is a snapshot of the others, so they are read after it and take its place.
    paths = sorted(folder.glob("cluster_*.[tc]sv"), key=lambda p: (p.stem != "cluster_info", p.suffix, p.name))
    columns: dict[str, np.ndarray] = {}
    for path in paths:
        try:
            table = read_unit_columns(path, pd.Index(ids), from_sorter=True)[0]
        except InputError as error:
            # Going on without the curation would let noise in unseen.
            if path.stem in ("cluster_group", "cluster_groups", "cluster_info") and path.stat().st_size:
                raise
            notes.append(f"Left out a table of the sorter's. {error}")
        else:
            columns |= {name: table[name].to_numpy() for name in table.columns}
    named = {name.casefold(): values for name, values in columns.items() if values.dtype == object}
    if labels := [named[name] for name in ("group", "kslabel") if name in named]:
        if "quality" in columns:
            columns["source_quality"] = columns["quality"]
        columns["quality"] = np.array(
            [next((text.casefold() for text in row if text), "unsorted") for row in zip(*labels, strict=True)], object
        )
    return columns

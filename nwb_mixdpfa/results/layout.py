"""Results as core NWB objects, which pynwb reads with no extension. docs/format.md describes them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.result import Fit, is_fine
from .answers import Stored, free_name
from .export import flat_table, population_curves
from .link import Link, bin_width
from .objects import Node, column, region, series, table
from .record import encode

_Columns = Mapping[str, tuple[Any, str]]  # by name: the values and their description
_MOST_READABLE_ROWS = 100_000  # a larger answer is kept in its record alone
_TABLE_WORDS = ("id", "name", "description", "columns", "colnames", "fields", "parent", "children")  # hdmf's own


class _Ragged(NamedTuple):
    rows: list[np.ndarray]


def epoch_objects(prefix: str, fit: Fit, link: Link | None) -> list[Node]:
    """Everything about one epoch."""
    tables = {
        "units": (_unit_columns(fit), "One row per unit, with the cluster that it belongs to."),
        "clusters": (_cluster_columns(fit), "One row per cluster label. An unclustered unit has a label of its own."),
        "counts": (_count_columns(fit), "One row per unit: the binned spikes that were fitted, and the model's fit."),
        "draws": (_draw_columns(fit), "One row per kept iteration of the sampler, chain after chain."),
    }
    if fit.background is not None:
        about = "One row per unit: its part in what is no population. The shares divide its log rate's variance."
        tables["background"] = (_background_columns(fit.background), about)
    objects = []
    matrices = {}
    for part, (columns, description) in tables.items():
        name = f"{prefix}__{part}"
        first = []
        if part == "units" and link is not None:
            about = "The unit's row in the recording's Units table."
            first = [region("unit", about, link.rows, link.table)]
        objects.append(_table(name, description, columns, first))
        for key, (values, _) in columns.items():
            if isinstance(values, np.ndarray) and values.ndim > 1:
                matrices[f"{name}/{key}"] = values
    objects += [
        key_value_table(f"{prefix}__settings", "The settings, seed and package version of the fit.", fit.settings),
        key_value_table(f"{prefix}__diagnostics", "Convergence figures and the verdict on them.", fit.diagnostics),
        record_table(f"{prefix}__record", _fields(fit), matrices),
    ]
    return [*objects, *_intervals(prefix, fit), *_trajectories(prefix, fit)]


def comparison_objects(comparison: Any) -> list[Node]:
    """A comparison's record, and each of its tables for reading."""
    fields = _fields(comparison)
    objects = [record_table("comparison_record", {"epochs": list(comparison.epochs), **fields})]
    for part, value in fields.items():
        frame = value.to_dataframe().reset_index() if isinstance(value, xr.Dataset) else value
        if isinstance(frame, pd.DataFrame) and len(frame):
            columns = {str(key): (cells.to_numpy(), f"Comparison.{part}['{key}'].") for key, cells in frame.items()}
            objects.append(_table(f"comparison_{part}", f"The {part} of the comparison between epochs.", columns))
    return objects


def answer_objects(prefix: str, stored: Stored) -> list[Node]:
    """An answer's record and, if the answer is a table, the same for reading."""
    name, place, key, answer = stored
    objects = [record_table(f"{prefix}__answer_{key}", {"name": name, "place": place, "answer": answer})]
    if not isinstance(answer, pd.DataFrame | xr.Dataset):
        return objects
    n_rows = len(answer) if isinstance(answer, pd.DataFrame) else math.prod(population_curves(answer).sizes.values())
    if not 0 < n_rows <= _MOST_READABLE_ROWS or not len(list(answer)):
        return objects
    columns: dict[str, tuple[Any, str]] = {}
    for title, cells in flat_table(answer).items():
        about = f"The column {title!a} of the analysis."
        columns[free_name(title, [*_TABLE_WORDS, *columns])] = (_readable(cells), about)
    return [*objects, _table(f"{prefix}__analyses_{key}", f"The analysis {name!a}, for reading.", columns)]


def _readable(cells: pd.Series) -> Any:
    if not all(isinstance(cell, tuple) for cell in cells):
        return cells.to_numpy()
    items = pd.Series([item for cell in cells for item in cell], dtype=object).infer_objects().to_numpy()
    ends = np.cumsum([len(cell) for cell in cells])
    return _Ragged(np.split(items if items.dtype.kind in "biuf" else _text(items), ends[:-1]))


def record_table(name: str, values: Mapping[str, Any], matrices: Mapping[str, np.ndarray] | None = None) -> Node:
    """One row per value, from which it can be rebuilt exactly."""
    records = [encode(value, matrices or {}) for value in values.values()]
    columns = {
        "field": (list(values), "The name of the value."),
        "layout": ([record.layout for record in records], "Its structure and text, as nested JSON lists."),
        "floats": (_Ragged([record.floats for record in records]), "Its real numbers."),
        "integers": (_Ragged([record.integers for record in records]), "Its whole numbers."),
    }
    return _table(name, "An exact record for nwb-mixdpfa to read. The other tables are meant for people.", columns)


def key_value_table(name: str, description: str, values: Mapping[str, Any]) -> Node:
    rows = dict(_flattened(values))
    columns = {"key": (list(rows), "The name of the entry."), "value": (list(rows.values()), "Its value, as text.")}
    return _table(name, description, columns)


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _flattened(values: Mapping[str, Any], parent: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{parent}{key}.")
        else:
            yield f"{parent}{key}", str(value)


def _unit_columns(fit: Fit) -> _Columns:
    units = fit.units
    optional = {
        "assembly": "Its assembly, a group that follows one trajectory, or -1 for none. 0 is the largest.",
        "baseline_loading": "Its signed weight on its assembly's baseline.",
        "nearest": "The cluster besides its own that predicts it best in held-out time, or -1 if none clearly does.",
        "nearest_share": "The share of its variance which that cluster explains.",
        "reason": "Why it is unclustered: too quiet, on its own, or torn between two.",
    }
    draws = "resamples of time" if is_fine(fit) else "draws, over all runs,"
    return {
        "unit_id": (units.index.to_numpy(), "The unit's id in its source."),
        "cluster": (fit.labels.values, "Its label in the maxPEAR partition. 0 is the largest cluster."),
        "clustered": (units["clustered"].to_numpy(bool), "False for a unit that belongs with no other."),
        "confidence": (units["confidence"].to_numpy(float), "How steadily the draws put it there or alone, 0 to 1."),
        "region": (_text(units["region"].fillna("")), "The unit's anatomical label."),
        "map_cluster": (
            fit.map_labels.values,
            "Its label in the most probable draw, or for the default method the same as cluster.",
        ),
        "offset": (units["offset"].to_numpy(float), "Its log count per bin when all trajectories are zero."),
        "loadings": (
            _Ragged([np.asarray(row, float) for row in units["loadings"]]),
            "Its weight on each factor of its cluster.",
        ),
        "dispersion": (units["dispersion"].to_numpy(float), "phi in variance = mean + phi * mean^2."),
        **{name: (units[name].to_numpy(), text) for name, text in optional.items() if name in units},
        "similarity": (
            fit.similarity.values,
            f"The share of {draws} in which it is in one cluster with the unit of each row. "
            "It is not a calibrated probability.",
        ),
    }


def _cluster_columns(fit: Fit) -> _Columns:
    clusters = fit.clusters
    about = {
        "cluster": "The label.",
        "n_units": "The number of units with it.",
        "n_factors": "The number of factors.",
        "baseline": "The baseline in each bin, in log counts.",
        "own_baseline": "The baseline without the shared signals.",
        "baseline_low": "The lower edge of the baseline's 95% band.",
        "baseline_high": "The upper edge of the baseline's 95% band.",
        "factors": "The factors, as bin by factor. NaN past the cluster's own number.",
        "baseline_variance": "The prior variance of the baseline.",
        "baseline_ar": "Its prior correlation from one bin to the next.",
        "factor_variance": "The prior variance of each factor. NaN past the cluster's own number.",
        "factor_ar": "Each factor's prior correlation from one bin to the next.",
    }
    return {name: (clusters[name].values, text) for name, text in about.items() if name in clusters}


def _background_columns(background: xr.Dataset) -> _Columns:
    about = {
        "coupling": "Its change in log rate for one standard deviation of each shared signal.",
        "covariate_weight": "Its change in log rate for one unit of each covariate, in the order of the settings.",
        "variance": "The variance of its log rate over time, summed over the terms.",
        "population_share": "The share of that from its population.",
        "private_share": "The share from a trajectory of its own, which only an unclustered unit has.",
        "signal_share": "The share from the shared signals.",
        "drift_share": "The share from its own slow drift.",
        "covariate_share": "The share from the covariates and the trial average.",
    }
    columns = {name: (background[name].values, text) for name, text in about.items()}
    return {"unit_id": (background["unit"].values, "The unit's id in its source."), **columns}


def _count_columns(fit: Fit) -> _Columns:
    return {
        "unit_id": (fit.units.index.to_numpy(), "The unit's id in its source."),
        "counts": (fit.counts.values, "Spikes in each bin. NaN where the unit was not observed."),
        "expected_counts": (fit.expected_counts.values, "The posterior mean count in each bin."),
    }


def _draw_columns(fit: Fit) -> _Columns:
    chains, draws = fit.draws["n_clusters"].shape
    about = {
        "n_clusters": "The number of clusters, those of one unit included.",
        "log_density": "The log posterior density, up to a constant, in the time that the draw had.",
        "labels": "Each unit's cluster. Labels mean nothing from one draw to the next.",
        "n_factors": "The number of factors in each unit's cluster.",
    }
    columns = {
        "chain": (np.repeat(np.arange(chains), draws), "The chain, from 0."),
        "draw": (np.tile(np.arange(draws), chains), "The kept iteration within that chain, from 0."),
    }
    for name, text in about.items():
        values = fit.draws[name].values
        columns[name] = (values.reshape(chains * draws, *values.shape[2:]), text)
    return columns


def _seconds(fit: Fit) -> np.ndarray:
    """The bins' centres; their numbers if the counts have no usable clock."""
    times = fit.counts["time"].values
    usable = times.dtype.kind in "iuf" and np.isfinite(times).all()
    return times.astype(float) if usable else np.arange(len(times), dtype=float)


def _intervals(prefix: str, fit: Fit) -> list[Node]:
    # From the bins and not from the attributes, which go stale when a user slices the counts.
    times = _seconds(fit)
    width = bin_width(fit.counts) or (float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.0) or 1.0
    breaks = np.abs(np.diff(times) - width) > 1e-3 * width
    if "segment" in fit.counts.coords and fit.counts["segment"].dims == ("time",):
        segment = fit.counts["segment"].values
        breaks |= segment[1:] != segment[:-1]
    first = np.flatnonzero(np.r_[True, breaks])
    last = np.r_[first[1:], len(times)] - 1
    order = np.argsort(times[first], kind="stable")
    first, last = first[order], last[order]
    columns = {
        "start_time": (np.round(times[first] - width / 2, 9) + 0.0, "The left edge of the first bin, in seconds."),
        "stop_time": (np.round(times[last] + width / 2, 9), "The right edge of the last bin, in seconds."),
        "first_bin": (first, "The position of the first bin among all bins of the epoch, from 0."),
        "n_bins": (last - first + 1, "The number of bins."),
    }
    return [_table(f"{prefix}__intervals", "The intervals that were analysed.", columns, kind="TimeIntervals")]


def _trajectories(prefix: str, fit: Fit) -> Iterator[Node]:
    """Series for each cluster of two or more units. Hundreds of unclustered units would each add two for nothing."""
    times = _seconds(fit)
    order = np.argsort(times, kind="stable")
    times = times[order]
    comments = f"It covers only the intervals in {prefix}__intervals. In pynapple, restrict it to those."
    if fit.background is not None and fit.background.sizes["signal"]:
        about = "The signals on which all units load, at the centres of the bins. Each has variance 1."
        yield series(
            f"{prefix}__shared_signals", about, comments, fit.background["signals"].values[order], "a.u.", times
        )
    clusters = fit.clusters
    for row in np.flatnonzero(clusters["n_units"].values > 1):
        label = clusters["cluster"].values[row]
        parts = {
            "baseline": clusters["baseline"].values[row, order],
            "factors": clusters["factors"].values[row, order, : clusters["n_factors"].values[row]],
        }
        for part, data in parts.items():
            if data.size:
                about = f"The posterior mean {part} of cluster {label}, at the centres of the bins."
                unit = "log count" if part == "baseline" else "a.u."
                yield series(f"{prefix}__cluster_{label}_{part}", about, comments, data, unit, times)


def _table(
    name: str, description: str, columns: _Columns, first: Sequence[list[Node]] = (), kind: str = "DynamicTable"
) -> Node:
    """A table without the columns that hold nothing, which NWB tools stumble over."""
    built = list(first)
    for key, (values, about) in columns.items():
        ragged = isinstance(values, _Ragged)
        data = np.concatenate(values.rows) if ragged else _column(key, values)
        if data.size:
            built.append(column(key, about, data, np.cumsum([len(row) for row in values.rows]) if ragged else None))
    return table(name, description, built, kind)


def _column(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list) or values.dtype.kind not in "biuf":
        return _text(values)
    if values.size and not name.endswith("_time") and values.itemsize > 1 and np.isin(values, (0, 1)).all():
        return values.astype(np.int8)  # nwbinspector asks for one byte where zeros and ones are all there is
    return values


def _text(values: Any) -> np.ndarray:
    """HDF5 text holds neither NUL nor invalid Unicode. The record keeps both."""
    texts = [str(value).replace("\0", "\\x00").encode(errors="backslashreplace").decode() for value in values]
    return np.array(texts, dtype=object)

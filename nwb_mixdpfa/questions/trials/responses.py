"""What each population does in a trial, by condition."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix

from ...core.counts import timeline_of, trial_clock
from ...core.errors import InputError
from ...core.limits import MAX_COUNTS, check_limit
from ...core.result import Fit
from ...core.selection import suggest
from ...core.timeline import Timeline
from ...core.words import distinct
from ...recordings.series import bin_width
from ..activity.members import Activity, activity_of, check_fit, member_mean
from ..provenance import signed

By: TypeAlias = str | Sequence[str] | pd.Series | ArrayLike

ALL_TRIALS = "all"
_FEWEST_PER_VALUE = 2  # trials, on average; a column with more values than that allows is a measurement
_CLOCKS = ("time", "segment", "trial_time")


class Averages(NamedTuple):
    """Each is (row, condition, trial_time)."""

    mean: np.ndarray
    sem: np.ndarray
    n: np.ndarray


@signed
def trial_average(fit: Fit | xr.Dataset, by: By | None = None) -> xr.Dataset:
    """Each population's firing rate and trajectories, averaged over the trials of each condition.

    Members can respond with opposite signs and cancel in ``rate``, so look at ``factors`` too. Whether conditions
    differ by more than noise and drift is a question for ``compare_conditions``.

    Args:
        fit: of counts in trials. Each segment is one, and they may differ in length. Or the result of ``transform``, to
            average over other trials than those that were fitted.
        by: a column of the trials, a list of columns, or a value for each trial (a Series is matched by trial id).
            Trials without a value are left out. By default all trials are one condition, "all".

    Returns:
        Over (cluster, condition, trial_time), for clusters of two or more units: ``rate``, the mean in Hz of the
        members' own averages; ``rate_sem``, its standard error over trials; and the mean ``baseline`` and ``factors``.
        ``n_trials`` (condition, trial_time) counts the trials that last so long.

    Examples:
        >>> cut = {"pieces": [(start, start + 2) for start in range(0, 40, 2)]}
        >>> pieces = mx.fit(mx.bin_spikes(session, cut)["pieces"], labels=fit.labels, chains=1, draws=2)
        >>> mx.trial_average(pieces, by=["odd", "even"] * 10)["rate"].shape
        (3, 2, 20)
    """
    given = activity_of(fit)
    timeline, width = trial_timeline(given), bin_width(given.counts)
    name, codes, conditions = trial_conditions(given, by, timeline)
    members, clusters = {own.label: own.rows for own in given.populations}, given.clusters
    shape = len(conditions), timeline.n_places
    size = len(members) * shape[0] * shape[1] * (3 + clusters.sizes["factor"])
    check_limit(size, MAX_COUNTS, "averages", "Use fewer conditions, or shorter trials.")

    seen = np.array([np.isfinite(given.counts.values[rows]).any(axis=0) for rows in members.values()], bool)

    def mean(paths: np.ndarray) -> np.ndarray:
        """Of (cluster, path, time). Where no member was observed, a trajectory is only the prior's."""
        values = np.where(seen.reshape(len(paths), 1, len(timeline)), paths, np.nan).reshape(-1, len(timeline))
        return average_trials(values, timeline, codes, len(conditions)).mean.reshape(*paths.shape[:2], *shape)

    rate = average_rates(given, members.values(), timeline, codes, len(conditions))
    observed = np.where(timeline.observed, 1.0, np.nan)
    averaged = mean(clusters["factors"].transpose("cluster", "factor", "time").values)
    dims = "cluster", "condition", "trial_time"
    return xr.Dataset(
        {
            "rate": (dims, rate.mean, {"units": "Hz"}),
            "rate_sem": (dims, rate.sem, {"units": "Hz"}),
            "baseline": (dims, mean(clusters["baseline"].values[:, None])[:, 0]),
            "factors": ((*dims, "factor"), np.moveaxis(averaged, 1, -1)),
            "n_trials": (dims[1:], average_trials(observed[None], timeline, codes, len(conditions)).n[0]),
            "n_units": ("cluster", clusters["n_units"].values),
        },
        coords={
            "cluster": clusters["cluster"].values,
            "condition": conditions,
            "trial_time": trial_clock(given.counts, width),
            "factor": clusters["factor"].values,
        },
        attrs={"by": name, "align": str(given.counts.attrs.get("align", "")), "bin_size": width},
    )


def average_trials(values: np.ndarray, timeline: Timeline, codes: np.ndarray, n_conditions: int) -> Averages:
    """Average (row, time) values over the trials of each condition, leaving out NaN and trials with the code -1."""
    used, n_steps = np.flatnonzero(codes[timeline.segment] >= 0), timeline.n_places
    cell = codes[timeline.segment[used]] * n_steps + timeline.place[used]
    pool = csr_matrix((np.ones(len(used)), (cell, used)), (n_conditions * n_steps, len(timeline)))
    n, sums, squares = (
        (pool @ np.nan_to_num(part).T.astype(float)).T.reshape(len(values), n_conditions, n_steps)
        for part in (np.isfinite(values), values, values**2)
    )
    mean = _ratio(sums, n)
    return Averages(mean, np.sqrt(_ratio((squares - sums * mean).clip(min=0), n * (n - 1))), n.astype(int))


def average_table(result: xr.Dataset) -> pd.DataFrame:
    """``trial_average`` with a row for each population, condition and time, and a column for each factor."""
    factors = {f"factor_{k}": result["factors"].sel(factor=k, drop=True) for k in result["factor"].values}
    return result.drop_dims("factor").assign(factors).to_dataframe(["cluster", "condition", "trial_time"])


def mean_rates(fit: Fit | Activity, members: Collection[np.ndarray], *groupings: np.ndarray) -> np.ndarray:
    """(list of rows, time) the mean rate in Hz, with ``groupings`` as for ``member_mean``."""
    means = [member_mean(fit.counts.values[rows], *groupings) for rows in members]
    return np.reshape(means, (len(members), fit.counts.sizes["time"])) / bin_width(fit.counts)


def average_rates(
    fit: Fit | Activity, members: Collection[np.ndarray], timeline: Timeline, codes: np.ndarray, n_conditions: int
) -> Averages:
    """The mean over members of each one's average. One that a condition lacks counts alike in all conditions."""
    cell = (codes[timeline.segment] + 1) * timeline.n_places + timeline.place
    return average_trials(mean_rates(fit, members, timeline.place, cell), timeline, codes, n_conditions)


def trial_timeline(fit: Fit | Activity) -> Timeline:
    """The timeline of a fit that must have trials."""
    if not isinstance(fit, Activity):
        check_fit(fit)
    if (timeline := timeline_of(fit.counts)).n_segments < 2:
        raise InputError(
            "These counts are one unbroken stretch, with no trials. Cluster with --epoch trials, --align or "
            "--trials-file, or give the counts a `segment` coordinate that numbers the trials."
        )
    return timeline


def trial_columns(fit: Fit | Activity, timeline: Timeline) -> pd.DataFrame:
    """A row for each trial, with the coordinates that do not change within one."""
    first = timeline.first_bins
    columns = {}
    for name, coord in fit.counts.coords.items():
        if coord.dims == ("time",) and name not in _CLOCKS:
            codes = pd.factorize(coord.values)[0]
            if (codes == codes[first][timeline.segment]).all():
                columns[str(name)] = coord.values[first]
    ids = columns["trial"] if "trial" in columns else fit.counts["segment"].values[first]
    return pd.DataFrame(columns, index=pd.Index(ids))


def trial_conditions(fit: Fit | Activity, by: By | None, timeline: Timeline) -> tuple[str, np.ndarray, np.ndarray]:
    """The name of the grouping, each trial's place among the conditions (-1 for none), and the conditions."""
    table = trial_columns(fit, timeline)
    if by is None:
        return "", np.zeros(len(table), int), np.array([ALL_TRIALS])
    chosen = _chosen_columns(fit, by, table)
    name = ", ".join(map(str, chosen.columns))
    known = (chosen.notna() & (chosen.astype(object) != "")).all(axis=1).to_numpy(bool)
    if not known.any():
        raise InputError(f"No trial has a value of {name}. Choose another column.")
    chosen = chosen[known].infer_objects()
    parts = [
        np.array(c.tolist()) if c.dtype.kind in "biuf" else np.array([str(v) for v in c]) for _, c in chosen.items()
    ]
    ranks = np.column_stack([np.unique(part, return_inverse=True)[1] for part in parts])
    _, examples, places = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    if len(examples) > 2 and len(examples) * _FEWEST_PER_VALUE > known.sum() and parts[0].dtype.kind == "f":
        raise InputError(
            f"{name} has {len(examples)} values in {known.sum()} trials, so it is a measurement and no condition. "
            "Cut it into ranges, as pandas.qcut does, and give a value for each trial."
        )
    texts = list(zip(*(distinct(part[examples]) for part in parts), strict=True))
    joined = np.array([", ".join(row) for row in texts])
    if len(set(joined)) < len(joined):  # the values hold commas themselves
        joined = np.array([", ".join(map(repr, row)) for row in texts])
    codes = np.full(len(table), -1)
    codes[known] = places.ravel()
    return name, codes, parts[0][examples] if len(parts) == 1 else joined


def _chosen_columns(fit: Fit | Activity, by: Any, table: pd.DataFrame) -> pd.DataFrame:
    if isinstance(by, pd.Series):
        if not by.index.is_unique or not table.index.isin(by.index).all():
            raise InputError(
                "A Series of conditions is matched by trial id, and must have each trial's id once. "
                "Give a plain array to match by position."
            )
        return by.astype(object).reindex(table.index).to_frame("condition" if by.name is None else by.name)
    values = np.atleast_1d(np.asarray(by, object))
    is_text = values.ndim == 1 and len(values) and all(isinstance(value, str) for value in values)
    if is_text and (len(values) != len(table) or set(values) <= set(table)):
        for name in values[~pd.Index(values).isin(table.columns)]:
            if len(set(values)) < len(values):
                break
            if name in fit.counts.coords:
                raise InputError(f"{name} does not have one value in each trial. {suggest(name, table.columns)}")
            if table.columns.empty:
                raise InputError(
                    f"These trials have no column {name!r}, nor any other. Cluster again with --epoch trials or "
                    "--trials-file, or give a value for each trial."
                )
            raise InputError(f"The trials have no column {name!r}. {suggest(name, table.columns)}")
        else:
            return table[list(dict.fromkeys(values))]
    if values.shape != (len(table),):
        raise InputError(
            f"by has shape {values.shape}. Name a column, or give a value for each of {len(table)} trials."
        )
    return pd.DataFrame({"condition": values})


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)

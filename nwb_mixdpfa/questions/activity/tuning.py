"""What each population is tuned to."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ...core.counts import timeline_of
from ...core.result import Fit
from ...recordings.series import bin_width
from ..corrections import holm
from ..provenance import signed
from .explained import Explanation, indicators
from .members import Members, activity_of, check_level, member_mean
from .variables import Kind, Variable, bin_variable

_MOST_DIRECTIONS = 6  # of a population's activity; the rest hold little of its variance
_ERROR_BLOCKS = 20  # of time; bins are not independent, and blocks nearly are


@signed
def tuning(
    fit: Fit | xr.Dataset,
    series: Any,
    *,
    kind: Kind = "auto",
    bins: int | ArrayLike | None = None,
    period: float | None = None,
    level: float = 0.01,
) -> xr.Dataset:
    """Each population's activity against a variable, such as speed, head direction or a stimulus.

    Members can prefer different values, so a population's mean ``rate`` can be flat although it is sharply tuned. Look
    at ``unit_rate`` too.

    The test keeps the trajectories' slowness and their mean response over trials. So a variable that changes only
    once or twice, or runs alike in every trial, gives curves but is not called ``tuned``.

    Args:
        fit: one epoch's fit, or the result of ``transform``, which gives no figures of single units.
        series: values indexed by seconds, an array with a value for each bin, or the name of a trial column.
        kind: "continuous", "circular" or "categorical". By default text and up to 12 distinct numbers are categories,
            and a series that wraps round at 2π or 360 is circular.
        bins: the number of ranges, or their edges. By default 12, or 24 round a circle.
        period: one turn of a circular variable, such as 180 for orientation. By default 2π or 360, as its range shows.
        level: the accepted chance that any population is falsely called tuned.

    Returns:
        Over (cluster, value): ``rate``, the members' observed mean in Hz, its standard error ``rate_sem``, and the mean
        ``baseline`` and ``factors``. ``unit_rate`` (unit, value), each unit's ``preferred`` value and ``unit_cluster``,
        and the seconds of ``occupancy`` (value). By cluster: ``strength``, the share of the trajectories' variance that
        the variable explains, its mean by ``chance``, ``p_value`` and ``tuned``.

    Examples:
        >>> speed = mx.tuning(fit, session.time_series("running_speed"))
        >>> speed["rate"].shape, int(speed["tuned"].sum())
        ((3, 12), 1)
    """
    given = activity_of(fit)
    check_level(level)
    variable, timeline = bin_variable(series, given.counts, kind, bins, period), timeline_of(given.counts)
    populations, clusters, width = given.populations, given.clusters, bin_width(given.counts)
    codes, n_levels, n_bins = variable.codes, len(variable.levels), len(variable.codes)
    in_level, counts = indicators(codes, n_levels), given.counts.values
    block = timeline.segment if timeline.in_trials else timeline.blocks(_ERROR_BLOCKS)
    in_cell = indicators(np.where(codes >= 0, block * n_levels + codes, -1), (block[-1] + 1) * n_levels)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a level that was never visited has no mean
        unit_rate = _means(counts, in_level) / width
        activity = [member_mean(counts[population.rows], codes + 1) / width for population in populations]
        rate = _means(np.reshape(activity, (-1, n_bins)), in_level)
        error = np.array([_standard_error(own, in_cell, n_levels) for own in activity])
        baseline = _means(clusters["baseline"].values, in_level)
        factors = _means(clusters["factors"].values.swapaxes(1, 2).reshape(-1, n_bins), in_level)
    explanation = Explanation(variable, timeline)
    tests = [
        explanation.test(_directions(*pair)) for pair in zip(populations, clusters["baseline"].values, strict=True)
    ]
    strength, chance, p_value = np.reshape(tests, (-1, 3)).T
    p_value = holm(p_value)
    curve = ("cluster", "value")
    result = xr.Dataset(
        {
            "rate": (curve, rate.reshape(-1, n_levels)),
            "rate_sem": (curve, error.reshape(-1, n_levels)),
            "baseline": (curve, baseline),
            "factors": (
                (*curve, "factor"),
                factors.reshape(len(baseline), clusters.sizes["factor"], n_levels).swapaxes(1, 2),
            ),
            "occupancy": ("value", np.bincount(codes[codes >= 0], minlength=n_levels) * width),
            "unit_rate": (("unit", "value"), unit_rate),
            "preferred": ("unit", _preferred(unit_rate, variable)),
            "strength": ("cluster", strength),
            "chance": ("cluster", chance),
            "p_value": ("cluster", p_value),
            "tuned": ("cluster", p_value <= level),
        },
        coords={
            **{name: clusters[name].values for name in ("cluster", "factor")},
            "value": variable.levels,
            "unit": given.counts["unit"].values,
        },
        attrs={"variable": variable.name, "kind": variable.kind, "level": level},
    )
    if isinstance(fit, Fit):
        result["unit_cluster"] = "unit", fit.units["cluster"].to_numpy()
    else:
        result = result.drop_dims("unit")
    return result.assign_attrs({"period": variable.period} if variable.period else {}, finding=_finding(result))


def _means(values: np.ndarray, in_level: csr_array) -> np.ndarray:
    return ((in_level @ np.nan_to_num(values).T) / (in_level @ np.isfinite(values).T.astype(float))).T


def _standard_error(activity: np.ndarray, in_cell: csr_array, n_levels: int) -> np.ndarray:
    """Of each level's mean, with blocks of time as the sample."""
    sums, sizes = (
        (in_cell @ part).reshape(-1, n_levels) for part in (np.nan_to_num(activity), 1.0 * np.isfinite(activity))
    )
    total, n_blocks = sizes.sum(axis=0), (sizes > 0).sum(axis=0)
    squares = ((sums - sizes * sums.sum(axis=0) / total) ** 2).sum(axis=0)
    return np.where(n_blocks > 1, np.sqrt(squares * n_blocks / (n_blocks - 1)) / total, np.nan)


def _preferred(unit_rate: np.ndarray, variable: Variable) -> np.ndarray:
    """The level of the highest rate or, on a circle, the direction of the curve's resultant."""
    rates = np.nan_to_num(unit_rate)
    if variable.period is None:
        return variable.levels[rates.argmax(axis=1)]
    turn, start = 2 * np.pi / variable.period, (variable.levels[0] + variable.levels[-1] - variable.period) / 2
    return (np.angle(rates @ np.exp(1j * turn * variable.levels)) / turn - start) % variable.period + start


def _directions(population: Members, baseline: np.ndarray) -> np.ndarray:
    """(direction, time) the principal components of the members' log rates."""
    paths = np.vstack([baseline, population.paths[1:]])
    mixed = np.linalg.qr(population.loadings, mode="r") @ (paths - paths.mean(axis=1, keepdims=True))
    _, sizes, components = np.linalg.svd(mixed, full_matrices=False)
    return (sizes[:, None] * components)[:_MOST_DIRECTIONS]


def _finding(result: xr.Dataset) -> str:
    name, table = result.attrs["variable"], result[["strength", "chance", "tuned"]].to_dataframe()
    found = [
        f"population {row.Index} ({row.strength:.0%} of its variance, chance {row.chance:.0%})"
        for row in table[table["tuned"]].itertuples()
    ]
    if not found:
        return f"No population is shown to be tuned to {name} beyond drift and the mean trial response."
    return f"Tuned to {name}: {', '.join(found)}."

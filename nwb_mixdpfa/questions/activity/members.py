"""A fit as plain arrays, cluster by cluster, and the checks that these questions share."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...core.counts import other_source
from ...core.errors import InputError
from ...core.limits import check_limit
from ...core.result import Fit
from ...core.selection import some
from ...core.timeline import Timeline
from ...fitting.job import as_counts

_MOST_LAGS = 500  # to either side; the cost grows in proportion
_REBIN = "bin_spikes(session, epochs, units=fit.units.index, min_rate=0)"


class Members(NamedTuple):
    """One cluster. Its share of its units' log rates is ``loadings @ paths``."""

    label: int
    rows: np.ndarray  # (member,) in the fit's counts
    loadings: np.ndarray  # (member, trajectory); the first column is the baseline's, all ones in a population
    paths: np.ndarray  # (trajectory, time) the baseline without the shared signals, then the factors

    def relative_rates(self) -> np.ndarray:
        """(member, time) the rates that the paths give, each over its mean."""
        log_rates = self.loadings @ self.paths
        rates = np.exp(log_rates - log_rates.max(axis=1, keepdims=True))
        return rates / rates.mean(axis=1, keepdims=True)


def clusters_of(fit: Fit) -> list[Members]:
    """Every cluster, those of one unit too."""
    labels, loadings = fit.units["cluster"].to_numpy(), fit.units["loadings"].to_numpy()
    baselines = fit.clusters["own_baseline" if "own_baseline" in fit.clusters else "baseline"].values
    factors, n_factors = fit.clusters["factors"].values, fit.clusters["n_factors"].values
    first, found = np.asarray(fit.units.get("baseline_loading", np.ones(len(labels)))), []
    for place, label in enumerate(fit.clusters["cluster"].values.tolist()):
        rows = np.flatnonzero(labels == label)
        own = np.array([(first[row], *loadings[row]) for row in rows])
        found.append(Members(label, rows, own, np.vstack([baselines[place], factors[place, :, : n_factors[place]].T])))
    return found


def populations_of(fit: Fit) -> list[Members]:
    """The clusters of two or more units."""
    return [cluster for cluster in clusters_of(fit) if len(cluster.rows) > 1]


class Activity(NamedTuple):
    """What the populations do: in a fit, or in the result of ``transform``, where their mean counts stand for units."""

    counts: xr.DataArray
    clusters: xr.Dataset  # those of two or more units
    populations: list[Members]


def activity_of(given: Any) -> Activity:
    if not isinstance(given, xr.Dataset):
        check_fit(given)
        return Activity(given.counts, given.clusters.sel(cluster=list(population_rows(given))), populations_of(given))
    if "mean_count" not in given:
        raise InputError("This Dataset has no mean_count. Give a Fit, or run transform again and give its result.")
    clusters, populations = given.isel(cluster=given["n_units"].values > 1), []
    for row, label in enumerate(clusters["cluster"].values.tolist()):
        own = clusters.isel(cluster=row, factor=slice(int(clusters["n_factors"][row])))
        paths = np.vstack([own["own_baseline"].values, own["factors"].values.T])
        populations.append(Members(label, np.array([row]), np.diag([1.0, *own["factor_scale"].values]), paths))
    return Activity(clusters["mean_count"].rename(cluster="unit").assign_attrs(given.attrs), clusters, populations)


def population_rows(fit: Fit) -> dict[int, np.ndarray]:
    """The rows of each population's members."""
    labels = fit.units["cluster"].to_numpy()
    return {int(label): np.flatnonzero(labels == label) for label in np.unique(labels[fit.units["clustered"]])}


def shared_terms(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The (unit, term) weights and centred (term, time) values of the shared signals, and then of the covariates."""
    if fit.background is None:
        return np.empty((len(fit.units), 0)), np.empty((0, fit.counts.sizes["time"]))
    weights = np.hstack([fit.background["coupling"].values, fit.background["covariate_weight"].values])
    values = np.hstack([fit.background["signals"].values, fit.background["covariates"].values]).T
    return weights, values - values.mean(axis=1, keepdims=True)


def mean_counts(counts: np.ndarray) -> np.ndarray:
    """Each unit's mean count, kept above zero."""
    return (np.nansum(counts, axis=1) + 0.5) / (np.isfinite(counts).sum(axis=1) + 0.5)


def member_mean(counts: np.ndarray, *groupings: np.ndarray) -> np.ndarray:
    """(time,) the mean of (member, time) counts, which does not rise and fall with who was observed.

    A member's own mean stands in where it is missing. ``groupings`` number the bins from 0, ever more finely, and that
    mean is from the finest group in which the member was observed at all. The last grouping is the one to be averaged
    over: each member's observed bins then count for its whole group, so that a standard error allows for the gaps.
    """
    seen = np.isfinite(counts)
    observed = seen.any(axis=0)
    if (seen == observed).all():
        return counts.mean(axis=0)
    total, present = np.zeros(len(observed)), seen.any(axis=1)
    for values, own in zip(np.nan_to_num(counts[present]), seen[present], strict=True):
        usual, weight = values[own].mean(), 1.0
        for group in groupings:
            n = np.bincount(group, own)[group]
            usual = np.where(n > 0, np.bincount(group, values)[group] / n.clip(min=1), usual)
            weight = np.bincount(group, observed)[group] / n.clip(min=1)
        total += usual + own * weight * (values - usual)
    return np.where(observed, total / present.sum(), np.nan)


def precisions(fit: Fit) -> np.ndarray:
    """What one bin tells of each unit's log rate, on average."""
    dispersion, rates = fit.units["dispersion"].to_numpy(float)[:, None], fit.expected_counts.values
    return (rates / (1.0 + dispersion * rates) * np.isfinite(fit.counts.values)).mean(axis=1).clip(min=1e-9)


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected one epoch's Fit, not a {type(fit).__name__}. Choose one with fits[name].")


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0.001 <= float(level) <= 0.5:
        raise InputError(f"level is {level!r}. Give a probability from 0.001 to 0.5, such as 0.01.")


def matching_counts(fit: Fit, given: Any) -> xr.DataArray:
    """New counts with the fit's units in the fit's order. Counts without ids are matched by position."""
    if isinstance(given, Mapping | Fit):
        example = f"counts[{next(iter(given), 'name')!r}]" if isinstance(given, Mapping) else "other_fit.counts"
        raise InputError(f"Give the counts of one epoch, such as {example}.")
    counts, ids = as_counts(given), fit.units.index
    if "unit" not in counts.indexes:
        if len(counts) != len(ids):
            raise InputError(
                f"The counts have {len(counts)} rows, and the fit has {len(ids)} units. Give a row for each of the "
                "fit's units, in its order, with NaN for a unit that was not observed."
            )
        counts = counts.assign_coords(unit=ids.to_numpy())
    if len(absent := ids[~ids.isin(counts.get_index("unit"))]):
        raise InputError(
            f"The counts lack {len(absent)} of the fit's {len(ids)} units: {some(absent)}. Count the same units, "
            f"with {_REBIN}."
        )
    size, fitted_size = counts.attrs.get("bin_size"), fit.counts.attrs.get("bin_size")
    if size and fitted_size and not np.isclose(size, fitted_size):
        raise InputError(
            f"The counts have bins of {size:g} s, and the fit has bins of {fitted_size:g} s. Count them again with "
            f"bin_size={fitted_size:g}."
        )
    if evidence := other_source(counts, fit.counts):
        warnings.warn(
            f"The counts and the fit come from {evidence}. Equal ids are taken for the same units. If they are not, "
            "count the recording that was fitted.",
            stacklevel=4,
        )
    counts = counts.isel(unit=counts.get_index("unit").get_indexer(ids))
    if "time" not in counts.coords:
        bins = np.arange(counts.sizes["time"])
        counts = counts.assign_coords(time=(bins + 0.5) * fitted_size if fitted_size else bins)
    return counts.assign_attrs(bin_size=fitted_size) if fitted_size else counts


def lag_reach(max_lag: Any, width: float, timeline: Timeline) -> int:
    """The bins to search on either side: no more than half of the segment in which a typical bin lies."""
    if not isinstance(max_lag, Real) or not 0 <= float(max_lag) < np.inf:
        raise InputError(f"max_lag is {max_lag!r}. Give a number of seconds, 0 or more.")
    reach = int(min(float(max_lag) / width + 1e-6, np.median(timeline.lengths[timeline.segment]) / 2))
    check_limit(reach, _MOST_LAGS, "bins in max_lag", "Give max_lag in seconds, or fit wider bins.")
    return reach

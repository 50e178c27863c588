"""For each unit, the population besides its own that predicts it best, and why an unclustered unit is in none."""

import numpy as np

from ..core.counts import timeline_of
from ..core.result import Fit
from ..core.timeline import TRIALS_TO_AVERAGE
from ..sampler.interface import Observations
from .covariates import Covariates

_BLOCKS = 10  # no test rests on them, and each costs a regression
_MOST_COUNTS = 8_000_000  # of a larger fit, evenly spaced stretches of time are used
_MOST_SOURCES = 100  # of a population's members; more would predict little better
_STANDARD_ERRORS = 3.0  # from which a prediction counts, among the several that are tried
_TORN = 0.5  # the least share of the best population's explained variance that a rival's must be
_FEWEST_SPIKES = 100  # with fewer, a unit's having no population says little about it


def observations_in(fit: Fit, bins: np.ndarray | slice = slice(None)) -> Observations:
    """A fit's counts in some of its bins, with the covariates that vary there."""
    counts, timeline = fit.counts.values[:, bins].astype(np.float32, order="C"), timeline_of(fit.counts)[bins]
    if fit.background is None:
        return Observations(counts, timeline)
    table = fit.background["covariates"].to_pandas().iloc[bins]
    average = bool(fit.background.attrs["trial_average"]) and timeline.n_segments >= TRIALS_TO_AVERAGE
    return Observations(
        counts, timeline, Covariates(table.loc[:, table.nunique() > 1], average).standardised(), average
    )


def nearest_columns(fit: Fit) -> dict[str, np.ndarray]:
    """``nearest``, ``nearest_share`` and ``reason``, for the table of units."""
    labels, clustered = fit.labels.values, fit.units["clustered"].to_numpy()
    populations = np.unique(labels[clustered])
    shares = np.zeros((len(populations) + 2, len(labels)))  # so that there is always a best and a second
    if len(populations):
        shares[:-2] = _shares(fit, populations)
    second, best = np.sort(shares, axis=0)[-2:]
    reasons = {
        "": clustered,
        "torn between two": second > _TORN * best,
        "too quiet": np.nansum(fit.counts.values, axis=1) < _FEWEST_SPIKES,
    }
    return {
        "nearest": np.where(best > 0, np.append(populations, [-1, -1])[shares.argmax(axis=0)], -1),
        "nearest_share": best,
        "reason": np.select(list(reasons.values()), list(reasons), "on its own").astype(object),
    }


def _shares(fit: Fit, populations: np.ndarray) -> np.ndarray:
    """(population, unit) the variance that each clearly explains in the units outside it.

    A member that follows two populations would make one seem to predict all of the other. So each predicts a second
    time, without the quarter of its members that other populations predicted best.
    """
    from ..sampler.bands.held_out import Predictor, samples_of, standard_error  # only now, as Numba is slow to load

    stride = min(-(-fit.counts.size // _MOST_COUNTS), _BLOCKS)
    bins = np.flatnonzero(timeline_of(fit.counts).blocks(_BLOCKS * stride) % stride == 0)
    labels, samples = fit.labels.values, samples_of(observations_in(fit, bins), _BLOCKS)
    predictor = Predictor.of(samples, samples.weights)
    members = [np.flatnonzero(labels == label) for label in populations]

    def explained(sources: np.ndarray) -> np.ndarray:
        correlation = predictor.correlation(sources[:_MOST_SOURCES])
        clear = correlation[0] > _STANDARD_ERRORS * standard_error(correlation)
        return np.where(clear & (labels != labels[sources[0]]), correlation[0] ** 2, 0.0)

    mixed = np.max([explained(rows) for rows in members], axis=0)
    purest = (rows[np.argsort(mixed[rows], kind="stable")][: len(rows) - len(rows) // 4] for rows in members)
    return np.array([explained(rows) for rows in purest])

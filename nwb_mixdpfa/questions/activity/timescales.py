"""How large and how slow each trajectory of a population is."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from ...core.counts import timeline_of
from ...core.result import Fit
from ...recordings.series import bin_width
from ..provenance import signed
from .members import Members, check_fit, populations_of, precisions

_BANDS = 24  # of frequency, evenly spaced in its logarithm
_LOG_VARIANCE_LIMITS = (-12.0, 5.0)
_LOG_TIMESCALE_LIMITS = (-4.0, 8.0)
_LOG_TIMESCALE_MEAN, _LOG_TIMESCALE_VARIANCE = 2.3, 4.0  # the default method's prior


class Dynamics(NamedTuple):
    """Independent stationary AR(1) processes."""

    variance: np.ndarray
    slope: np.ndarray


@signed
def describe_factors(fit: Fit) -> pd.DataFrame:
    """Each population's baseline and factors, with their shares of its variance and their timescales.

    Factors of like timescale can be rotated into each other, so their shares mean more summed than singly. A timescale
    below one bin, or beyond the length of a trial, says only "faster" or "slower" than that.

    Returns:
        A row for each ``cluster`` and ``trajectory``, which is "baseline", "factor_0" and so on. ``variance`` is what
        it adds to a member's fitted log rate, on average, and ``variance_share`` sums to 1 in each population.
        ``timescale`` is the seconds in which the model's autocorrelation falls to 1/e. It allows for the smoothing
        that noisy counts force on a fitted curve, and is long for a curve that is smooth from bin to bin.

    Examples:
        >>> factors = mx.describe_factors(fit)
        >>> float(factors.query("cluster == 0")["variance_share"].sum().round(6))
        1.0
    """
    check_fit(fit)
    precision, starts, rows = precisions(fit), timeline_of(fit.counts).starts, []
    for population in populations_of(fit):
        variance = population.paths.var(axis=1) * (population.loadings**2).mean(axis=0)
        timescale = -bin_width(fit.counts) / np.log(dynamics_of(population, precision, starts).slope)
        for k, figures in enumerate(zip(variance, variance / max(variance.sum(), 1e-300), timescale, strict=True)):
            rows.append((population.label, f"factor_{k - 1}" if k else "baseline", *figures))
    types = {"cluster": int, "trajectory": object, "variance": float, "variance_share": float, "timescale": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def dynamics_of(cluster: Members, precision: np.ndarray, starts: np.ndarray) -> Dynamics:
    """The dynamics under which a cluster's counts would be smoothed into its fitted paths.

    A fit keeps the paths and not their prior. This maximises Laplace's evidence with the paths held, which has the same
    optimum as the evidence itself. Its determinant takes the counts' precision as constant in time, and so is a sum
    over frequencies.
    """
    paths, n_bins, n_segments = cluster.paths, len(starts), int(starts.sum())
    d, length = len(paths), n_bins / n_segments
    information = (cluster.loadings.T * precision[cluster.rows]) @ cluster.loadings
    later = np.flatnonzero(~starts)
    now, before = paths[:, later], paths[:, later - 1]
    first, late, early = ((part**2).sum(axis=1) for part in (paths[:, starts], now, before))
    cross = (now * before).sum(axis=1)
    edges = np.unique(np.append(0, np.geomspace(1, length, _BANDS).round()))
    cosine = np.cos(np.pi * (edges[:-1] + edges[1:] - 1) / (2 * edges[-1]))[:, None]
    sizes = np.diff(edges) * n_bins / edges[-1]

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        variance, log_timescale = np.exp(parameters[:d]), parameters[d:]
        a = expit(log_timescale)
        steps = late - 2 * a * cross + a * a * early
        misfit = (first + steps / (1 - a * a)) / variance
        misfit_slope = (2 * (a * early - cross) + 2 * a * steps / (1 - a * a)) / (1 - a * a) / variance
        shape = 1 + a * a - 2 * a * cosine + 2 * a * (1 - a) / length  # the last term stands for the segments' ends
        shape_slope = (2 * a - 2 * cosine + (2 - 4 * a) / length) / shape + 2 * a / (1 - a * a)
        stiffness = shape / (1 - a * a) / variance
        posterior = information + stiffness[..., None] * np.eye(d)
        learnt = sizes[:, None] * (1 - stiffness * np.einsum("bkk->bk", np.linalg.inv(posterior)))
        surprise = (log_timescale - _LOG_TIMESCALE_MEAN) / _LOG_TIMESCALE_VARIANCE
        volume = sizes @ (np.linalg.slogdet(posterior)[1] - np.log(stiffness).sum(axis=1))
        slopes = [
            learnt.sum(axis=0) - misfit,
            (misfit_slope - (learnt * shape_slope).sum(axis=0)) * a * (1 - a) + 2 * surprise,
        ]
        return misfit.sum() + volume + _LOG_TIMESCALE_VARIANCE * surprise @ surprise, np.concatenate(slopes)

    start = np.append(np.log(paths.var(axis=1) + 1e-5), np.full(d, _LOG_TIMESCALE_MEAN))
    limits = [_LOG_VARIANCE_LIMITS] * d + [_LOG_TIMESCALE_LIMITS] * d
    best = minimize(cost, start, jac=True, bounds=limits, method="L-BFGS-B").x
    return Dynamics(np.exp(best[:d]), expit(best[d:]))

"""How large and how slow each trajectory of a population is."""

import numpy as np
import pandas as pd

from ...core.result import Fit
from ...recordings.series import bin_width
from ..provenance import signed
from .members import check_fit, clusters_of
from .parameters import dynamics_of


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
    rows = []
    for population, dynamics in zip(clusters_of(fit), dynamics_of(fit), strict=True):
        if len(population.rows) == 1:
            continue
        variance = population.paths.var(axis=1) * (population.loadings**2).mean(axis=0)
        timescale = -bin_width(fit.counts) / np.log(dynamics.ar)
        for k, figures in enumerate(zip(variance, variance / max(variance.sum(), 1e-300), timescale, strict=True)):
            rows.append((population.label, f"factor_{k - 1}" if k else "baseline", *figures))
    types = {"cluster": int, "trajectory": object, "variance": float, "variance_share": float, "timescale": float}
    return pd.DataFrame(rows, columns=list(types)).astype(types)

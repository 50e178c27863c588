"""Follow fitted populations through other counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from scipy.stats import norm

from ...core.counts import on_bins
from ...core.errors import InputError
from ...core.result import Fit
from ...fitting.covariates import TRIAL_AVERAGE, binned_covariates
from ...fitting.pooling import step_names, steps
from ...sampler.cores import using
from ..provenance import signed
from .members import check_fit, clusters_of, matching_counts, member_mean, shared_terms
from .parameters import dynamics_of, follow


@signed
def transform(fit: Fit, counts: xr.DataArray | ArrayLike, *, covariates: Any = None) -> xr.Dataset:
    """Follow a fit's populations through other counts of the same units, with their loadings held.

    The trajectories keep their fitted sizes and timescales as a prior. Shared signals keep their couplings, and their
    time courses are inferred. Each unit's mean rate, its drift and its trial average, if the fit had these, are learnt
    again.

    Trajectories come out whether or not the population exists in these counts. ``reactivation`` says if it does.

    Args:
        fit: one epoch's fit.
        counts: from ``bin_spikes``, with the fit's units and bin size; further units are passed over. Or a plain array
            with a row for each of the fit's units. NaN means not observed.
        covariates: those of the fit, over these counts. Without them their effect is inferred, as the signals are.

    Returns:
        The variables of ``fit.clusters`` on the new bins. A baseline of 0 is the members' rate in the fit, so
        ``baseline`` has the mean ``level``. Its band takes the loadings, signals and drift as known.
        ``mean_count`` is the members' observed mean, and ``factor_scale`` the size of their loadings. With these,
        ``trial_average`` and ``tuning`` take the result in place of a fit.

    Examples:
        >>> whole = mx.bin_spikes(session, units=fit.units.index, min_rate=0)["recording"]
        >>> mx.transform(fit, whole)["baseline"].sel(cluster=0).shape
        (1000,)
    """
    check_fit(fit)
    counts = matching_counts(fit, counts)
    given = given_covariates(fit, counts, covariates)
    clusters, usual = clusters_of(fit), fit.units["offset"].to_numpy(float)
    with using(None):
        follower = follow(fit, counts, dynamics_of(fit), given)
        paths = follower.paths()

    coupling = shared_terms(fit)[0][:, : 0 if fit.background is None else fit.background.sizes["signal"]]
    own, whole, half_width = np.empty((3, len(clusters), counts.sizes["time"]))
    factors = np.full((*own.shape, fit.clusters.sizes["factor"]), np.nan)
    scales = np.full((len(clusters), factors.shape[2]), np.nan)
    for place, (cluster, (means, doubt)) in enumerate(zip(clusters, paths, strict=True)):
        own[place] = means[0] + logsumexp(follower.offsets[cluster.rows]) - logsumexp(usual[cluster.rows])
        whole[place] = own[place] + coupling[cluster.rows].mean(axis=0) @ follower.signals[: coupling.shape[1]]
        half_width[place] = norm.ppf(0.975) * np.sqrt(doubt)
        factors[place, :, : len(means) - 1] = means[1:].T
        scales[place, : len(means) - 1] = np.sqrt(np.mean(cluster.loadings[:, 1:] ** 2, axis=0))
    curves = {"baseline": whole, "baseline_low": whole - half_width, "baseline_high": whole + half_width}
    result = xr.Dataset(
        {
            **{name: (("cluster", "time"), values) for name, values in {**curves, "own_baseline": own}.items()},
            "factors": (("cluster", "time", "factor"), factors),
            **{name: (own.dims, own.values) for name, own in fit.clusters.items() if "time" not in own.dims},
            "mean_count": (("cluster", "time"), [member_mean(counts.values[own.rows]) for own in clusters]),
            "factor_scale": (("cluster", "factor"), scales),
            "level": ("cluster", whole.mean(axis=1)),
        },
        coords={name: fit.clusters[name].values for name in ("cluster", "factor")},
        attrs={name: counts.attrs[name] for name in ("epoch", "bin_size", "align") if name in counts.attrs},
    )
    return on_bins(result, counts)


def given_covariates(fit: Fit, counts: xr.DataArray, given: Any) -> np.ndarray | None:
    """(time, covariate) less their means in the fit, or None if they are not known."""
    if fit.background is None or not fit.background.sizes["covariate"]:
        if given is not None and not (isinstance(given, str) and given == TRIAL_AVERAGE):
            raise InputError("This fit has no covariates, so it has no weights for any. Leave covariates out.")
        return None
    fitted = fit.background["covariates"]
    names, usual = fitted["covariate"].values.tolist(), fitted.values.mean(axis=0)
    if given is None and np.array_equal(counts.values, fit.counts.values, equal_nan=True):
        return fitted.values - usual
    epochs = dict.fromkeys(step_names(fit.counts), np.full(counts.sizes["time"], np.nan)) | steps(counts)
    if given is None and not set(names) <= set(epochs):
        return None
    table = pd.DataFrame(binned_covariates(given, counts, names) | epochs)
    if absent := [name for name in names if name not in table]:
        raise InputError(
            f"The fit has the covariate {absent[0]!r}, which is not among those given. Give all of "
            f"{', '.join(names)} under these names, or leave covariates out to have them inferred."
        )
    return np.nan_to_num(table[names].to_numpy(float) - usual, posinf=0.0, neginf=0.0)

"""Follow fitted populations through other counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from scipy.stats import norm

from ...core.counts import on_bins, timeline_of
from ...core.errors import InputError
from ...core.result import Fit
from ...core.timeline import TRIALS_TO_AVERAGE
from ...fitting.covariates import TRIAL_AVERAGE, binned_covariates
from ...fitting.job import observations_of
from ...sampler.interface import Observations
from ...sampler.trial_average import mean_log_response
from ..provenance import signed
from .members import Members, check_fit, clusters_of, matching_counts, precisions, shared_terms
from .smoother import Smoother, Term
from .timescales import dynamics_of

_LEVEL_VARIANCE = 1.0  # of the change in a unit's mean log rate; wide, as rates differ severalfold between states
_MOST_COSINES = 48  # of drift in a recording longer than the fitted one; each costs as much as a factor on all units
_MOST_UNKNOWN = 8  # directions in which covariates that were not given are inferred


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

    Examples:
        >>> whole = mx.bin_spikes(session, units=fit.units.index, min_rate=0)["recording"]
        >>> mx.transform(fit, whole)["baseline"].sel(cluster=0).shape
        (1000,)
    """
    check_fit(fit)
    counts = matching_counts(fit, counts)
    clusters, observations = clusters_of(fit), observations_of(counts)
    rows = np.concatenate([cluster.rows for cluster in clusters])
    precision, fitted_starts = precisions(fit), timeline_of(fit.counts).starts
    given = _given_covariates(fit, counts, covariates)
    signals = _signals(fit, infer_covariates=given is None)
    ends = np.cumsum([len(cluster.rows) for cluster in clusters])
    terms = [
        Term(slice(end - len(cluster.rows), end), cluster.loadings, dynamics_of(cluster, precision, fitted_starts))
        for cluster, end in zip(clusters, ends, strict=True)
    ]
    if len(signals.paths):
        terms.append(Term(slice(None), signals.loadings[rows], dynamics_of(signals, precision, fitted_starts)))
    waves, variance = _drift(fit, observations)
    known, dispersion = _known_log_rates(fit, observations, given), fit.units["dispersion"].to_numpy(float)
    smoothed = Smoother(
        observations.counts[rows], known[rows], dispersion[rows], observations.restarts, terms, waves, variance[rows]
    ).run()

    n_signals = 0 if fit.background is None else fit.background.sizes["signal"]
    shared, usual = smoothed.paths[-1][:n_signals], fit.units["offset"].to_numpy(float)[rows]
    own, whole, half_width = np.empty((3, len(clusters), counts.sizes["time"]))
    factors = np.full((*own.shape, fit.clusters.sizes["factor"]), np.nan)
    for place, (cluster, term) in enumerate(zip(clusters, terms, strict=False)):
        paths, offsets = smoothed.paths[place], usual[term.rows]
        own[place] = paths[0] + logsumexp(offsets + smoothed.weights[term.rows, 0]) - logsumexp(offsets)
        whole[place] = own[place] + signals.loadings[cluster.rows, :n_signals].mean(axis=0) @ shared
        half_width[place] = norm.ppf(0.975) * np.sqrt(smoothed.doubts[place])
        factors[place, :, : len(paths) - 1] = paths[1:].T
    curves = {"baseline": whole, "baseline_low": whole - half_width, "baseline_high": whole + half_width}
    result = xr.Dataset(
        {
            **{name: (("cluster", "time"), values) for name, values in {**curves, "own_baseline": own}.items()},
            "factors": (("cluster", "time", "factor"), factors),
            **{name: ("cluster", fit.clusters[name].values) for name in ("n_factors", "n_units")},
            "level": ("cluster", whole.mean(axis=1)),
        },
        coords={name: fit.clusters[name].values for name in ("cluster", "factor")},
        attrs={name: counts.attrs[name] for name in ("epoch", "bin_size") if name in counts.attrs},
    )
    return on_bins(result, counts)


def _given_covariates(fit: Fit, counts: xr.DataArray, given: Any) -> np.ndarray | None:
    """(time, covariate) less their means in the fit, or None if they are not known."""
    if fit.background is None or not fit.background.sizes["covariate"]:
        if given is not None and not (isinstance(given, str) and given == TRIAL_AVERAGE):
            raise InputError("This fit has no covariates, so it has no weights for any. Leave covariates out.")
        return None
    fitted = fit.background["covariates"]
    names, usual = fitted["covariate"].values.tolist(), fitted.values.mean(axis=0)
    if given is None:
        same = counts.shape == fit.counts.shape and np.array_equal(counts.values, fit.counts.values, equal_nan=True)
        return fitted.values - usual if same else None
    table = pd.DataFrame(binned_covariates(given, counts, names))
    if absent := [name for name in names if name not in table]:
        raise InputError(
            f"The fit has the covariate {absent[0]!r}, which is not among those given. Give all of "
            f"{', '.join(names)} under these names, or leave covariates out to have them inferred."
        )
    return np.nan_to_num(table[names].to_numpy(float) - usual, posinf=0.0, neginf=0.0)


def _signals(fit: Fit, infer_covariates: bool) -> Members:
    """What all units load on and is not known in the new counts, in the form of one more cluster."""
    weights, values = shared_terms(fit)
    n_signals = 0 if fit.background is None else fit.background.sizes["signal"]
    loadings, paths = weights[:, :n_signals], values[:n_signals]
    if infer_covariates and len(values) > n_signals:
        courses, mixing = np.linalg.qr(values[n_signals:].T)
        directions, sizes, rotation = np.linalg.svd(weights[:, n_signals:] @ mixing.T, full_matrices=False)
        scale = np.sqrt(values.shape[1])
        loadings = np.hstack([loadings, (directions * sizes / scale)[:, :_MOST_UNKNOWN]])
        paths = np.vstack([paths, scale * rotation[:_MOST_UNKNOWN] @ courses.T])
    return Members(-1, np.arange(len(weights)), loadings, paths)


def _known_log_rates(fit: Fit, observations: Observations, covariates: np.ndarray | None) -> np.ndarray:
    known = np.zeros_like(observations.counts) + fit.units["offset"].to_numpy(np.float32)[:, None]
    if fit.background is None:
        return known
    if covariates is not None:
        known += fit.background["covariate_weight"].values @ covariates.T
    if fit.background.attrs["trial_average"] and observations.timeline.n_segments >= TRIALS_TO_AVERAGE:
        known += mean_log_response(observations.counts, observations.timeline)
    return known


def _drift(fit: Fit, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The (wave, time) constant and cosines on which each unit has weights, and their (unit, wave) prior variances."""
    n_units, n_bins = observations.counts.shape
    constant, level = np.ones((1, n_bins)), np.full((n_units, 1), _LEVEL_VARIANCE)
    if fit.background is None or not (fitted := int(fit.background.attrs["drift_cosines"])):
        return constant, level
    from ...sampler.collapsed.background.terms import drift_spectrum  # only now, as Numba is slow to load

    # Drift is a random walk, so its variance grows with the time.
    longer = n_bins / fit.counts.sizes["time"]
    n_cosines = int(np.clip(round(fitted * longer), 1, _MOST_COSINES))
    found = (fit.background["variance"] * fit.background["drift_share"]).values / drift_spectrum(fitted).sum()
    variance = longer * np.outer(found + np.median(found) + 1e-6, drift_spectrum(n_cosines))
    return np.vstack([constant, observations.timeline.drift_basis(n_cosines)]), np.hstack([level, variance])

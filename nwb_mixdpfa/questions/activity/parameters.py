"""A fit's parameters, handed back to the sampler's smoother."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...core.caches import ensure_cache_folder
from ...core.result import Fit
from ...core.timeline import TRIALS_TO_AVERAGE
from ...fitting.job import observations_of
from ...sampler.cores import using
from ...sampler.interface import Dynamics, Observations
from ...sampler.trial_average import mean_log_response
from .members import clusters_of, shared_terms

if TYPE_CHECKING:
    from ...sampler.collapsed.following import Follower

_MOST_COSINES = 48  # of drift in a recording longer than the fitted one; each costs as much as a factor on all units
_MOST_UNKNOWN = 8  # directions in which covariates that were not given are inferred
_FIRST_AR = 0.9  # from which dynamics that were not stored are sought


def dynamics_of(fit: Fit) -> list[Dynamics]:
    """Of each cluster. For a fit that has none stored, the sampler finds them again from the fit's counts."""
    clusters = clusters_of(fit)
    if "baseline_ar" in fit.clusters:
        variance, ar = (
            np.column_stack([fit.clusters[f"baseline_{name}"], fit.clusters[f"factor_{name}"]])
            for name in Dynamics._fields
        )
        return [Dynamics(variance[k, : len(own.paths)], ar[k, : len(own.paths)]) for k, own in enumerate(clusters)]
    guesses = [Dynamics(own.paths.var(axis=1) + 1e-3, np.full(len(own.paths), _FIRST_AR)) for own in clusters]
    with using(None):
        return follow(fit, fit.counts, guesses, shared_terms(fit)[1][_n_signals(fit) :].T).likely_dynamics()


def follow(fit: Fit, counts: xr.DataArray, dynamics: list[Dynamics], covariates: np.ndarray | None) -> "Follower":
    """The fit's clusters in counts of its units. (time, covariate) values are less their means in the fit."""
    ensure_cache_folder()
    from ...sampler.collapsed.following import Follower, Held, Terms  # only now, as Numba is slow to load

    observations = observations_of(counts)
    terms = Terms(
        offsets=fit.units["offset"].to_numpy(float),
        dispersion=fit.units["dispersion"].to_numpy(float),
        known=_known_log_rates(fit, observations, covariates),
        coupling=coupling_of(fit, infer_covariates=covariates is None),
        drift_variance=_drift_variance(fit, counts.sizes["time"]),
    )
    held = [Held(own.rows, own.loadings, prior) for own, prior in zip(clusters_of(fit), dynamics, strict=True)]
    return Follower(observations, held, terms)


def _n_signals(fit: Fit) -> int:
    return 0 if fit.background is None else fit.background.sizes["signal"]


def coupling_of(fit: Fit, infer_covariates: bool) -> np.ndarray:
    """(unit, signal) on all whose time course is not known in the new counts, the fit's signals first."""
    (weights, values), n_signals = shared_terms(fit), _n_signals(fit)
    if not infer_covariates or len(values) == n_signals:
        return weights[:, :n_signals]
    mixing = np.linalg.qr(values[n_signals:].T)[1]
    directions, sizes, _ = np.linalg.svd(weights[:, n_signals:] @ mixing.T, full_matrices=False)
    return np.hstack([weights[:, :n_signals], (directions * sizes / np.sqrt(values.shape[1]))[:, :_MOST_UNKNOWN]])


def _known_log_rates(fit: Fit, observations: Observations, covariates: np.ndarray | None) -> np.ndarray:
    known = np.zeros_like(observations.counts)
    if fit.background is None:
        return known
    if covariates is not None:
        known += fit.background["covariate_weight"].values @ covariates.T
    if fit.background.attrs["trial_average"] and observations.timeline.n_segments >= TRIALS_TO_AVERAGE:
        known += mean_log_response(observations.counts, observations.timeline)
    return known


def _drift_variance(fit: Fit, n_bins: int) -> np.ndarray:
    """(unit, cosine) the prior of each unit's drift. Drift is a random walk, so its variance grows with the time."""
    from ...sampler.collapsed.background.terms import drift_spectrum

    if fit.background is None or not (fitted := int(fit.background.attrs["drift_cosines"])):
        return np.empty((len(fit.units), 0))
    longer = n_bins / fit.counts.sizes["time"]
    n_cosines = int(np.clip(round(fitted * longer), 1, _MOST_COSINES))
    found = (fit.background["variance"] * fit.background["drift_share"]).values / drift_spectrum(fitted).sum()
    return longer * np.outer(found + np.median(found) + 1e-6, drift_spectrum(n_cosines))

"""``Fit.background``: the terms that are no population, and how each unit's variance divides."""

import numpy as np
import xarray as xr

from ..core.counts import on_bins
from ..sampler.interface import BackgroundPosterior, Description
from .job import Job


def background_of(job: Job, description: Description) -> BackgroundPosterior:
    """The description's background, which is empty for a method that has none."""
    n_units, n_bins = job.counts.shape
    nothing, zeros = np.empty((n_units, 0)), np.zeros(n_units)
    return description.background or BackgroundPosterior(np.empty((n_bins, 0)), nothing, nothing, 0, zeros, zeros)


def own_baselines(description: Description, background: BackgroundPosterior, labels: np.ndarray) -> np.ndarray:
    """(cluster, time) each baseline without the shared signals."""
    return np.array(
        [
            cluster.baseline - background.signals @ background.coupling[labels == label].mean(axis=0)
            for label, cluster in enumerate(description.clusters)
        ]
    )


def label_background(job: Job, description: Description, labels: np.ndarray) -> xr.Dataset:
    """The background as a ``Fit`` holds it."""
    background, counts, table = background_of(job, description), job.counts, job.covariates.table
    own = np.empty(len(labels))
    for label, baseline in enumerate(own_baselines(description, background, labels)):
        cluster = description.clusters[label]
        scaled = np.reshape(cluster.baseline_loadings, (-1, 1)) * baseline
        own[labels == label] = (scaled + cluster.loadings @ cluster.factors.T).var(axis=1)
    clustered = np.bincount(labels)[labels] > 1
    variances = {
        "population": own * clustered,
        "private": own * ~clustered,
        "signal": (background.coupling**2).sum(axis=1),
        "drift": background.drift_variance,
        "covariate": background.covariate_variance,
    }
    total = np.sum(list(variances.values()), axis=0)
    values = table.to_numpy(float)
    attrs: dict = {"drift_cosines": int(background.drift_cosines), "trial_average": job.covariates.trial_average}
    if description.artefacts is not None:
        attrs["artefact_bins"] = np.flatnonzero(description.artefacts).tolist()
    result = xr.Dataset(
        {
            "signals": (("time", "signal"), background.signals),
            "coupling": (("unit", "signal"), background.coupling),
            "covariates": (("time", "covariate"), values),
            "covariate_weight": (("unit", "covariate"), background.covariate_weights / values.std(axis=0)),
            "variance": ("unit", total),
            **{f"{term}_share": ("unit", part / np.maximum(total, 1e-300)) for term, part in variances.items()},
        },
        coords={
            "unit": counts["unit"].values,
            "signal": np.arange(background.signals.shape[1]),
            "covariate": np.array(table.columns, dtype=str),
        },
        attrs=attrs,
    )
    return on_bins(result, counts)

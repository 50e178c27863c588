"""A fitted background in the form that a fit reports."""

import numpy as np

from ...interface import BackgroundPosterior
from .estimate import Estimate


def describe_background(estimate: Estimate) -> BackgroundPosterior:
    """Signals have no fixed rotation, so they are given as uncorrelated, with the mean coupling positive."""
    background, known = estimate.background, estimate.known
    design = known.design(background)
    paths, scales, rotation = np.linalg.svd(background.signals.T, full_matrices=False)
    coupling = background.coupling @ rotation.T * scales / np.sqrt(len(paths))
    rotation = np.linalg.eigh(coupling.T @ coupling)[1][:, ::-1]
    rotation = rotation * np.where(coupling.sum(axis=0) @ rotation < 0, -1.0, 1.0)

    def log_rates(columns: slice) -> np.ndarray:
        return background.weights[:, columns] @ design[columns]

    given = log_rates(background.covariate_columns) + (0.0 if known.fixed is None else known.fixed)
    return BackgroundPosterior(
        signals=paths @ rotation * np.sqrt(len(paths)),
        coupling=coupling @ rotation,
        covariate_weights=background.weights[:, background.covariate_columns],
        drift_cosines=background.n_cosines,
        drift_variance=log_rates(background.drift_columns).var(axis=1),
        covariate_variance=given.var(axis=1),
    )

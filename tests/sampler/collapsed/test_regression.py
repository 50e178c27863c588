"""The regression on the background against a dense twin."""

import numpy as np
import pytest
from scipy import linalg
from scipy.special import expit

from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.collapsed.background.linearised import Block, Linearised
from nwb_mixdpfa.sampler.collapsed.background.regression import Regression
from nwb_mixdpfa.sampler.collapsed.folding import fold_observations
from nwb_mixdpfa.sampler.interface import Observations


def test_the_weights_are_those_of_the_dense_gaussian_model():
    rng, n, n_bins, m = np.random.default_rng(0), 6, 40, 3
    restarts = np.isin(np.arange(n_bins), [0, 17])
    data = fold_observations(Observations(np.ones((n, n_bins), np.float32), Timeline(restarts)), False)
    blocks = [
        Block(np.array(members), rng.normal(size=(len(members), d)), rng.normal(1, 1, d), None)
        for members, d in (([0, 2, 5], 2), ([1, 4], 1), ([3], 1))
    ]
    slope, curvature = rng.normal(size=(n, n_bins)), rng.gamma(2, 1, (n, n_bins))
    design, present = rng.normal(size=(m, n_bins)), rng.normal(size=(n, m))
    mean, variance = rng.normal(size=m), rng.gamma(2, 0.1, (n, m))
    ours = Regression(data, Linearised(blocks, slope, curvature), design, present).solve(mean, variance)

    # The unknowns are the weights, then the offsets, then each trajectory's answer in the span of the regressors.
    time, segment = np.arange(n_bins), np.cumsum(restarts)
    columns, priors = [np.kron(np.eye(n), design.T), np.kron(np.eye(n), np.ones((n_bins, 1)))], []
    for block in blocks:
        for loadings, a in zip(block.loadings.T, expit(block.log_timescale), strict=True):
            columns.append(np.kron(np.bincount(block.members, loadings, n)[:, None], design.T))
            covariance = (segment[:, None] == segment) * a ** np.abs(time[:, None] - time)
            priors.append(design @ np.linalg.solve(covariance, design.T))
    whole = np.hstack(columns)
    joint = whole.T * curvature.ravel() @ whole + linalg.block_diag(np.zeros((n * m + n, n * m + n)), *priors)
    marginal = np.linalg.inv(np.linalg.inv(joint)[: n * m, : n * m])
    linear = (slope @ design.T).ravel() + marginal @ present.ravel() + (mean / variance).ravel()
    posterior = np.linalg.inv(marginal + np.diag(1 / variance.ravel()))
    volume = (np.linalg.slogdet(posterior)[1] - np.log(variance).sum()) / 2

    np.testing.assert_allclose(ours.mean.ravel(), posterior @ linear, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(ours.variance.ravel(), posterior.diagonal(), rtol=1e-4)
    assert ours.volume == pytest.approx(volume, abs=1e-3)
    assert ours.evidence == pytest.approx(volume + (linear @ posterior @ linear - (mean**2 / variance).sum()) / 2, 1e-4)

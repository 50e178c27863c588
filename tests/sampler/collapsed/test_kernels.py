"""The collapsed method's kernels against dense, double-precision twins."""

import numba
import numpy as np
import pytest
from scipy import linalg, stats

from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.collapsed.folding import fold, fold_observations, unfold
from nwb_mixdpfa.sampler.collapsed.kernels import dense, lanes, products, sites, smoother
from nwb_mixdpfa.sampler.collapsed.kernels.addresses import prepare
from nwb_mixdpfa.sampler.collapsed.kernels.laplace import Parameters
from nwb_mixdpfa.sampler.collapsed.kernels.rates import predict
from nwb_mixdpfa.sampler.interface import Observations

N_UNITS, N_BINS = 7, 117  # neither fills its blocks or lanes
RESTARTS = np.isin(np.arange(N_BINS), [0, 15, 40, 41])  # bin 15 starts a lane


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def counts(rng):
    counts = rng.poisson(np.geomspace(0.2, 40, N_UNITS)[:, None] * rng.gamma(8, 1 / 8, (N_UNITS, N_BINS))).astype(float)
    counts[rng.random(counts.shape) < 0.1] = np.nan
    return counts


@pytest.fixture
def data(counts, rng):
    data = fold_observations(Observations(counts.astype(np.float32), Timeline(RESTARTS)), True)
    return data._replace(background=fold(rng.normal(0, 0.2, (N_UNITS, N_BINS))))


def pack(vectors, matrices):
    """(time, d) and (time, d, d) as the kernels' rows, with their spare last row."""
    lower = np.tril_indices(vectors.shape[1])
    folded = fold(np.hstack([vectors, matrices[:, lower[0], lower[1]]]).T).swapaxes(0, 1)
    return np.ascontiguousarray(np.concatenate([folded, 0 * folded[:1]]))


def gaussians(rng, d):
    roots = rng.normal(0, 0.4 / d**0.5, (N_BINS, d, d))
    return rng.normal(0, 0.5, (N_BINS, d)), roots @ roots.swapaxes(1, 2)


@numba.njit
def elementwise(x):
    exp, log1p = np.empty_like(x), np.empty_like(x)
    for row in range(len(x)):
        lanes.rows(exp)[row] = lanes.exp(lanes.rows(x)[row])
        lanes.rows(log1p)[row] = lanes.log1p(lanes.rows(exp)[row])
    return exp, log1p


def test_exp_and_log1p_are_accurate_to_single_precision():
    x = np.linspace(-40, 40, 8000, dtype=np.float32).reshape(-1, 8)
    exp, log1p = elementwise(x)
    np.testing.assert_allclose(exp, np.exp(x.astype(float)), rtol=5e-6)
    np.testing.assert_allclose(log1p, np.log1p(exp.astype(float)), rtol=2e-6)


def test_small_systems(rng):
    @numba.njit
    def run(matrix, vector):
        log_determinant = dense.factorise(matrix)
        return log_determinant, dense.solve(matrix, vector), vector, dense.inverse_diagonal(matrix, 3, vector.copy())

    matrix, vector = np.cov(rng.normal(size=(11, 30))), rng.normal(size=11)
    inverse = np.linalg.inv(matrix)
    twin = np.linalg.slogdet(matrix)[1], vector @ inverse @ vector, inverse @ vector, inverse[3, 3]
    for ours, expected in zip(run(matrix.copy(), vector.copy()), twin, strict=True):
        np.testing.assert_allclose(ours, expected)


@numba.njit
def smoothed(slopes, links, information):
    paths, gradient = smoother.new_paths(len(slopes), len(information) - 1), np.empty(len(slopes))
    for index in range(information.size // 8):
        lanes.rows(paths.information)[index] = lanes.rows(information)[index]
    return smoother.smooth(slopes, links, paths, gradient), paths.moments, gradient


def dense_smoother(slopes, linear, quadratic):
    time, segment, d = np.arange(N_BINS), np.cumsum(RESTARTS), len(slopes)
    lags, same = np.abs(time[:, None] - time), segment[:, None] == segment
    prior = sum(np.kron(same * a**lags, np.diag(np.arange(d) == k)) for k, a in enumerate(slopes))
    covariance = np.linalg.inv(np.linalg.inv(prior) + linalg.block_diag(*quadratic))
    mean = covariance @ linear.ravel()
    value = (mean @ linear.ravel() + np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(prior)[1]) / 2
    return value, mean.reshape(-1, d), covariance.reshape(N_BINS, d, N_BINS, d)[time, :, time]


@pytest.mark.parametrize(("slopes", "strength"), [([0.9], 5), ([0.995, 0.5], 0.2), ([0.2, 0.97, 0.8, 0.9, 0.6], 10)])
def test_the_smoother_gives_the_dense_posterior_across_lanes_and_restarts(slopes, strength, data, rng):
    slopes, (linear, quadratic) = np.array(slopes), gaussians(rng, len(slopes))
    quadratic *= strength
    prepare(len(slopes))
    value, moments, gradient = smoothed(slopes, data.links, pack(linear, quadratic))
    expected, mean, covariance = dense_smoother(slopes, linear, quadratic)
    assert value == pytest.approx(expected, abs=0.02)
    ours, twin = (unfold(rows[:-1].swapaxes(0, 1), N_BINS) for rows in (moments, pack(mean, covariance)))
    np.testing.assert_allclose(ours, twin, atol=3e-3)
    nudged = [dense_smoother(slopes + 1e-7 * row, linear, quadratic)[0] for row in np.eye(len(slopes))]
    np.testing.assert_allclose(gradient, (np.array(nudged) - expected) / 1e-7, rtol=0.03, atol=0.1)


@numba.njit
def passes(weights, own_sites, moments, blocked):
    n, d = len(weights), weights.shape[1] - 1
    projected, information = np.empty_like(own_sites), np.zeros_like(moments)
    shape, slope, curvature = np.empty(d), np.empty((n, d + 1)), np.empty((n, d + 1, d + 1))
    if blocked:
        products.project_all(weights, moments, projected)
        products.add_all(weights, own_sites, information)
        products.regress_all(weights, own_sites, moments, slope, curvature)
    for i in range(0 if blocked else n):
        sites.project(shape, weights[i], moments, projected[i])
        sites.add_sites(shape, weights[i], own_sites[i], 1.0, information)
        sites.regress(shape, weights[i], own_sites[i], moments, slope[i], curvature[i])
    return projected, information, slope, curvature


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("d", [1, 5])
def test_passes_over_units_are_the_plain_sums(d, blocked, data, rng):
    prepare(d)
    weights, (mean, covariance) = rng.normal(size=(N_UNITS, d + 1)), gaussians(rng, d)
    projected, information, slope, curvature = passes(weights, data.own_sites, pack(mean, covariance), blocked)

    e, w = unfold(np.moveaxis(data.own_sites, 2, 0), N_BINS).astype(float)
    design, c = np.column_stack([np.ones(N_BINS), mean]), weights[:, 1:]
    twin = [weights @ design.T, np.einsum("ik,tkm,im->it", c, covariance, c)]
    np.testing.assert_allclose(unfold(np.moveaxis(projected, 2, 0), N_BINS), twin, atol=1e-5)
    twin = pack((e - w * weights[:, :1]).T @ c, np.einsum("it,ik,im->tkm", w, c, c))
    np.testing.assert_allclose(information, twin, atol=1e-4)
    np.testing.assert_allclose(curvature, np.einsum("it,tk,tm->ikm", w, design, design), rtol=1e-4, atol=1e-4)
    twin = (e - w * (weights @ design.T)) @ design
    twin[:, 1:] -= np.einsum("it,tkm,im->ik", w, covariance, c)
    np.testing.assert_allclose(slope, twin, rtol=1e-4, atol=1e-3)


@numba.njit
def linearised(data, unit, log_dispersion, offset, moments):
    return sites.linearise(data, unit, log_dispersion, offset, moments, np.empty_like(moments)), moments


@pytest.mark.parametrize("log_dispersion", [-17.5, -2.06, 0.5])
@pytest.mark.parametrize("unit", [0, 3, 6])
def test_sites_match_scipys_negative_binomial(unit, log_dispersion, counts, data, rng):
    seen, y = ~np.isnan(counts[unit]), np.nan_to_num(counts[unit])
    shift = unfold(data.background[unit], N_BINS)
    eta, variance = np.log(y + 0.5) - shift + rng.normal(0, 0.05, N_BINS), rng.uniform(0.001, 0.05, N_BINS)
    nodes, masses = np.polynomial.hermite_e.hermegauss(20)

    def expected(move=0.0, log_dispersion=log_dispersion):
        rate, size = np.exp(eta + shift + move + np.sqrt(variance) * nodes[:, None]), np.exp(-log_dispersion)
        law = stats.poisson(rate) if size > 1e6 else stats.nbinom(size, size / (size + rate))
        return seen * (masses @ law.logpmf(y)) / masses.sum()

    (constant, dispersion_slope, *_), folded = linearised(
        data, unit, log_dispersion, 0.3, np.stack([fold(eta), fold(variance)], axis=1)
    )
    e, w = unfold(folded.swapaxes(0, 1), N_BINS).astype(float)
    slope, curvature = (
        (expected(1e-3) - expected(-1e-3)) / 2e-3,
        (2 * expected() - expected(1e-3) - expected(-1e-3)) / 1e-6,
    )
    np.testing.assert_allclose(e - w * eta, slope, atol=2e-3)
    np.testing.assert_allclose(
        w, np.maximum(curvature, np.maximum(-0.3 * slope, 0.5 * slope - 2)), rtol=2e-3, atol=1e-4
    )
    log_sites = (e - w * 0.3) * (eta - 0.3) - w * ((eta - 0.3) ** 2 + variance) / 2
    assert constant + log_sites.sum() == pytest.approx(expected().sum(), abs=0.02)
    nudged = expected(log_dispersion=log_dispersion + 1e-4).sum()
    assert dispersion_slope == pytest.approx((nudged - expected().sum()) / 1e-4, abs=0.02)


def test_predicted_counts_are_log_normal_means(data, rng):
    prepare(2)
    (mean, covariance), weights, members = gaussians(rng, 2), rng.normal(0, 0.5, (2, 3)), np.array([4, 6])
    parameters = Parameters(weights, np.zeros(2), np.zeros(2), np.ones(2))
    centre = weights[:, :1] + weights[:, 1:] @ mean.T + unfold(data.background[members], N_BINS)
    sd = np.sqrt(np.einsum("ik,tkm,im->it", weights[:, 1:], covariance, weights[:, 1:]))
    ours = unfold(predict(data, members, parameters, pack(mean, covariance)), N_BINS)
    np.testing.assert_allclose(ours, stats.lognorm.mean(sd, scale=np.exp(centre)), rtol=1e-5)

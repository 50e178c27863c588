"""The Laplace integral, its Newton step and the search for a further factor, against dense NumPy twins."""

import copy
import math

import numba
import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.collapsed.folding import fold, fold_observations
from nwb_mixdpfa.sampler.collapsed.kernels import laplace, residual
from nwb_mixdpfa.sampler.collapsed.kernels.addresses import prepare
from nwb_mixdpfa.sampler.collapsed.kernels.lanes import WIDTH
from nwb_mixdpfa.sampler.collapsed.kernels.laplace import Parameters, Slopes, Step
from nwb_mixdpfa.sampler.interface import Observations

N_UNITS, N_BINS = 7, 1197  # three segments, and the last lane is not full


@pytest.fixture(autouse=True)
def routines():
    prepare(5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def folded(overdispersed=True):
    counts = np.ones((N_UNITS, N_BINS), np.float32)
    return fold_observations(Observations(counts, Timeline(np.arange(N_BINS) % 399 == 0)), overdispersed)


def some_parameters(rng, d):
    weights = rng.normal(0, 0.5, (N_UNITS, d + 1))
    weights[:, 1] = 0.4
    log_timescale = np.array([2.0, -0.5, 6.5, 1.0])[:d]  # among them nearly white noise and nearly a constant
    return Parameters(weights, rng.normal(-2, 0.5, N_UNITS), log_timescale, np.array([16.0, 0.3, 0.2, 0.4])[:d])


def own_columns(d):
    """The offset and the loadings. The baseline's scale is no unit's own."""
    return np.delete(np.arange(d + 1), 1)


@numba.njit
def dispersion_laplace(log_dispersion, slope, information):
    return laplace.dispersion_laplace(log_dispersion, slope, information)


def dispersion_twin(log_dispersion, slope, information):
    def log_prior(step):
        return stats.chi2.logpdf(np.exp(log_dispersion + step), 1) + log_dispersion + step

    def loss(step):
        return -(slope * np.expm1(step) - information * np.expm1(step) ** 2 / 2 + log_prior(step))

    limits = max(np.log(0.2), -14 - log_dispersion), min(np.log(10), 4 - log_dispersion)
    step = optimize.minimize_scalar(loss, bounds=limits, method="bounded", options={"xatol": 1e-9}).x
    gain = (loss(-1e-5) - loss(1e-5)) / 2e-5 * step / 2
    return log_prior(0) + np.log(2 * np.pi / (information + 0.5)) / 2, gain, step


@pytest.mark.parametrize(
    "case", [(-2, 3, 20), (-2, -3, 20), (0, -0.4, 0), (-2, 900, 5), (-2, -90, 5), (-13.5, -90, 5), (3.5, 900, 5)]
)
def test_the_dispersion_steps_to_its_mode_within_limits(case):
    np.testing.assert_allclose(dispersion_laplace(*map(float, case)), dispersion_twin(*case), rtol=1e-5, atol=1e-6)


def spectra(data, log_timescale):
    """(frequency, trajectory). In place of frequency zero, a segment's length times the variance of its mean."""
    a, bins = 1 / (1 + np.exp(-log_timescale)), np.arange(round(data.segment_length))
    omega = np.arccos(1 - data.frequencies[0].astype(float))
    power = (1 - a**2) / np.abs(1 - a * np.exp(1j * omega[:, None])) ** 2
    power[0] = [linalg.toeplitz(each**bins).sum() / len(bins) for each in a]
    return power


def fisher_twin(data, parameters, slopes):
    """Whittle's information along the gauge, each trajectory's worth, and how closely the data fix it."""
    loadings, d, weight = parameters.weights[:, 1:], len(parameters.spread), data.frequencies[1].astype(float)
    per_bin = loadings.T @ (slopes.curvature[:, :1, 0] * loadings) / data.n_bins

    def covariance(move):
        """At each frequency, of the trajectories as the counts show them, after a move along the gauge."""
        mixing = move[: d * d].reshape(d, d).copy()
        mixing[:, 0] = move[d * d] * np.eye(d)[0]
        mixing += np.eye(d)
        power = spectra(data, parameters.log_timescale + move[d * d + 1 :])
        return np.einsum("kj,fj,mj->fkm", mixing, power, mixing) + np.linalg.inv(per_bin)

    moves = 1e-5 * np.eye(d * d + 1 + d)
    precision = np.linalg.inv(covariance(0 * moves[0]))
    changes = np.array([precision @ (covariance(move) - covariance(-move)) / 2e-5 for move in moves])
    fisher = np.einsum("f,afkm,bfmk->ab", weight, changes, changes) / 2
    fisher[: d * d : d, : d * d : d] = data.n_bins * precision[0]  # shifts change the mean, not the covariance

    power = spectra(data, parameters.log_timescale)
    left = np.array([np.linalg.inv(per_bin + np.diag(1 / row)).diagonal() for row in power])
    odds, known = power / left - 1, 1 - left / power
    rigid = 2 * np.average(known, axis=0, weights=weight[:, None] * power * known) - 1
    return fisher, weight @ (odds - np.log1p(odds)) / 2, rigid.clip(min=0)


def log_prior_twin(parameters):
    """Of everything but dispersion, with spreads, scale and timescales on the log scale."""
    weights, _, log_timescale, spread = parameters
    p, scale = len(spread) - 1, weights[0, 1]
    return (
        stats.norm.logpdf(weights[:, own_columns(p + 1)], 0, np.sqrt(spread)).sum()
        + np.log(stats.invgamma.pdf(spread[1:], laplace.SPREAD_SHAPE, scale=laplace.SPREAD_SCALE) * spread[1:]).sum()
        + np.log(stats.expon.pdf(scale, scale=laplace.BASELINE_MEAN_SCALE) * scale)
        + stats.norm.logpdf(log_timescale, laplace.LOG_TIMESCALE_MEAN, laplace.LOG_TIMESCALE_VARIANCE**0.5).sum()
        - np.exp(2 * (log_timescale - laplace.LOG_TIMESCALE_WALL)).sum()
        + np.log(2**p * math.factorial(p))
    )


def integrate_twin(data, parameters, slopes):
    weights, log_dispersion, log_timescale, spread = parameters
    n, d = len(weights), len(spread)
    own, scalings, shape = own_columns(d), np.arange(1, d) * (d + 1), laplace.SPREAD_SHAPE + n / 2
    prior = np.diag(np.tile(1 / spread, n))
    hessian = linalg.block_diag(*slopes.curvature[:, own][:, :, own]) + prior  # D
    gauge = np.kron(weights[:, 1:], np.eye(d))  # G
    gradient = (slopes.weights[:, own] - weights[:, own] / spread).ravel()
    held = gauge.T @ hessian @ gauge
    outside = (np.linalg.inv(hessian) - gauge @ np.linalg.solve(held, gauge.T)) @ gradient

    fisher, worth, rigid = fisher_twin(data, parameters, slopes)
    squares = (weights[:, 2:] ** 2).sum(axis=0)
    variance = np.linalg.inv(hessian).diagonal().reshape(n, d).sum(axis=0)[1:]
    new_spread = (laplace.SPREAD_SCALE + (squares + variance) / 2) / shape
    timescale, wall = np.exp(log_timescale), np.exp(2 * (log_timescale - laplace.LOG_TIMESCALE_WALL))
    dynamics = slopes.dynamics * timescale / (1 + timescale) ** 2
    outward = dynamics * np.where(timescale < 1, timescale - 1, timescale / (timescale + data.segment_length))
    slope = np.r_[
        gauge.T @ gradient,
        slopes.weights[:, 1] @ weights[:, 1] + 1 - weights[0, 1] / laplace.BASELINE_MEAN_SCALE,
        dynamics - (log_timescale - laplace.LOG_TIMESCALE_MEAN) / laplace.LOG_TIMESCALE_VARIANCE - 2 * wall,
    ]
    slope[scalings] += squares / spread[1:] - squares / new_spread + rigid[1:] * (n - variance / new_spread)
    of_timescales = np.diag(1 / laplace.LOG_TIMESCALE_VARIANCE + 4 * wall + outward.clip(min=0))
    fisher += linalg.block_diag(gauge.T @ prior @ gauge, 2.0, of_timescales)  # M
    fisher[scalings, scalings] += 2 - rigid[1:] * squares / spread[1:]
    along = np.linalg.solve(fisher, slope)

    n_integrated = n * d + (d - 1) + 1 + d
    log_determinant = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(held)[1] + np.linalg.slogdet(fisher)[1]
    log_volume = (n_integrated * np.log(2 * np.pi) - log_determinant - (d - 1) * np.log(shape)) / 2
    phi = np.array([dispersion_twin(*case) for case in zip(log_dispersion, *slopes.dispersion.T[:2], strict=True)])
    phi *= data.overdispersed
    step = Step(
        outside.reshape(n, d), along, phi[:, 2], np.r_[spread[0], new_spread], np.linalg.cholesky(fisher), worth
    )
    value = log_prior_twin(parameters) + log_volume + phi[:, 0].sum()
    return value, (gradient @ outside + slope @ along) / 2 + phi[:, 1].sum(), step


@numba.njit
def integrate(data, parameters, slopes):
    value, gain, step = laplace.integrate(data, parameters, slopes)
    return value, gain, step


@pytest.mark.parametrize("overdispersed", [True, False])
@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_integral_and_its_step_are_the_dense_ones(d, overdispersed, rng):
    data, parameters = folded(overdispersed), some_parameters(rng, d)
    design = np.column_stack([np.ones(N_BINS), rng.normal(0.1, 0.8, (N_BINS, d))])
    curvature = np.einsum("it,tk,tm->ikm", rng.gamma(2, 0.5, (N_UNITS, N_BINS)), design, design).copy()
    dispersion = np.column_stack([rng.normal(0, 3, N_UNITS), rng.uniform(5, 30, N_UNITS), np.zeros(N_UNITS)])
    dynamics = np.array([30.0, -20.0, 900.0, -30.0])[:d]
    slopes = Slopes(rng.normal(0, 10, (N_UNITS, d + 1)), curvature, dispersion, dynamics)

    value, gain, step = integrate(data, parameters, slopes)
    expected_value, expected_gain, expected = integrate_twin(data, parameters, slopes)
    assert value == pytest.approx(expected_value, abs=0.01)
    assert gain == pytest.approx(expected_gain, rel=2e-3)
    for name, ours in step._replace(factor=np.tril(step.factor))._asdict().items():
        twin = getattr(expected, name)
        np.testing.assert_allclose(ours, twin, rtol=5e-3, atol=1e-3 * np.abs(twin).max(), err_msg=name)


@numba.njit
def advance(parameters, step, damping, anchor, last):
    laplace.advance(parameters, step, damping, anchor, last)


def advance_twin(parameters, step, damping, last):
    """The new parameters, the anchor and the move along the gauge."""
    n, d = step.units.shape
    anchor = parameters.weights.copy()
    anchor[:, own_columns(d)] += damping * step.units / np.abs(step.units).max(axis=1, keepdims=True).clip(min=1)
    metric = step.factor @ step.factor.T
    undone = max(-(last @ metric @ step.gauge) / (last @ metric @ last), 0) if last.any() else 0
    move = step.gauge + last * undone**2 / (1 + undone)

    size = np.sqrt((anchor[:, 1:] ** 2).mean(axis=0))
    reach = np.r_[np.outer(1 / size, np.r_[1, 0.7 * size[1:]]).ravel(), 0.7, np.full(d, 1.4)]
    move *= damping / max(1, np.abs(move / reach).max())
    generator = np.zeros((d + 1, d + 1))
    generator[1:, own_columns(d)], generator[1, 1] = move[: d * d].reshape(d, d), move[d * d]
    weights = anchor @ sum(np.linalg.matrix_power(generator, order) / math.factorial(order) for order in range(4))
    weights[:, 1] = (anchor @ linalg.expm(generator))[:, 1]

    growth = (weights[:, 2:] ** 2 - anchor[:, 2:] ** 2).sum(axis=0) / (2 * laplace.SPREAD_SHAPE + n)
    moved = Parameters(
        weights,
        parameters.log_dispersion + damping * step.dispersion,
        (parameters.log_timescale + move[d * d + 1 :]).clip(-7, laplace.LOG_TIMESCALE_WALL + 1.5),
        np.r_[parameters.spread[0], (step.spread[1:] + growth).clip(min=1e-4)],
    )
    return moved, anchor, move


@pytest.mark.parametrize("previous", [0.0, 1.0, -0.5], ids=["first", "onward", "back"])
@pytest.mark.parametrize("length", [0.05, 3.0], ids=["free", "limited"])
@pytest.mark.parametrize("d", [1, 4])
def test_a_step_follows_the_gauge_within_its_limits(d, length, previous, rng):
    parameters, size = some_parameters(rng, d), d * d + 1 + d
    factor = np.linalg.cholesky(np.cov(rng.normal(size=(size, 3 * size))))
    units, gauge, dispersion = (rng.normal(0, length, shape) for shape in ((N_UNITS, d), size, N_UNITS))
    step = Step(units, gauge, dispersion, 1.1 * parameters.spread, np.ascontiguousarray(factor), np.zeros(d))
    anchor, last = np.empty_like(parameters.weights), previous * gauge * rng.uniform(0.5, 1.5, size)

    moved, *rest = advance_twin(parameters, step, 0.8, last)
    advance(parameters, step, 0.8, anchor, last)
    for ours, twin in zip([*parameters, anchor, last], [*moved, *rest], strict=True):
        np.testing.assert_allclose(ours, twin, rtol=1e-6)


@numba.njit
def leading_factor(data, weights, moments, sites, grown):
    return residual.leading_factor(data, weights, moments, sites, grown)


def filtered(residuals, slope, spacing):
    """Each lane's stretch, filtered after a run-in on the end of the stretch before, and read at a spacing."""
    stretches = fold(residuals).swapaxes(1, 2).astype(float)
    n_steps, run_in = stretches.shape[2], residual._RUN_IN * spacing
    before = np.concatenate([0 * stretches[:, :1], stretches[:, :-1]], axis=1)[:, :, -run_in:]
    series = signal.lfilter([np.sqrt(1 - slope**2)], [1, -slope], np.concatenate([before, stretches], axis=2))
    read = np.minimum(np.arange(0, n_steps, spacing) + spacing, n_steps) - 1
    return series[:, :, run_in + read].reshape(len(residuals), -1)


def leading_factor_twin(residuals, curvature, log_dispersion):
    """The promise, the loadings and the filter's AR coefficient, from the leading eigenvector."""
    candidates = []
    for slope, spacing in residual._FILTERS:
        series = filtered(residuals / np.sqrt(curvature)[:, None], slope, spacing)
        values, vectors = np.linalg.eigh(series @ series.T / series.shape[1])
        excess, pooled = values[-1] - 1, (1 + slope**2) / (1 - slope**2)
        precision = curvature * pooled
        loadings = vectors[:, -1] * np.sqrt(excess * precision) / (precision + residual._LOADING_SHRINKAGE)
        candidates.append((N_BINS / pooled * (excess - np.log1p(excess)) / 2, loadings, slope))
    promise, loadings, slope = max(candidates, key=lambda candidate: candidate[0])
    share = max(1 - np.mean(np.exp(log_dispersion) * curvature), residual._LEAST_POISSON_SHARE)
    return promise / share**residual._DISPERSION_POWER, loadings, slope


@pytest.mark.parametrize(
    ("memory", "strength", "dispersion", "winner"),
    [(0.2, 0.8, 0.1, 0.3), (0.9, 0.3, 0.1, 0.8), (0.995, 0.15, 3.0, 0.95)],
)
def test_the_further_factor_is_the_leading_eigenvector_of_the_residuals(memory, strength, dispersion, winner, rng):
    hidden = stats.zscore(signal.lfilter([1], [1, -memory], rng.normal(size=N_BINS)))
    planted = strength * np.array([1.0, -0.8, 0.6, 1.2, -1.0, 0.1, 0.7])
    w = rng.uniform(0.5, 1.5, (N_UNITS, N_BINS)) * np.linspace(0.3, 2, N_UNITS)[:, None]
    residuals = w * np.outer(planted, hidden) + np.sqrt(w) * rng.normal(size=w.shape)
    weights, mean = some_parameters(rng, 2).weights, rng.normal(size=(2, N_BINS))
    sites = np.stack([fold(residuals + w * (weights[:, :1] + weights[:, 1:] @ mean)), fold(w)], axis=2)
    moments = np.zeros((sites.shape[1] + 1, 5, WIDTH), np.float32)
    moments[:-1, :2] = fold(mean).swapaxes(0, 1)
    grown = some_parameters(rng, 3)._replace(log_dispersion=np.full(N_UNITS, np.log(dispersion)))
    before = copy.deepcopy(grown)

    promise = leading_factor(folded(), weights, moments, sites, grown)
    expected, loadings, slope = leading_factor_twin(residuals, w.mean(axis=1), grown.log_dispersion)
    assert slope == winner
    assert promise == pytest.approx(expected, rel=2e-3)
    ours = grown.weights[:, -1]
    np.testing.assert_allclose(ours * np.sign(ours @ loadings), loadings, atol=0.01 * strength)
    assert abs(np.corrcoef(ours, planted)[0, 1]) > 0.9
    assert np.exp(grown.log_timescale[-1]) == pytest.approx(residual._TIMESCALE_STRETCH * slope / (1 - slope))
    assert grown.spread[-1] == pytest.approx(
        (2 * laplace.SPREAD_SCALE + ours @ ours) / (2 * laplace.SPREAD_SHAPE + N_UNITS)
    )
    np.testing.assert_array_equal(grown.weights[:, :-1], before.weights[:, :-1])

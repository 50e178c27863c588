"""Each kernel against a plain NumPy twin. Kernels that are whole Markov moves are also in ``test_joint``."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import gammaln

from nwb_mixdpfa.sampler.paper.kernels import (
    augmentation,
    autoregression,
    elementary,
    gamma_marginal,
    regression,
    ridges,
)
from nwb_mixdpfa.sampler.paper.kernels.ffbs import PathGaussian, sample_path
from nwb_mixdpfa.sampler.paper.kernels.polya_gamma import polya_gamma
from nwb_mixdpfa.sampler.paper.kernels.stream import gamma, normal, normals, uniform

N_BINS = 19  # no multiple of a vector's width
RESTARTS = np.isin(np.arange(N_BINS), [0, 7, 8])
MEMBERS = np.array([0, 2, 3])
PRIOR = np.array([0.1, 0.8, 3.0, 0.05])


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def random_dynamics(rng, size):
    return rng.uniform([-0.2, 0.5, 0.05], [0.2, 1.1, 0.3], (size, 3))


@pytest.fixture
def dynamics(rng):
    return random_dynamics(rng, 3)


@pytest.fixture
def paths(rng):
    return rng.normal(0, 0.5, (3, N_BINS))


@pytest.fixture
def coefficients(rng):
    return rng.normal(0, 0.7, (4, 5))  # the last two columns are spare


@pytest.fixture
def counts(rng):
    return np.where(rng.random((4, N_BINS)) < 0.15, np.nan, rng.poisson(2.0, (4, N_BINS))).astype(np.float32)


def log_rates(coefficients, paths):
    return coefficients[..., :1] + paths[0] + coefficients[..., 1 : len(paths)] @ paths[1:]


def design(paths):
    return np.vstack([np.ones(N_BINS), paths[1:]]).T


def log_path_prior(paths, dynamics):
    intercept, slope, variance = dynamics.T[:, :, None]
    mean = np.where(RESTARTS, 0.0, intercept + slope * np.roll(paths, 1, axis=1))
    return stats.norm.logpdf(paths, mean, np.where(RESTARTS, 1.0, np.sqrt(variance))).sum()


def dense(gaussian):
    """The precision matrix and the linear term, in the order of ``paths.ravel()``."""
    size = len(gaussian.linear)
    matrix = np.zeros((size, N_BINS, size, N_BINS))
    for i, j, t in np.ndindex(size, size, N_BINS):
        matrix[i, t, j, t] = gaussian.precision[max(i, j), min(i, j), t]
        if i == j and t > 0:
            matrix[i, t, i, t - 1] = matrix[i, t - 1, i, t] = -gaussian.coupling[i, t]
    return matrix.reshape(size * N_BINS, -1), gaussian.linear.ravel()


def random_gaussian(rng, size):
    gaussian = PathGaussian(*autoregression.information_form(random_dynamics(rng, size), RESTARTS))
    roots = rng.normal(size=(size, size, N_BINS))
    gaussian.precision[:] += np.einsum("ikt,jkt->ijt", roots, roots)
    gaussian.linear[:] += rng.normal(size=(size, N_BINS))
    return gaussian


def test_exp_and_log():
    x = np.linspace(-700, 700, 2001)
    np.testing.assert_allclose([elementary.exp(value) for value in x], np.exp(x), rtol=2e-13)
    positive = np.concatenate([np.exp(x), np.linspace(0.5, 2, 500)])
    np.testing.assert_allclose([elementary.log(value) for value in positive], np.log(positive), rtol=1e-13)
    close(np.log([elementary.exp(-1e9), elementary.exp(np.inf)]), [-700, 700])


def test_information_form_is_the_prior_over_paths(paths, dynamics):
    matrix, linear = dense(PathGaussian(*autoregression.information_form(dynamics, RESTARTS)))
    law = stats.multivariate_normal(np.linalg.solve(matrix, linear), np.linalg.inv(matrix))
    close(law.logpdf(paths.ravel()), log_path_prior(paths, dynamics))


def test_drawn_paths_follow_their_dynamics_and_innovations_undo_them(dynamics, stream):
    noise = normals(3 * N_BINS, stream.copy()).reshape(3, N_BINS)
    twin = noise.copy()
    for t in np.flatnonzero(~RESTARTS):
        twin[:, t] = dynamics[:, 0] + dynamics[:, 1] * twin[:, t - 1] + np.sqrt(dynamics[:, 2]) * noise[:, t]
    close(autoregression.draw_paths(dynamics, RESTARTS, stream), twin)
    close(autoregression.innovations(twin[1], *dynamics[1], RESTARTS), noise[1])


def test_explosive_paths_are_bounded(stream):
    paths = autoregression.draw_paths(np.array([[0.0, 3.0, 1.0]]), np.arange(1000) == 0, stream)
    assert np.abs(paths).max() == autoregression.PATH_LIMIT


def test_dynamics_are_drawn_from_the_papers_conditional(paths, stream):
    twin, drawn = stream.copy(), np.empty((3, 3))
    autoregression.draw_dynamics(paths, RESTARTS, PRIOR, stream, drawn)
    for path, row in zip(paths, drawn, strict=True):
        later = np.flatnonzero(~RESTARTS)
        x, y = np.column_stack([np.ones(len(later)), path[later - 1]]), path[later]
        precision = x.T @ x + np.eye(2)
        mean = np.linalg.solve(precision, x.T @ y + PRIOR[:2])
        squares = PRIOR[2] * PRIOR[3] + y @ y + PRIOR[:2] @ PRIOR[:2] - mean @ precision @ mean
        variance = squares / 2 / gamma((PRIOR[2] + len(y)) / 2, twin)
        noise = np.array([normal(twin), normal(twin)])[::-1]
        close(row, [*mean + np.sqrt(variance) * np.linalg.solve(np.linalg.cholesky(precision).T, noise), variance])


def test_centring_keeps_the_members_rates(paths, coefficients, rng):
    weights = rng.dirichlet(np.ones(N_BINS))
    before, outsider = log_rates(coefficients[MEMBERS], paths), coefficients[1].copy()
    autoregression.centre(paths, weights, MEMBERS, coefficients)
    close(paths @ weights, 0)
    close(log_rates(coefficients[MEMBERS], paths), before)
    close(coefficients[1], outsider)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6, 9])
def test_sampled_paths_have_the_dense_mean_and_covariance(size, rng):
    gaussian = random_gaussian(rng, size)
    matrix, linear = dense(gaussian)
    mean = sample_path(gaussian, np.zeros((size, N_BINS))).ravel()
    root = np.array([sample_path(gaussian, noise.reshape(size, -1)).ravel() - mean for noise in np.eye(len(mean))])
    close(mean, np.linalg.solve(matrix, linear))
    close(root.T @ root, np.linalg.inv(matrix))


@pytest.mark.parametrize("first", [0, 3])
def test_pinning_conditions_the_gaussian(first, paths, rng):
    gaussian = random_gaussian(rng, 3)
    matrix, linear = (part.copy() for part in dense(gaussian))
    free = np.tile((np.arange(N_BINS) - first) % 5 != 0, 3)
    twin = np.linalg.solve(matrix[free][:, free], linear[free] - matrix[free][:, ~free] @ paths.ravel()[~free])
    augmentation.pin(paths, first, 5, gaussian.coupling, gaussian.linear)
    close(sample_path(gaussian, np.zeros_like(paths)).ravel()[free], twin)


@pytest.fixture
def local_rates(rng):
    return rng.uniform(0.05, 3, (4, N_BINS)).astype(np.float32)


def test_pseudo_observations_are_algorithm_1s(counts, local_rates, coefficients, paths, stream):
    precision, linear, twin = np.zeros((3, 3, N_BINS)), np.zeros((3, N_BINS)), stream.copy()
    augmentation.add_pseudo_observations(
        counts, local_rates, 4.0, MEMBERS, coefficients, paths, stream, precision, linear
    )
    for unit in MEMBERS:
        r, seen, y = np.maximum(4.0 * local_rates[unit], 1).astype(float), ~np.isnan(counts[unit]), counts[unit]
        omega = polya_gamma(r + np.nan_to_num(y), log_rates(coefficients[unit], paths) - np.log(r), twin)
        kappa = (y - r) / 2 + omega * (np.log(r) - coefficients[unit, 0])
        loadings = np.array([1, *coefficients[unit, 1:3]])
        linear -= np.outer(loadings, np.where(seen, kappa, 0))
        precision -= np.tril(np.outer(loadings, loadings))[:, :, None] * (omega * seen)
    close(linear, 0, 1e-6)  # near a tilt of zero the draw magnifies rounding in the tilt
    close(precision, 0, 1e-6)


def test_log_ratios_are_algorithm_1s(counts, local_rates, coefficients, paths, rng):
    y, r = counts[MEMBERS].astype(float), np.maximum(4.0 * local_rates[MEMBERS], 1).astype(float)

    def poisson_over_negative_binomial(paths):
        rates = np.exp(log_rates(coefficients[MEMBERS], paths))
        return np.nansum(stats.poisson.logpmf(y, rates) - stats.nbinom.logpmf(y, r, r / (r + rates)), axis=0)

    proposal = paths + rng.normal(0, 0.3, paths.shape)
    ours = augmentation.log_ratios(counts, local_rates, 4.0, MEMBERS, coefficients, paths, proposal)
    close(ours, poisson_over_negative_binomial(proposal) - poisson_over_negative_binomial(paths))


def test_blocks_are_accepted_one_by_one_and_never_with_an_overflow(paths, stream):
    ratios, proposal, before = np.full(N_BINS, 50.0), paths + 1, paths.copy()
    ratios[4], proposal[2, 14] = -1e3, 1e4
    share = augmentation.accept_blocks(ratios, proposal, 2, 5, stream, paths)
    moved = np.isin(np.arange(N_BINS), [0, 1, 8, 9, 10, 11, 18])
    close(paths, np.where(moved, proposal, before))
    close(share, moved.mean())


def test_freedom_is_the_trace_of_a_random_walks_smoother(coefficients, dynamics):
    mean_counts, n = np.array([0.5, 1.0, 2.0, 3.0]), 400
    loadings = np.column_stack([np.ones(3), coefficients[MEMBERS, 1:3]])
    steps = np.diff(np.eye(n), axis=0)
    roughness = np.linalg.eigvalsh(steps.T @ steps)[:, None] / dynamics[:, 2]
    information = mean_counts[MEMBERS] @ loadings**2
    twin = (information / (information + roughness)).sum() / n
    close(augmentation.freedom(mean_counts, MEMBERS, coefficients, dynamics), twin, 0.01)


def log_posterior(counts, position, paths):
    eta = log_rates(position, paths)
    return np.nansum(counts * eta - np.exp(eta)) - position @ position / 2


def gradient(counts, position, paths):
    return np.nan_to_num(counts - np.exp(log_rates(position, paths))) @ design(paths) - position


def test_the_regressions_posterior(counts, coefficients, paths):
    slope, position = np.empty(3), coefficients[0, :3]
    value, rates = regression.log_posterior(counts[0], coefficients[0], paths, slope)
    close(regression.log_rates(coefficients[0], paths), log_rates(position, paths))
    close(value, log_posterior(counts[0], position, paths))
    close(slope, gradient(counts[0], position, paths))
    close(rates, np.exp(log_rates(position, paths)) * ~np.isnan(counts[0]))


def test_inverse_root(paths, rng):
    weights, z = rng.exponential(size=N_BINS), design(paths)
    close(regression.inverse_root(weights, paths), np.linalg.inv(np.linalg.cholesky(np.eye(3) + z.T * weights @ z)))


def test_hamiltonian_steps_are_leapfrogs_under_a_mass_matrix(counts, coefficients, paths, stream):
    y, z, outcomes = counts[0].astype(float), design(paths), set()
    mass = np.eye(3) + z.T * np.nan_to_num(y + 4 / N_BINS) @ z

    def energy(position, momentum):
        return momentum @ np.linalg.solve(mass, momentum) / 2 - log_posterior(y, position, paths)

    for _ in range(100):
        twin, position = stream.copy(), coefficients[0, :3].copy()
        step = 0.3 + 0.35 * uniform(twin)
        step *= 0.01 ** uniform(twin) if uniform(twin) < 0.05 else 1
        momentum = np.linalg.cholesky(mass) @ [normal(twin) for _ in range(3)]
        start, before = position, energy(position, momentum)
        for _ in range(3):
            momentum = momentum + step / 2 * gradient(y, position, paths)
            position = position + step * np.linalg.solve(mass, momentum)
            momentum = momentum + step / 2 * gradient(y, position, paths)
        accepted = np.log(uniform(twin)) < before - energy(position, momentum)
        assert regression.hamiltonian_step(counts, MEMBERS[:1], paths, coefficients, stream) == accepted
        close(coefficients[0, :3], position if accepted else start)
        outcomes.add(bool(accepted))
    assert outcomes == {True, False}


@pytest.mark.parametrize("busy", [30, 3000])
def test_laplace_draws_are_standard_about_the_mode_from_a_far_start(busy, counts, paths, stream):
    counts *= busy
    y, z = counts[0].astype(float), design(paths)
    mode = optimize.root(lambda position: gradient(y, position, paths), [np.log(2 * busy), 0, 0]).x
    curvature = np.eye(3) + z.T * (np.exp(log_rates(mode, paths)) * ~np.isnan(y)) @ z
    draws = np.zeros((500, 3))
    regression.laplace_draw(np.tile(counts[0], (500, 1)), np.arange(500), paths, draws, stream)
    assert stats.kstest(((draws - mode) @ np.linalg.cholesky(curvature)).ravel(), "norm").pvalue > 1e-3


def test_expected_counts_add_up_to_their_ceiling(paths, coefficients):
    totals, twin, ceilings = np.ones((4, N_BINS)), np.ones((4, N_BINS)), np.array([1.0, 1.0, 2.0, 99.0])
    regression.add_expected_counts(MEMBERS, paths, coefficients, ceilings, totals)
    twin[MEMBERS] += np.minimum(np.exp(log_rates(coefficients, paths)), ceilings[:, None])[MEMBERS]
    close(totals, twin)


def test_shear_draws_each_amount_from_its_conditional(paths, dynamics, coefficients, stream):
    twin, baseline, loadings = stream.copy(), paths[0].copy(), coefficients[MEMBERS]
    for k in (1, 2):
        amounts = np.array([-1.0, 0.0, 1.0])
        values = [log_path_prior((baseline + amount * paths[k])[None], dynamics[:1]) for amount in amounts]
        values += stats.norm.logpdf(loadings[:, k] - amounts[:, None]).sum(axis=1)
        square, linear, _ = np.polyfit(amounts, values, 2)
        amount = -linear / (2 * square) + normal(twin) / np.sqrt(-2 * square)
        baseline, loadings[:, k] = baseline + amount * paths[k], loadings[:, k] - amount
    ridges.shear(paths, dynamics, RESTARTS, MEMBERS, coefficients, stream)
    close(paths[0], baseline)
    close(coefficients[MEMBERS], loadings)


def test_rescale_is_metropolis_on_the_priors_with_their_jacobian(paths, dynamics, coefficients, stream):
    def log_target(k, log_scale):
        scale = np.exp(log_scale)
        intercept, slope, variance = scaled = dynamics[k] * [scale, 1, scale**2]
        return (
            log_path_prior(scale * paths[k][None], scaled[None])
            + stats.norm.logpdf(coefficients[MEMBERS, k] / scale).sum()
            + stats.norm.logpdf([intercept, slope], PRIOR[:2], np.sqrt(variance)).sum()
            + stats.invgamma.logpdf(variance, PRIOR[2] / 2, scale=PRIOR[2] * PRIOR[3] / 2)
            + (N_BINS + 3 - len(MEMBERS)) * log_scale
        )

    rates = log_rates(coefficients[MEMBERS], paths)
    for _ in range(5):
        twin, expected = stream.copy(), paths.copy()
        for k in (1, 2):
            log_scale, _ = 0.0, uniform(twin)
            for _ in range(4):
                trial = log_scale + normal(twin) * 1.5 / np.sqrt(len(MEMBERS) + RESTARTS.sum() + 2)
                if np.log(uniform(twin)) < log_target(k, trial) - log_target(k, log_scale):
                    log_scale = trial
            expected[k] *= np.exp(log_scale)
        ridges.rescale(paths, dynamics, RESTARTS, PRIOR, MEMBERS, coefficients, stream)
        close(paths, expected)
    close(log_rates(coefficients[MEMBERS], paths), rates)


def marginal(counts, offsets, baseline, spreads):
    """Equation 3.2 for each member and bin, without log(count!)."""
    y, mean = counts[MEMBERS].astype(float), np.exp(offsets[MEMBERS, None] + baseline)
    return np.nan_to_num(stats.nbinom.logpmf(y, 1 / spreads, 1 / (1 + spreads * mean)) + gammaln(y + 1))


@pytest.mark.parametrize("busy", [1, 1000])
@pytest.mark.parametrize("spread", [1e-4, 0.1, 1.0, 400.0])
def test_the_marginal_is_negative_binomial(spread, busy, counts, paths, rng):
    offsets, spreads = rng.normal(np.log(busy), 1, 4), spread * rng.uniform(0.5, 2, N_BINS)
    ours = gamma_marginal.log_marginals(counts * busy, MEMBERS, offsets, paths[0], spreads)
    # Stirling's series is good to 1e-6 in a bin, at its worst.
    np.testing.assert_allclose(ours, marginal(counts * busy, offsets, paths[0], spreads).sum(axis=1), atol=2e-5, rtol=0)


def test_the_marginal_is_poisson_where_the_factors_vanish(counts, paths, rng):
    offsets = rng.normal(size=4)
    eta = offsets[MEMBERS, None] + paths[0]
    ours = gamma_marginal.log_marginals(counts, MEMBERS, offsets, paths[0], np.zeros(N_BINS))
    close(ours, np.nansum(counts[MEMBERS] * eta - np.exp(eta), axis=1), 1e-6)


def test_the_marginals_expansion_matches_finite_differences(counts, paths, rng):
    offsets, spreads, step = rng.normal(size=4), rng.exponential(size=N_BINS), 1e-3
    low, middle, high = (marginal(counts, offsets, paths[0] + shift, spreads).sum(axis=0) for shift in (-step, 0, step))
    slope, curvature = gamma_marginal.expand_in_baseline(counts, MEMBERS, offsets, paths[0], spreads)
    close(slope, (high - low) / (2 * step), 1e-5)
    close(curvature, (2 * middle - high - low) / step**2, 1e-5)


def test_log_gaussian(paths, rng):
    gaussian = random_gaussian(rng, 1)
    twin = stats.multivariate_normal(paths[1], np.linalg.inv(dense(gaussian)[0])).logpdf(paths[0])
    ours = gamma_marginal.log_gaussian(paths[0], paths[1], gaussian.precision[0, 0], gaussian.coupling[0])
    close(ours, twin + N_BINS / 2 * np.log(2 * np.pi))

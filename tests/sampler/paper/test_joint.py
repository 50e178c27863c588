"""Joint-distribution tests (Geweke 2004) of each parameter update, without the projection, which is no Gibbs step.

Each replicate draws parameters from the prior, then alternates drawing counts and updating the parameters. A correct
update leaves their joint law as it was. The replicates are independent, so the standard errors are exact.
"""

import math
from dataclasses import replace
from types import FunctionType, SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from nwb_mixdpfa.core.settings import Priors
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.interface import Observations
from nwb_mixdpfa.sampler.paper import ridges, units
from nwb_mixdpfa.sampler.paper.birth_death import update_n_factors
from nwb_mixdpfa.sampler.paper.dynamics import draw_from_prior, update_dynamics
from nwb_mixdpfa.sampler.paper.kernels import augmentation, regression
from nwb_mixdpfa.sampler.paper.kernels import ridges as ridge_kernels
from nwb_mixdpfa.sampler.paper.kernels.stream import new_stream
from nwb_mixdpfa.sampler.paper.marginal import MarginalMixture
from nwb_mixdpfa.sampler.paper.state import Cluster, prepare
from nwb_mixdpfa.sampler.paper.trajectories import update_trajectories

# The paper's prior on the dynamics has no moments, and rates drawn from it overflow.
PRIORS = Priors(dynamics_dof=12, dynamics_variance=0.1, dynamics_intercept=0.1, dynamics_slope=0.6, max_factors=4)
RESTARTS = np.isin(np.arange(8), [0, 5])
MEMBERS = np.arange(2)
SEEN = np.array([[1, 1, 0, 1, 1, 1, 0, 1], [1, 1, 1, 1, 1, 0, 0, 1]], bool)
LEVEL = 1e-3  # of each test, over all its statistics


def draw_cluster(rng, size, count=()):
    variance = PRIORS.dynamics_dof * PRIORS.dynamics_variance / rng.chisquare(PRIORS.dynamics_dof, (*count, size))
    sd = np.sqrt(variance)
    intercept, slope = rng.normal(PRIORS.dynamics_intercept, sd), rng.normal(PRIORS.dynamics_slope, sd)
    return draw_paths(rng, intercept, slope, sd), np.stack([intercept, slope, variance], axis=-1)


def draw_paths(rng, intercept, slope, sd):
    paths = rng.normal(size=(*sd.shape, len(RESTARTS)))
    for t in np.flatnonzero(~RESTARTS):
        paths[..., t] = intercept + slope * paths[..., t - 1] + sd * paths[..., t]
    return paths


def observe(counts):
    return prepare(Observations(np.where(SEEN, counts, np.nan).astype(np.float32), Timeline(RESTARTS)), PRIORS)


def log_rates(cluster, coefficients):
    return coefficients[:, :1] + cluster.paths[0] + coefficients[:, 1:] @ cluster.paths[1:]


def statistics(counts, cluster, coefficients):
    """Bounded functions of the parameters and the counts, odd and even."""
    rates = np.exp(log_rates(cluster, coefficients))
    residuals = ((counts - rates) / np.sqrt(1 + rates))[SEEN]
    (intercept, slope, variance), paths = cluster.dynamics.T[:, :, None], cluster.paths
    steps = ((paths - intercept - slope * np.roll(paths, 1, axis=1)) / np.sqrt(variance))[:, ~RESTARTS]
    parts = [residuals, steps[0], steps[1:], paths[0], paths[1:], paths[:, RESTARTS], paths[0] * paths[1]]
    parts += [coefficients[:, 0], coefficients[:, 1:], intercept, slope, np.log(10 * variance)]
    bounded = [np.arctan(part.ravel()) for part in parts]
    return np.array([[part.sum(), part @ part] for part in bounded]).ravel()


def p_value(changes):
    """That no statistic changes on average, corrected for their number. An update that moves nothing is an error."""
    changes = np.array(changes)
    moved = np.abs(changes).max(axis=0) > 1e-9
    assert (np.abs(changes[:, moved]) > 1e-9).any(axis=1).mean() > 0.5
    return stats.ttest_1samp(changes[:, moved], 0.0).pvalue.min() * moved.sum()


def geweke(update, replicates=1000, rounds=2, repeats=4):
    rng = np.random.default_rng(0)
    stream, changes = new_stream(rng), []
    for paths, dynamics in zip(*draw_cluster(rng, 3, [replicates]), strict=True):
        cluster, coefficients, change = Cluster(paths.copy(), dynamics.copy()), rng.normal(size=(2, 3)), 0.0
        if log_rates(cluster, coefficients).max() > 12:  # beyond the counts that single precision holds exactly
            continue
        for _ in range(rounds):
            counts = rng.poisson(np.exp(log_rates(cluster, coefficients)))
            data, before = observe(counts), statistics(counts, cluster, coefficients)
            for _ in range(repeats):
                update(data, cluster, MEMBERS, coefficients, stream)
            change += statistics(counts, cluster, coefficients) - before
        changes.append(change)
    return p_value(changes)


def trajectories(block):
    def update(data, cluster, members, coefficients, stream):
        update_trajectories(data, cluster, members, coefficients, 1.0, stream, block)

    return update


def dynamics(data, cluster, members, coefficients, stream):
    update_dynamics(data, cluster, stream)


UPDATES = {
    "whole trajectories": trajectories(250),
    "trajectories in blocks": trajectories(3),
    "offsets and loadings": units.update_units,
    "dynamics": dynamics,
    "ridges": ridges.update_ridges,
}


@pytest.mark.parametrize("name", UPDATES)
def test_an_update_keeps_the_joint_law(name):
    assert geweke(UPDATES[name]) > LEVEL


def test_trajectories_fail_without_their_correction(monkeypatch):
    monkeypatch.setattr(augmentation, "log_ratios", lambda *arguments: np.zeros(len(RESTARTS)))
    assert geweke(UPDATES["trajectories in blocks"], replicates=300) < LEVEL


def mutant(kernel, **names):
    """The kernel's own source, run by Python with some of its global names replaced."""
    return FunctionType(kernel.py_func.__code__, {**kernel.py_func.__globals__, **names})


def test_hamiltonian_steps_fail_if_their_ratio_leaves_out_the_prior(monkeypatch):
    def log_likelihood(counts, position, paths, gradient):
        value, rates = regression.log_posterior(counts, position, paths, gradient)
        return value + position @ position / 2, rates

    monkeypatch.setattr(units, "hamiltonian_step", mutant(regression.hamiltonian_step, log_posterior=log_likelihood))
    assert geweke(units.update_units, replicates=300, rounds=1) < LEVEL


def test_ridge_moves_fail_if_all_are_accepted(monkeypatch):
    no_threshold = SimpleNamespace(sqrt=math.sqrt, exp=math.exp, log=lambda _: -math.inf)
    monkeypatch.setattr(ridges, "rescale", mutant(ridge_kernels.rescale, math=no_threshold))
    assert geweke(ridges.update_ridges, replicates=300, rounds=1, repeats=1) < LEVEL


def geweke_for_factors(alpha):
    """Births and deaths have the marginal for their likelihood, so the counts are drawn from that."""
    rng = np.random.default_rng(0)
    stream, offsets, changes = new_stream(rng), np.array([1.0, 2.0]), []
    template, mass = observe(np.zeros(SEEN.shape)), stats.poisson.pmf([1, 2, 3, 4], PRIORS.alpha)

    def statistics(counts, cluster):
        spreads, mean = np.square(cluster.paths[1:]).sum(axis=0), np.exp(offsets[:, None] + cluster.paths[0])
        misfit = np.arctan((counts - mean) ** 2 / (mean + spreads * mean**2))[SEEN].mean()
        return np.array([*(cluster.n_factors == np.arange(1, 5)), np.log(spreads).mean(), misfit])

    for n_factors in 1 + rng.choice(4, 1000, p=mass / mass.sum()):
        cluster = draw_from_prior(template, 1 + n_factors, stream)
        spreads, mean = np.square(cluster.paths[1:]).sum(axis=0), np.exp(offsets[:, None] + cluster.paths[0])
        counts = rng.poisson(mean * rng.gamma(1 / spreads, spreads, SEEN.shape))
        data, before = observe(counts)._replace(priors=replace(PRIORS, alpha=alpha)), statistics(counts, cluster)
        for _ in range(4):
            cluster = update_n_factors(data, cluster, MEMBERS, offsets, rng, stream)
        changes.append(statistics(counts, cluster) - before)
    return p_value(changes)


def test_births_and_deaths_keep_the_joint_law():
    assert geweke_for_factors(PRIORS.alpha) > LEVEL


def test_births_and_deaths_fail_with_a_wrong_death_rate():
    assert geweke_for_factors(1.5 * PRIORS.alpha) < LEVEL


def test_new_paths_come_from_the_prior(rng, stream):
    ours = draw_from_prior(observe(np.zeros(SEEN.shape)), 20_000, stream)
    paths, dynamics = draw_cluster(rng, 20_000)
    paths -= paths[:, SEEN.any(axis=0)].mean(axis=1, keepdims=True)
    tests = stats.ks_2samp(np.hstack([ours.paths, ours.dynamics]), np.hstack([paths, dynamics]), method="asymp")
    assert tests.pvalue.min() * len(tests.pvalue) > LEVEL


@pytest.mark.parametrize("heir", [True, False])
def test_split_merge_weights_average_to_the_evidence(heir, rng, stream):
    """This carries the exact posterior of ``test_partition_moves`` over from the toy to the real proposals."""
    counts, offsets, n = rng.poisson(1.0, SEEN.shape), np.array([0.2, -0.3]), 50_000
    data, parent = observe(counts), Cluster(*draw_cluster(rng, 2))
    parent.dynamics[0] = 0.1, 0.6, 0.1
    mixture = MarginalMixture(data, offsets, rng, stream)
    proposals = [mixture.propose(MEMBERS, parent, heir) for _ in range(3000)]
    theta, weight = proposals[0]
    assert mixture.log_weight(MEMBERS, theta, parent, heir) == pytest.approx(weight)

    if heir:
        baselines = draw_paths(rng, 0.1, 0.6, np.full(n, 0.1**0.5))
        spreads = parent.paths[1] ** 2
    else:
        paths, mass = draw_cluster(rng, 5, [n])[0], stats.poisson.pmf([1, 2, 3, 4], PRIORS.alpha)
        baselines, factors = paths[:, 0], paths[:, 1:] - (paths[:, 1:] @ data.time_weights)[..., None]
        alive = np.arange(4) <= rng.choice(4, (n, 1), p=mass / mass.sum())
        spreads = (factors**2 * alive[..., None]).sum(axis=1)[:, None]
    means = np.exp(offsets[:, None] + baselines[:, None])
    log_likelihoods = stats.nbinom.logpmf(counts, 1 / spreads, 1 / (1 + spreads * means))[:, SEEN].sum(axis=1)
    log_factorials = sum(math.lgamma(count + 1) for count in counts[SEEN])
    ours, plain = np.exp([weight for _, weight in proposals]), np.exp(log_likelihoods + log_factorials)
    assert stats.sem(ours) + stats.sem(plain) < 0.1 * plain.mean()
    assert stats.ttest_ind(ours, plain, equal_var=False).pvalue > LEVEL

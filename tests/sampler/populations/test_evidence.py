"""The kernels of the search against dense NumPy, and its stages against what they promise."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

from nwb_mixdpfa.core import tuning
from nwb_mixdpfa.core.settings import Priors
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.sampler.populations.pruning import prune
from nwb_mixdpfa.sampler.populations.samples import Samples, evened, overdispersion
from nwb_mixdpfa.sampler.populations.search import Search
from nwb_mixdpfa.sampler.populations.sets import Moments, Sets
from nwb_mixdpfa.sampler.populations.signals import Signals, refitted, with_more
from nwb_mixdpfa.sampler.priors import PartitionPrior

SIZES = np.array([800, 400, 200, 100, 50, 25, 12, 0], np.float32)
GROUPS = np.repeat([0, 1], 9)


def moments(n_signals=0):
    """Two populations of nine with a baseline and two factors, and four units alone."""
    rng = np.random.default_rng(0)
    loadings = block_diag(*(np.c_[np.ones(9), rng.normal(size=(9, 2))] for _ in range(2)))
    loadings = np.c_[np.vstack([loadings, np.zeros((4, 6))]), rng.normal(size=(22, n_signals))]
    covariance = np.zeros((22, 22, 8), np.float32)
    for band, n in enumerate(SIZES[:-1].astype(int)):
        paths = rng.normal(size=(loadings.shape[1], n))
        paths *= np.sqrt(0.2 * rng.uniform(1, 2, (len(paths), 1)) ** band)
        samples = loadings @ paths + rng.normal(size=(22, n)) * np.sqrt(1 + 0.3 * band)
        covariance[..., band] = samples @ samples.T / n
    return Moments(covariance, np.full((22, 8), 0.9, np.float32), SIZES), loadings


def model_covariances(fit):
    private, power = np.split(fit.state.astype(float), [len(fit)])
    return [fit.loadings * power[:, b] @ fit.loadings.T + np.diag(private[:, b]) for b in range(8)]


def log_prior(private, doubt=0.0):
    excess = (private - 0.9) / (0.9 + doubt)
    against = 0.5 * SIZES @ (excess - np.log1p(excess))
    return np.logaddexp(0, tuning.NO_EXCESS - against) - tuning.EXCESS_COST * np.log(private / 0.9).sum()


def others_tell(fit, given, place):
    """In each band, the trajectories' posterior covariance without a member, and the covariance of their mean."""
    private, power = np.split(fit.state.astype(float), [len(fit)])
    others = np.arange(len(fit)) != place
    for b in range(8):
        filters = fit.loadings[others].T / private[others, b]
        doubt = np.linalg.inv(filters @ fit.loadings[others] + np.diag(1 / power[:, b]))
        readout, units = doubt @ filters, fit.units[others]
        yield doubt, readout @ given.covariance[np.ix_(units, units)][..., b] @ readout.T


def test_a_fitted_set_has_the_dense_model_s_evidence():
    given, _ = moments()
    sets = Sets(given, Priors(), 8)
    fit = sets.fit(frozenset(range(9)))
    assert fit.n_factors == 2 and (fit.loadings[:, 0] == 1).all()

    private, power = np.split(fit.state.astype(float), [9])
    value = np.log(2) - tuning.POPULATION_COST - 2 * tuning.FACTOR_COST  # Poisson(2) at 2, over that at 0
    for b, model in enumerate(model_covariances(fit)):
        sample = given.covariance[:9, :9, b]
        value -= 0.5 * SIZES[b] * (np.linalg.slogdet(model / 0.9)[1] + np.trace(np.linalg.solve(model, sample)) - 9)
        told = power[:, b] * np.diag(fit.loadings.T @ np.linalg.solve(model, fit.loadings))
        value -= 0.5 * np.log1p(0.5 * SIZES[b] * told**2).sum()
    for unit, own in enumerate(fit.loadings):
        doubts, spreads = np.array(list(others_tell(fit, given, unit))).swapaxes(0, 1)
        unsure = doubts @ own @ own
        curvature = np.tensordot(SIZES / (private[unit] + unsure), spreads, 1)[1:, 1:] + np.eye(2)
        value += log_prior(private[unit], unsure) - 0.5 * (np.linalg.slogdet(curvature)[1] + own[1:] @ own[1:])
        variance = given.covariance[unit, unit].astype(float)
        alone = np.maximum(0.9, variance * SIZES / (SIZES + 2 * tuning.EXCESS_COST))
        value -= log_prior(alone) - 0.5 * SIZES @ (np.log(alone / 0.9) + variance / alone - 1)
    assert fit.whole == pytest.approx(value, abs=1.0) and value > 500


def test_a_unit_is_screened_nearly_as_by_a_refit():
    sets = Sets(moments()[0], Priors(), 2)
    fit = sets.fit(frozenset(range(8)))
    gains = sets.gains(fit, sets.everyone)
    assert (gains[:9] > 20).all() and (gains[9:] < 0).all()
    for unit in (0, 3, 8):
        refit = sets.fit(fit.members | {unit}, fit).evidence - sets.fit(fit.members - {unit}, fit).evidence
        assert gains[unit] == pytest.approx(refit, rel=0.1, abs=4)


@pytest.mark.parametrize("most", [0, 1])
def test_a_limit_on_factors_holds_for_a_fit_that_had_more(most):
    given, _ = moments()
    rich = Sets(given, Priors(), 8).fit(frozenset(range(9)))
    assert Sets(given, Priors(), most).fit(rich.members, rich).n_factors == most


def test_a_search_s_value_is_the_evidence_and_the_prior_of_its_partition():
    sets, prior = Sets(moments()[0], Priors(), 2), PartitionPrior(22, Priors())
    search = Search(sets, prior, np.random.default_rng(0)).climb((2, 8))
    assert sorted(fit.units.tolist() for fit in search.found) == np.arange(18).reshape(2, 9).tolist()
    log_prior = prior.log_probability([9, 9, 4]) - prior.log_probability([22])
    assert search.value == pytest.approx(sum(fit.evidence for fit in search.found) + log_prior)


@pytest.mark.parametrize("start", [np.arange(22), np.r_[np.arange(18) % 2, 2:6], np.r_[GROUPS, 2:6]])
def test_a_search_borrows_better_populations_and_no_others(start):
    sets, truth = Sets(moments()[0], Priors(), 8), np.r_[GROUPS, 2:6]
    search = Search(sets, PartitionPrior(22, Priors()), np.random.default_rng(0), sets.of(start))
    for offered in (truth, np.arange(22) % 3):
        assert (
            sorted(fit.units.tolist() for fit in search.borrow(offered).found) == np.arange(18).reshape(2, 9).tolist()
        )


def test_signals_are_found_and_removed_as_in_the_dense_model():
    given, loadings = moments(n_signals=2)
    prior, rng = PartitionPrior(22, Priors()), np.random.default_rng(0)
    sets = Sets(given, Priors(), 2)
    search = Search(sets, prior, rng, sets.of(np.r_[GROUPS, 2:6]))
    signals = with_more(Signals.none(22), search, 2)
    for _ in range(20):
        held, signals = search, refitted(signals, given, search)
        search = Search(Sets(signals.removed_from(given), Priors(), 2), prior, rng, search.found)
    true = loadings[:, -2:]
    assert np.linalg.lstsq(signals.coupling, true, rcond=None)[1].sum() < 0.1 * (true**2).sum()

    coupling = signals.coupling
    for b in range(7):
        rest = block_diag(*(model_covariances(fit)[b] for fit in held.found), np.diag(held.sets.private[18:, b]))
        shared = coupling * signals.power[b] @ coupling.T
        left = rest @ np.linalg.inv(rest + shared)
        expected = left @ given.covariance[..., b] @ left.T + left @ shared
        np.testing.assert_allclose(search.sets.moments.covariance[..., b], expected, rtol=1e-3, atol=1e-3)


def samples_of(series, poisson=np.inf):
    bins, centred = np.arange(series.shape[1]), series - series.mean(axis=1, keepdims=True)
    return Samples(centred.astype("f4"), np.full(len(series), poisson), Timeline(bins == 0), bins, drift=False)


@pytest.mark.parametrize(("poisson", "noise"), [(0.1, 1), (2, 2), (10, 5)])
def test_what_is_shared_in_the_fastest_bands_is_no_noise_unless_poisson_counts_have_as_much(poisson, noise):
    rng = np.random.default_rng(0)
    floor = samples_of(2 * rng.normal(size=9000) + rng.normal(size=(6, 9000)), poisson).within().floor
    np.testing.assert_allclose(floor, tuning.NOISE_MARGIN * noise, rtol=0.1)


@pytest.mark.parametrize("n_bins", [100, 9000])
def test_the_bands_keep_all_the_variance(n_bins):
    series = np.random.default_rng(0).normal(size=(5, n_bins))
    samples = samples_of(series)
    whole = samples.within()
    sizes = whole.sizes * samples.scale
    np.testing.assert_allclose(whole.covariance @ sizes, np.cov(series) * (n_bins - 1), rtol=1e-3, atol=0.05)
    assert sizes.sum() == pytest.approx(n_bins - 1)


def test_chance_is_larger_than_the_model_s_only_for_samples_that_it_misdescribes():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 60))
    assert overdispersion(noise) < 1.1
    assert overdispersion(noise * (rng.random(noise.shape) < 0.03)) > 2
    assert overdispersion(lfilter([1], [1, -0.8], noise, axis=0)) > 2


def test_slow_activity_spares_less_of_its_time():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(20, 1000))
    slow, quick = lfilter([0.02], [1, -0.995], steps), lfilter([1], [1, -0.7], steps)
    left_out = [samples_of(own + rng.normal(size=own.shape)).n_left_out for own in (slow, quick)]
    assert left_out == [2, 8]


def test_drift_is_scaled_down_to_the_other_slow_cosines_and_nothing_else_changes():
    rng, timeline = np.random.default_rng(0), Timeline(np.arange(500) == 0)
    basis, noise = timeline.drift_basis(40), rng.normal(size=(200, 500))
    series = noise + rng.normal(size=(200, 1)) * basis[0]
    weights, before = evened(series, timeline) @ basis.T, series @ basis.T
    assert weights[:, 0].std() < 0.3 * before[:, 0].std()
    np.testing.assert_allclose(weights[:, 12:], before[:, 12:], atol=0.005 * np.abs(before[:, 0]).max())


def test_a_member_needs_more_evidence_if_that_lies_in_one_block():
    rng = np.random.default_rng(0)
    path, series = lfilter([1], [1, -0.6], rng.normal(size=1600)), rng.normal(size=(7, 1600))
    series[:6] += 0.6 * path
    series[:, 810:890] += np.r_[[3.6] * 6, 0.6][:, None] * path[810:890]
    samples, one, together = samples_of(series), np.zeros(7, int), np.full(7, 0.3)
    all_but_one = [samples.within(np.arange(16) != block) for block in range(16)]
    assert not prune(one, together, lambda: [samples.within()], Priors()).any()
    assert (prune(one, together, lambda: all_but_one, Priors()) == 0).tolist() == [True] * 6 + [False]

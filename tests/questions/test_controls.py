import numpy as np
import pytest

from analyses.helpers.scenes import as_counts, wander
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.core.nulls import TrialSurrogates, exchange, shift
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.questions.trust.checks import hide_stretches
from nwb_mixdpfa.questions.trust.controls import exchange_trials, shift_units


def numbered(n_units, n_trials, trial_bins):
    """Counts that say which bin they came from."""
    return as_counts(np.tile(np.arange(n_trials * trial_bins), (n_units, 1)), trial_bins)


@pytest.mark.parametrize("keep_drift, furthest", [(True, range(6, 10)), (False, range(60, 100))])
def test_each_unit_gets_whole_trials_in_its_own_order(keep_drift, furthest):
    trial, place = np.divmod(
        exchange_trials(numbered(20, 100, 7), 0, keep_drift=keep_drift).values.reshape(20, 100, 7), 7
    )
    assert (place == np.arange(7)).all() and not np.ptp(trial, axis=2).any()
    assert (np.sort(trial[..., 0]) == np.arange(100)).all()
    assert np.abs(trial[..., 0] - np.arange(100)).max() in furthest
    assert np.mean(trial[0] == trial[1:]) < 0.15


def test_uneven_trials_keep_their_places_and_their_missing_bins():
    rng = np.random.default_rng(0)
    counts = numbered(3, 30, 8)
    kept = np.flatnonzero(np.arange(240) % 8 >= rng.integers(4, size=30).repeat(8))  # they end alike, and start apart
    counts = counts.assign_coords(trial_time=("time", 0.1 * (np.arange(240) % 8 - 7.5))).isel(time=kept)
    counts[1, 20:50] = np.nan
    exchanged = exchange_trials(counts, 0, keep_drift=True)
    np.testing.assert_array_equal(exchanged % 8, counts % 8)
    np.testing.assert_array_equal(np.sort(exchanged), np.sort(counts))
    assert sorted(exchange(timeline_of(counts), rng, keep_drift=True)) == list(range(len(kept)))


@pytest.mark.parametrize("n_trials", [2, 5, 7, 10, 98, 99, 100])
def test_a_shift_moves_the_response_alike_whatever_the_number_of_trials(n_trials):
    trial, place = np.divmod(shift(timeline_of(numbered(1, n_trials, 10)), 0.3).reshape(n_trials, 10), 10)
    assert (place == (np.arange(10) - 3) % 10).all()
    if n_trials >= 10:
        assert (np.roll(np.arange(n_trials), round(0.3 * n_trials))[:, None] == trial).all()


@pytest.mark.parametrize("trial_bins", [None, 7, 100])
def test_a_shift_leaves_missing_bins_where_they_are(trial_bins):
    bins, seen = np.arange(700), np.random.default_rng(0).random(700) < np.linspace(-0.5, 2, 700)
    source = shift(timeline_of(as_counts(bins[None], trial_bins)), 0.4, seen=seen)
    assert (source[~seen] == bins[~seen]).all() and sorted(source[seen]) == bins[seen].tolist()
    assert np.abs(source - bins)[seen].min() > 100


def test_a_shift_can_keep_the_drift_and_nothing_faster():
    rng = np.random.default_rng(0)
    slow, fast = np.cos(np.pi * np.arange(4000) / 2000), wander(rng, 1, 4000, 3)[0]
    counts = as_counts(rng.poisson(10 + 4 * slow + fast, (12, 4000)))
    kept, plain = (shift_units(counts, 0, keep_cosines=n).values.mean(axis=0) for n in (4, 0))

    def slopes(values):
        return np.linalg.lstsq(np.column_stack([slow, fast, np.ones(4000)]), values, rcond=None)[0]

    assert slopes(kept) == pytest.approx([4, 0, 10], abs=0.2)
    assert abs(slopes(plain)[0]) < 2


def test_surrogates_of_trials_lack_the_trial_average_and_keep_the_drift():
    rng, (trial, place) = np.random.default_rng(0), np.divmod(np.arange(600), 10)
    values = 5 * np.sin(place) + trial / 10 + rng.normal(size=600)
    flipped, exchanged = next(TrialSurrogates(values, Timeline(place == 0)).batches(100, rng)).reshape(2, 100, 60, 10)
    departures = values.reshape(60, 10) - values.reshape(60, 10).mean(axis=0)
    assert flipped[0] == pytest.approx(departures / np.linalg.norm(departures))
    assert np.abs(flipped.mean(axis=1)).max() < 1e-12 and np.abs(exchanged.mean(axis=1)).max() < 1e-12
    trends = [np.corrcoef(kind.mean(axis=2), np.arange(60))[-1, :-1] for kind in (flipped, exchanged)]
    assert trends[1].min() > 0.9 and np.abs(trends[0]).min() > 0.9 and abs(trends[0].mean()) < 0.3


@pytest.mark.parametrize("trial_bins", [None, 10])
def test_a_unit_is_hidden_for_stretches_while_most_others_are_seen(trial_bins):
    counts = as_counts(np.ones((30, 800)), trial_bins)
    folds = np.array([hide_stretches(counts, 0, fold).isnull().values for fold in range(4)])
    assert folds.sum(axis=0).max() == 1 and (folds.sum(axis=1) == 3).all() and (folds.sum(axis=2) == 80).all()
    assert not np.ptp(folds.reshape(4, 30, 40, 20) * 1, axis=3).any()

import numpy as np
import pytest
import xarray as xr

from nwb_mixdpfa.core.counts import timeline_of, trial_clock
from nwb_mixdpfa.core.timeline import Timeline
from nwb_mixdpfa.fitting.job import observations_of
from nwb_mixdpfa.sampler.trial_average import mean_log_response


def of_lengths(lengths, **options):
    return Timeline(np.concatenate([np.arange(length) == 0 for length in lengths]), **options)


def aligned(rng, n_trials=200):
    """Trials that start 2 to 11 bins before their event, and end 4 bins after it."""
    before = rng.integers(2, 12, n_trials)
    steps, trial = np.concatenate([np.arange(-n, 4) for n in before]), np.repeat(np.arange(n_trials), before + 4)
    coords = {"time": 9.0 * trial + 0.5 * steps, "segment": ("time", trial), "trial_time": ("time", 0.5 * steps + 0.25)}
    return xr.DataArray(rng.poisson(np.where(steps == 1, 9, 3), (2, len(steps))), coords, ("unit", "time"))


def test_places_count_from_the_event():
    counts = aligned(np.random.default_rng(0))
    np.testing.assert_allclose(trial_clock(counts, 0.5)[timeline_of(counts).place], counts["trial_time"])


def test_the_mean_response_follows_the_event():
    counts = aligned(np.random.default_rng(1))
    log_rate = mean_log_response(*observations_of(counts)[:2])
    evoked = counts["trial_time"].values == 0.75
    assert log_rate[:, evoked].mean() - log_rate[:, ~evoked].mean() == pytest.approx(np.log(3), abs=0.05)


def test_blocks_and_halves_keep_trials_whole_and_count_what_was_observed():
    lengths = np.random.default_rng(2).integers(5, 15, 60)
    timeline = of_lengths(lengths, observed=np.arange(lengths.sum()) >= 150)
    blocks, (early, late) = timeline.blocks(5), timeline.halves()
    assert timeline.starts[1:][np.diff(blocks) != 0].all() and timeline.starts[late.start]
    assert np.bincount(blocks, timeline.observed) == pytest.approx([timeline.observed.sum() / 5] * 5, abs=15)
    assert (early.start, early.stop, late.stop) == (150, late.start, len(timeline))
    assert late.start == pytest.approx((150 + len(timeline)) / 2, abs=7)
    middle = timeline.middle(late, 100)
    assert timeline.starts[[middle.start, middle.stop]].all() and middle.stop - middle.start == pytest.approx(
        100, abs=14
    )


def test_drift_runs_on_in_a_gap():
    timeline = of_lengths([100, 100], times=np.r_[0:100, 1000:1100].astype(float))
    assert np.diff(timeline.drift_clock)[99] == pytest.approx(0.5 * (901 / 1099 + 1 / 200))

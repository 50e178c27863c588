import json
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nwb_mixdpfa as mx

from .small_files import SPIKES, binned, poisson_spikes

pytestmark = pytest.mark.filterwarnings("ignore:Some spike times")

BIN_SIZES = st.sampled_from([0.001, 0.025, 0.04, 0.1, 0.3, 1 / 3, 1 / 60])
STARTS = st.floats(-50, 1e4) | st.floats(1.7e9, 1.8e9)


def around(times):
    """Each time, and its neighbours in floating point."""
    return np.concatenate([times, np.nextafter(times, -np.inf), np.nextafter(times, np.inf)])


def load(times):
    return mx.load({0: times}, time_unit="s")


@given(STARTS, BIN_SIZES, st.integers(1, 200))
def test_no_spike_is_lost_or_counted_twice_at_any_edge(start, bin_size, n_bins):
    stop = start + n_bins * bin_size
    times = around(start + np.arange(n_bins + 1) * bin_size)
    counts = binned(load(times), (start, stop), bin_size=bin_size)
    assert counts.shape == (1, n_bins)
    assert counts.sum() == ((times >= start) & (times < stop)).sum()


@given(STARTS, BIN_SIZES, st.lists(st.integers(1, 30), min_size=2, max_size=5))
def test_neighbouring_epochs_and_segments_share_out_the_spikes(start, bin_size, lengths):
    cuts = start + np.cumsum([0, *lengths]) * bin_size
    times = around(start + np.arange(sum(lengths) + 1) * bin_size)
    expected = [((times >= a) & (times < b)).sum() for a, b in pairwise(cuts)]
    epochs = {str(i): span for i, span in enumerate(pairwise(cuts))}
    apart = mx.bin_spikes(load(times), epochs, bin_size=bin_size, quiet=True, min_rate=0)
    assert [counts.sum() for counts in apart.values()] == expected
    together = binned(load(times), list(pairwise(cuts)), bin_size=bin_size)
    assert np.bincount(together["segment"], together.values[0]).tolist() == expected


@given(st.integers(0, 10**7), st.integers(1, 500), st.lists(st.integers(0, 2000), max_size=60))
def test_counts_equal_those_of_exact_arithmetic(start_ms, bin_ms, offsets_ms):
    offsets = np.array([0, *offsets_ms, *range(0, 20 * bin_ms + 1, bin_ms)])
    times = [float(Decimal(int(start_ms + offset)) / 1000) for offset in offsets]
    counts = binned(load(times), (start_ms / 1000, (start_ms + 20 * bin_ms) / 1000), bin_size=bin_ms / 1000)
    assert counts.values[0].tolist() == np.bincount(offsets // bin_ms)[:20].tolist()


@given(BIN_SIZES, st.lists(st.integers(0, 3000), min_size=1, max_size=8), st.sampled_from([-1, 0, 1]))
def test_the_whole_recording_holds_every_spike(bin_size, steps, nudge):
    times = np.array(steps) * bin_size
    times = np.nextafter(times, times + nudge)
    (counts,) = mx.bin_spikes(load(times), bin_size=bin_size, min_rate=0, quiet=True).values()
    assert counts.sum() == len(times)


def test_counts_carry_ids_bin_centres_and_plain_attributes():
    counts = binned(mx.load(SPIKES), (0.0, 0.65), bin_size=0.2)
    assert counts.dims == ("unit", "time")
    assert counts.values.tolist() == [[3, 0, 0], [0, 1, 1]]
    assert counts["unit"].values.tolist() == [5, 2]
    assert counts["region"].values.tolist() == ["unknown", "unknown"]
    np.testing.assert_allclose(counts["time"], [0.1, 0.3, 0.5])
    assert json.loads(json.dumps(counts.attrs)) == counts.attrs
    assert (counts.attrs["bin_size"], counts.attrs["epoch"], counts.attrs["intervals"]) == (0.2, "epoch", [[0, 0.6]])


def test_offset_and_duration_do_not_count_gaps():
    counts = binned(mx.load(poisson_spikes()), [(10, 12), (20, 22), (30, 32)], offset=1.5, duration=3.0)
    assert counts.attrs["intervals"] == [[11.5, 12], [20, 22], [30, 30.5]]
    assert np.bincount(counts["segment"]).tolist() == [5, 20, 5]


def test_overlapping_intervals_count_each_spike_once():
    with pytest.warns(UserWarning, match="overlap"):
        counts = binned(mx.load(SPIKES), [(0.1, 1.0), (0.0, 0.6), (0.2, 0.3)])
    assert counts.sum() == 6


def test_the_rate_must_be_exceeded_in_every_epoch(capsys):
    steady, first_only, exactly = np.arange(40) / 2, np.arange(20) / 2, np.arange(20.0)
    session = mx.load({"steady": steady, "first only": first_only, "exactly 1 Hz": exactly, "silent": []})
    counts = mx.bin_spikes(session, {"late": (10, 20), "early": (0, 10)})
    assert list(counts) == ["late", "early"]
    assert [block["unit"].values.tolist() for block in counts.values()] == [["steady"]] * 2
    assert capsys.readouterr().err == "Kept 1 of 4 units. Removed for not meeting: rate > 1 Hz (3).\n"
    assert binned(session, (0, 10)).sum("time").values.tolist() == [20, 20, 10, 0]


def test_bins_past_the_end_of_the_recording_are_missing_not_silent():
    with pytest.warns(UserWarning, match="outside the recording"):
        counts = binned(mx.load(poisson_spikes(rate=30)), (50, 70))
    assert counts.isnull().all("unit").values.tolist() == [False] * 100 + [True] * 100


def test_changing_returned_spike_times_changes_nothing():
    session = mx.load(SPIKES)
    session.spike_times(2)[:] = 0
    assert session.spike_times(2).tolist() == SPIKES[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": {"a": (5, 5)}}, "empty window"),
        ({"epochs": {"a": (9, 5)}}, "empty window"),
        ({"epochs": {"a": (0, np.nan)}}, "empty window"),
        ({"epochs": {"a": (100, 200)}}, "holds no spike. Spikes run from"),
        ({"epochs": {"a": (5, 5.05)}}, "no whole bin"),
        ({"epochs": {"a": (1, 2, 3)}}, r"must be \(start, stop\)"),
        ({"epochs": (0, 10)}, "name your own times"),
        ({"epochs": []}, "list of epochs is empty"),
        ({"epochs": "rest"}, "no epoch 'rest'"),
        ({"epochs": {"a": (0, 10)}, "duration": 11}, "lasts 10 s, too short for a duration of 11 s"),
        ({"epochs": {"a": (0, 10)}, "offset": 10}, "too short for an offset"),
        ({"epochs": {"a": (0, 1e15)}}, "the limit is"),
        ({"bin_size": 1e-300}, "the limit is"),
        ({"bin_size": 0}, "bin_size must be"),
        ({"bin_size": "0.1"}, "bin_size must be"),
        ({"min_rate": np.nan}, "min_rate must be"),
        ({"duration": -1}, "duration must be"),
        ({"min_rate": 50}, "No unit fires above 50 Hz"),
        ({"units": [0, 77]}, "no unit 77"),
        ({"where": "n_spike > 3"}, "Did you mean 'n_spikes'"),
        ({"where": "n_spikes > 1e9"}, "Kept 0 of 3"),
        ({"where": "n_spikes > many"}, "needs a number"),
        ({"where": "region > 3"}, "holds text"),
        ({"where": "n_spikes"}, "not a condition"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.bin_spikes(mx.load(poisson_spikes()), **options)


def test_too_many_counts_are_refused_before_allocating():
    with pytest.raises(mx.InputError, match="units × bins"):
        binned(mx.load({unit: [0.5] for unit in range(2000)}), (0, 900_000))

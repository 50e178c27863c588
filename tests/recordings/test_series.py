"""Series in every form, on the bins of some counts. The right values are worked out on a grid of milliseconds."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import nwb_mixdpfa as mx
from nwb_mixdpfa.recordings.channels import read_channels
from nwb_mixdpfa.recordings.sources import load_series

from .small_files import binned, poisson_spikes, write_nwb, write_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(max_examples=30, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10_000)
FRAMES = np.arange(0.01, 60, 0.02)
COUNTS = binned(mx.load(poisson_spikes()), (0, 60))
START = "2021-03-04T05:06:07+01:00"


@st.composite
def layouts(draw):
    """Counts with gaps, on an early or a late clock, and the milliseconds of each bin."""
    width, origin = draw(st.sampled_from([20, 100, 250])), draw(st.sampled_from([0, 1000, 1_700_000_000]))
    firsts = np.concatenate([start + width * np.arange(20) for start in (draw(st.integers(0, 3000)), 20_000, 41_003)])
    times = {"time": origin + (firsts + width / 2) / 1000}
    counts = xr.DataArray(np.ones((1, 60)), times, ("unit", "time"), attrs={"bin_size": width / 1000})
    return counts, origin, firsts[:, None] + np.arange(width)


def smooth(seed, size=FRAMES.size, width=25):
    values = gaussian_filter1d(np.random.default_rng(seed).normal(size=size), width)
    return (values - values.mean()) / values.std()


def read(series, **options):
    (channel,) = read_channels(series, **options)
    return channel


@seeded
@given(layouts(), SEEDS, st.sampled_from([2, 3, 5]), st.sampled_from(["plain", "ends", "corners", "heartbeat"]))
def test_a_log_of_changes_holds_each_value(layout, seed, n_states, style):
    (counts, origin, ticks), rng = layout, np.random.default_rng(seed)
    at = np.r_[0, np.unique(rng.integers(2, 25_000, 40)) * 2]
    states = np.cumsum(rng.integers(1, n_states, len(at))) % n_states
    truth = states[np.searchsorted(at, np.arange(50_001), "right") - 1]
    further = {"plain": [], "ends": [1, 50_000], "corners": at[1:] - 1, "heartbeat": np.arange(0, 50_000, 1000)}
    at = np.union1d(at, further[style]).astype(int)
    channel = read(pd.Series(truth[at], origin + at / 1000))
    np.testing.assert_allclose(channel.numbers(counts), truth[ticks].mean(axis=1), atol=1e-3)
    steady = np.ptp(truth[ticks], axis=1) == 0
    assert channel.categories(counts)[steady].tolist() == truth[ticks[steady, 0]].tolist()


@seeded
@given(layouts(), SEEDS, st.sampled_from([1, 5, 10]), st.booleans())
def test_samples_are_averaged_in_any_order_and_gaps_stay(layout, seed, step, shuffled):
    (counts, origin, ticks), rng = layout, np.random.default_rng(seed)
    truth = np.full(50_000, np.nan)
    truth[::step] = smooth(seed, 50_000 // step)
    truth[19_000:26_000] = np.nan
    at = np.flatnonzero(np.isfinite(truth))
    at = rng.permutation(at) if shuffled else at
    expected = pd.DataFrame(truth[ticks]).mean(axis=1)
    np.testing.assert_allclose(read(pd.Series(truth[at], origin + (at + 0.5) / 1000)).numbers(counts), expected)


@seeded
@given(layouts(), SEEDS, st.sampled_from([None, -1, 0, -999, np.nan]))
def test_events_are_counted_as_a_histogram_counts_them(layout, seed, code):
    (counts, origin, ticks), rng = layout, np.random.default_rng(seed)
    at = np.sort(rng.integers(1, 5000, 400)) * 10  # so that many lie on edges
    times = origin + at / 1000
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        channel = read(times if code is None else np.insert(times, [0, 7, 90], code), arrays="events")
    assert len(caught) == (code in (-1, 0, -999))
    np.testing.assert_array_equal(channel.numbers(counts), np.bincount(at, minlength=50_000)[ticks].sum(axis=1))


@seeded
@given(SEEDS, st.sampled_from([2 * np.pi, 360]), st.sampled_from([0, -0.5]), st.sampled_from([None, -999]))
def test_an_angle_is_averaged_round_the_circle(seed, turn, first, code):
    turns = np.cumsum(smooth(seed) + 0.5) / 100
    lost = (FRAMES % 6 > 5) & (code is not None)
    series = pd.Series(np.where(lost, code or 0, ((turns - first) % 1 + first) * turn), FRAMES, name="heading")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read(series).regressors(COUNTS)
    expected = np.where(lost, np.nan, np.exp(2j * np.pi * turns)).reshape(-1, 5).mean(axis=1)
    np.testing.assert_allclose(found["heading[cos]"] + 1j * found["heading[sin]"], expected, atol=1e-9)
    assert len(caught) == (code is not None)


def test_radians_that_add_up_are_a_direction():
    angle = np.cumsum(smooth(0) + 1) / 20
    with pytest.warns(UserWarning, match="taken for a direction"):
        found = read(xr.DataArray(angle, {"time": FRAMES}, attrs={"unit": "radians"})).numbers(COUNTS)
    assert np.cos(found - angle[2::5]).min() > 0.9999


MEASURES = {
    "pupil": lambda x: 4 + 0.5 * x,
    "position": lambda x: 50 + 50 * np.tanh(x),
    "pixels": lambda x: np.round(320 + 300 * np.tanh(x / 2)),
    "centred": lambda x: 20 * x,
}


@seeded
@given(SEEDS, st.sampled_from(list(MEASURES)), st.sampled_from([-1, 0, -999, 65535]))
def test_a_code_for_lost_tracking_is_missing(seed, measure, code):
    values, lost = MEASURES[measure](smooth(seed)), FRAMES % 5 > 4.5
    with pytest.warns(UserWarning, match=f"jumps to {code} in 300 of"):
        found = read(pd.Series(np.where(lost, code, values), FRAMES)).numbers(COUNTS)
    np.testing.assert_allclose(found, np.where(lost, np.nan, values).reshape(-1, 5).mean(axis=1))


TRUE_ZEROS = {
    "speed at rest": lambda x: 10 * (x + 0.8).clip(min=0),
    "speed above a threshold": lambda x: np.where(x > -0.6, 10 * (x + 0.8), 0),
    "whole velocities": lambda x: np.round(8 * x).clip(min=-1),
    "whole degrees": lambda x: np.round(np.cumsum(x) * 2) % 360,
    "a track that starts again": lambda x: (np.cumsum(np.abs(x)) % 240 - 40).clip(min=0),
    "set levels": lambda x: np.repeat(np.where(x[::30] > -0.7, 5 + x[::30], 0), 30),
}


@seeded
@given(SEEDS, st.sampled_from(list(TRUE_ZEROS)))
def test_true_zeros_are_kept(seed, measure):
    values = TRUE_ZEROS[measure](smooth(seed))
    np.testing.assert_array_equal(read(pd.Series(values, FRAMES)).values, values)


def test_slow_samples_are_interpolated_but_slow_states_are_not():
    seconds, centres = np.r_[0:21, 30:61].astype(float), COUNTS["time"].values
    inside = ((centres < 20) | (centres > 30)) & (centres % 1 > 0.1)
    ramp = read(pd.Series(2 * seconds, seconds)).numbers(COUNTS)
    np.testing.assert_allclose(ramp[inside], 2 * centres[inside])
    state = read(pd.Series(seconds // 5 % 2, seconds)).numbers(COUNTS)
    np.testing.assert_array_equal(state[inside], centres[inside] // 5 % 2)
    assert np.isnan([ramp[240:300], state[240:300]]).all()


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (np.arange(3000.0), "count frames"),
        (FRAMES * 1000, "milliseconds"),
        (np.arange(3000) * 50.0, "rate may be a period"),
        (FRAMES % 30, "start again"),
        (FRAMES % 2, "start again"),
        (FRAMES - 5 * (FRAMES > 50), "start again"),
        (pd.RangeIndex(3000), "no times"),
        (pd.to_datetime(FRAMES, unit="s"), "indexed by seconds"),
    ],
)
def test_a_clock_that_cannot_be_right_is_refused(times, cause):
    for values in (smooth(0), smooth(0) > 0):
        with pytest.raises(mx.InputError, match=cause):
            read(pd.Series(values, times)).numbers(COUNTS)


def test_stray_timestamps_and_parts_out_of_order_are_no_restart():
    values, dropped = smooth(0), np.where(np.arange(3000) % 97 == 5, 0, FRAMES)
    expected = values.reshape(-1, 5).mean(axis=1)
    np.testing.assert_allclose(read(pd.Series(values, FRAMES).take(np.r_[2000:3000, :2000])).numbers(COUNTS), expected)
    np.testing.assert_allclose(read(pd.Series(values, dropped)).numbers(COUNTS)[1:], expected[1:], atol=0.1)


def test_lines_that_are_logged_together_hold_their_states():
    at = (np.array([1, 20, 45])[:, None] + 0.2 * np.arange(24)).ravel()
    states = np.cumsum(np.eye(4, dtype=int)[np.random.default_rng(0).integers(4, size=72)], axis=0) % 2
    found = [channel.numbers(COUNTS)[10:] for channel in read_channels(pd.DataFrame(states, at))]
    np.testing.assert_array_equal(np.transpose(found), states[np.searchsorted(at, COUNTS["time"][10:]) - 1])


def test_events_on_another_clock_are_refused_or_doubted():
    licks = np.sort(np.random.default_rng(0).uniform(0, 60, 50))
    with pytest.raises(mx.InputError, match="milliseconds"):
        read(licks * 1000, arrays="events").numbers(COUNTS)
    for factor, cause in [(30, "frames"), (1 / 60, "minutes")]:
        with pytest.warns(UserWarning, match=cause):
            read(licks * factor, arrays="events").numbers(COUNTS)


def test_a_slow_series_suits_a_short_epoch_of_a_long_recording():
    counts = binned(mx.load(poisson_spikes(seconds=2000, rate=2)), (0, 50), bin_size=1.0)
    for index in (np.arange(2000.0), pd.RangeIndex(2000)):
        np.testing.assert_allclose(read(pd.Series(smooth(0, 2000), index)).numbers(counts), smooth(0, 2000)[:50])


def test_a_series_of_another_file_is_checked_against_the_start_of_the_spikes():
    def from_file(start):
        series = xr.DataArray(smooth(0), {"time": FRAMES}, attrs={"start_time": start})
        return read(series).numbers(COUNTS.assign_attrs(start_time=START))

    from_file("2021-03-04T04:06:07+00:00")
    with pytest.warns(UserWarning, match="starts 7 s after.*--shift 7"):
        from_file("2021-03-04T05:06:14+01:00")
    with pytest.raises(mx.InputError, match="another recording"):
        from_file("2021-03-05T05:06:07+01:00")


def test_other_libraries_keep_their_units_of_time():
    neo, pq, nap = (pytest.importorskip(name) for name in ("neo", "quantities", "pynapple"))
    import pynwb

    values, licks, spans = smooth(0), np.array([0.25, 7.01, 7.02, 30.55]), np.array([[1, 2.05], [30, 40]])
    for series in (
        neo.AnalogSignal(values, "mm", t_start=10 * pq.ms, sampling_period=20 * pq.ms),
        neo.IrregularlySampledSignal(FRAMES / 60 * pq.min, values, "mm"),
        nap.Tsd(FRAMES, values),
        pynwb.TimeSeries(name="x", data=values / 2, conversion=2.0, unit="mm", rate=50.0, starting_time=0.01),
        pd.Series(values, pd.to_timedelta(FRAMES, unit="s")),
        xr.DataArray(values, {"time": ("time", FRAMES * 1000, {"units": "ms"})}, "time"),
    ):
        np.testing.assert_allclose(read(series).numbers(COUNTS), values.reshape(-1, 5).mean(axis=1))
    for events in (neo.Event(licks[::-1] * 1000 * pq.ms), nap.Ts(licks), {"licks": licks / 60 * pq.min}):
        counted = read(events, arrays="events").numbers(COUNTS)
        assert np.repeat(np.arange(600), counted.astype(int)).tolist() == [2, 70, 70, 305]
    for intervals in (nap.IntervalSet(*spans.T), neo.Epoch(spans[:, 0] * pq.s, [1050, 10_000] * pq.ms)):
        expected = np.repeat([0, 1, 0.5, 0, 1, 0], [10, 10, 1, 279, 100, 200])
        np.testing.assert_allclose(read(intervals).numbers(COUNTS), expected, atol=1e-9)


@pytest.fixture
def behaviour(tmp_path):
    """A file with no units, and each of NWB's ways to store events and states."""
    with h5py.File(write_nwb(tmp_path / "b.nwb"), "r+") as file:
        del file["units"]
        write_table(file.create_group("events/licks"), {"timestamp": [3.0, 1.0, 2.0], "side": ["l", "r", "l"]})
        kinds = {"event_times": [[2.0, 3.0], [1.0]], "label": ["l", "r"]}
        write_table(file.create_group("processing/task/kinds"), kinds)
        file["acquisition/pokes/timestamps"] = [1.0, 2.0, 3.0]
        for name, kind, times, data in [
            ("ttl", "LabeledEvents", [1.0, 2, 3], [0, 1, 1]),
            ("light", "IntervalSeries", [1.0, 3, 2, 4], [1, -1, 1, -1]),
            ("lines", "TimeSeries", [1.0, 2, 3, 5, 8, 9], [1, 2, -1, -2, 1, -1]),
            ("position", "SpatialSeries", FRAMES, np.column_stack([FRAMES, -FRAMES])),
            ("joined", "TimeSeries", FRAMES % 30, FRAMES),
        ]:
            file[f"acquisition/{name}/timestamps"], file[f"acquisition/{name}/data"] = times, data
            file[f"acquisition/{name}"].attrs["neurodata_type"] = kind
        file["acquisition/ttl/data"].attrs["labels"] = ["r", "l"]
        file["acquisition/lost/data"], file["acquisition/lost/starting_time"] = FRAMES, np.nan
        file["acquisition/lost/starting_time"].attrs["rate"] = 50.0
    return tmp_path / "b.nwb"


def test_events_and_states_of_a_file_without_units(behaviour):
    def bins_of(name):
        channels = read_channels(load_series(behaviour, name))
        return {own.name: np.flatnonzero(own.numbers(COUNTS) > 0.5).tolist() for own in channels}

    for name in ("licks", "kinds", "pokes", "ttl"):
        assert bins_of(name) == {name: [10, 20, 30]}
    for name in ("licks[side=l]", "kinds[label=l]", "ttl[label=l]"):
        assert bins_of(name) == {name: [20, 30]}
    assert bins_of("light") == {"light": list(range(10, 40))}
    assert bins_of("lines") == {"lines[1]": [*range(10, 30), *range(80, 90)], "lines[2]": list(range(20, 50))}
    np.testing.assert_array_equal(load_series(behaviour, "position[1]"), -FRAMES)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("position[2]", "among the channels"),
        ("licks[side=left]", "left"),
        ("joined", "again"),
        ("lost", "starting_time"),
    ],
)
def test_a_series_that_cannot_be_had_names_the_cause(behaviour, name, cause):
    with pytest.raises(mx.InputError, match=cause):
        load_series(behaviour, name)

import pickle

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import build_parser
from nwb_mixdpfa.cli.source_options import bin_options, load_options
from nwb_mixdpfa.fitting.job import prepare

from .small_files import poisson_spikes, write_nwb

SPIKES = poisson_spikes(rate=20)
STARTS = np.array([2.0, 12, 22, 32, 42])
GO = np.array([1.5, 2.25, np.nan, 1.75, 2.5])
SIDES = ["left", "right", "left", "left", "right"]
ALL = {"min_rate": 0, "quiet": True}


@pytest.fixture
def session(tmp_path):
    trials = {"id": [7, 8, 9, 10, 11], "start_time": STARTS, "stop_time": STARTS + np.array([4, 5, 3, 4, 6])}
    trials |= {"go_time": STARTS + GO, "delay_time": GO, "side": SIDES, "baseline": [1, 2, 3, 4, 5]}
    states = {"start_time": [0.0, 10, 30], "stop_time": [10.0, 30, 35], "label": ["NREM", "wake", "NREM"]}
    return mx.load(
        write_nwb(tmp_path / "a.nwb", SPIKES, tables={"intervals/trials": trials, "intervals/sleep": states})
    )


def around(events, edges):
    return [np.concatenate([np.histogram(times - event, edges)[0] for event in events]) for times in SPIKES.values()]


def test_counts_keep_each_trials_columns_and_clock(session):
    trials = session.trials(where="side = left")
    assert isinstance(trials, np.ndarray) and trials.tolist() == [[2, 6], [22, 25], [32, 36]]
    counts = mx.bin_spikes(session, {"task": pickle.loads(pickle.dumps(trials))[1:]}, bin_size=1, **ALL)["task"]
    assert counts["trial"].values.tolist() == [9] * 3 + [10] * 4
    assert counts["trial_time"].values.tolist() == [0.5, 1.5, 2.5, 0.5, 1.5, 2.5, 3.5]
    assert counts["trial_baseline"].values.tolist() == [3] * 3 + [4] * 4
    assert set(counts["side"].values) == {"left"}
    assert "side" not in mx.bin_spikes(session, {"moved": trials + 10}, **ALL)["moved"].coords


@pytest.mark.parametrize("how", [{"align": "go_time"}, {"align": "delay_time", "relative": True}])
def test_windows_around_an_event(session, how):
    with pytest.warns(UserWarning, match="Left out 1 of 5"):
        counts = mx.bin_spikes(session, window=(-0.5, 1), bin_size=0.5, **how, **ALL)["trials"]
    np.testing.assert_array_equal(counts, around((STARTS + GO)[[0, 1, 3, 4]], [-0.5, 0, 0.5, 1]))
    assert counts["trial_time"].values.tolist() == [-0.25, 0.25, 0.75] * 4
    assert counts["side"].values[::3].tolist() == ["left", "right", "left", "right"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "delay_time", "window": (0, 1)}, "add --relative"),
        ({"align": "go_time", "window": (0, 1), "relative": True}, "Leave out --relative"),
        ({"align": "go", "window": (0, 1)}, "go_time"),
        ({"align": "go_time"}, "needs a window"),
        ({"align": "go_time", "window": (1, 0)}, "a later stop"),
        ({"epochs": {"rest": (0, 10)}, "window": (0, 1)}, "--trials-file"),
    ],
)
def test_a_wrong_alignment_gets_its_remedy(session, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.bin_spikes(session, **options)


def test_windows_that_overlap_stay_on_one_clock(tmp_path):
    (tmp_path / "trials.csv").write_text("onset_time\n5\n6.3\n20\n")
    session = mx.load(SPIKES, trials_file=tmp_path / "trials.csv")
    with pytest.warns(UserWarning, match="overlap"):
        counts = mx.bin_spikes(session, window=(-1, 1), bin_size=0.5, **ALL)["trials"]
    np.testing.assert_array_equal(counts, np.delete(around([5, 6.3, 20], np.arange(-2, 3) / 2), [4, 5], axis=1))
    assert counts["trial_time"].values[4:6].tolist() == [0.25, 0.75]


def test_all_intervals_of_one_name_are_one_epoch(session, tmp_path):
    (tmp_path / "states.csv").write_text("name,start,stop\nNREM,0,10\nwake,10,30\nNREM,30,35\nNREM_late,40,50\n")
    for source in (session, mx.load(SPIKES, epochs_file=tmp_path / "states.csv")):
        assert mx.bin_spikes(source, "NREM", **ALL)["NREM"].attrs["intervals"] == [[0, 10], [30, 35]]


@pytest.mark.parametrize(
    "text",
    [
        "start,stop,go_time,side\n2,6,3.5,left\n12,17,14.25,none\n",
        "Trials\n\nside;Trial start;Trial end;go_time\nnone;12;17;14,25\nleft;2;6;3,5\n",
        "start (ms),duration (ms),go_time (ms),side\n2000,4000,3500,left\n12000,5000,14250,none\n",
        "start,stop,go_time,side\ns,s,ms,\n2,6,3500,left\n12,17,14250,none\n",
    ],
)
def test_a_table_of_trials(tmp_path, text):
    (tmp_path / "trials.csv").write_text(text)
    rows = mx.load(SPIKES, trials_file=tmp_path / "trials.csv").intervals["trials"]
    assert rows[["start_time", "stop_time", "go_time", "side"]].values.tolist() == [
        [2, 6, 3.5, "left"],
        [12, 17, 14.25, "none"],
    ]


def test_an_event_without_a_unit_is_not_guessed_beside_milliseconds(tmp_path):
    (tmp_path / "trials.csv").write_text("start (ms),stop (ms),go_time\n2000,6000,3500\n")
    with pytest.raises(mx.InputError, match="not for 'go_time'"):
        mx.load(SPIKES, trials_file=tmp_path / "trials.csv")


def test_the_flags_align_a_table_of_events(tmp_path):
    (tmp_path / "trials.csv").write_text("stimulus_onset,contrast\n5,0.25\n9.5,1\n20,0.25\n")
    flags = ["--trials-file", str(tmp_path / "trials.csv"), "--align", "stimulus_onset", "--around", "-1", "1"]
    args = build_parser().parse_args(["cluster", "x", "--in-place", "--bin-size", "1", *flags])
    counts = mx.bin_spikes(mx.load(SPIKES, **load_options(args)), **bin_options(args))["trials"]
    np.testing.assert_array_equal(counts, around([5, 9.5, 20], [-1, 0, 1]))
    assert counts["contrast"].values.tolist() == [0.25, 0.25, 1, 1, 0.25, 0.25]


def test_the_alm_files_responses_lie_beyond_its_rows(recordings):
    session = mx.load(recordings / "nwb" / "dandi000006_alm.nwb")
    with pytest.warns(UserWarning) as caught:
        session.trials()
    assert any("--align cue_start_time --relative" in str(warning.message) for warning in caught)
    table = session.intervals["trials"]
    spans = session.trials(align="cue_start_time", window=(-2, 2), relative=True)
    np.testing.assert_allclose(spans[:, 0], table["start_time"] + table["cue_start_time"] - 2)


def test_pynapples_counts_have_time_first():
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup({10 + unit: nap.Ts(times) for unit, times in SPIKES.items()})
    frame = group.count(0.5, nap.IntervalSet([2, 12], [4, 14]))
    counts = prepare(frame).counts
    np.testing.assert_array_equal(counts, around([2, 12], np.arange(5) / 2))
    assert counts["unit"].values.tolist() == [10, 11, 12] and counts.attrs["bin_size"] == 0.5
    assert counts["segment"].values.tolist() == [0] * 4 + [1] * 4
    with pytest.raises(mx.InputError, match="transpose"):
        prepare(frame.as_dataframe())
    with pytest.raises(mx.InputError, match="spike times"):
        prepare(group)


def test_a_tall_array_is_doubted():
    with pytest.warns(UserWarning, match="600 units in 12 bins"):
        prepare(pd.DataFrame(np.ones((600, 12))))


ONSETS = 3 + 4.0 * np.arange(14) + np.random.default_rng(0).uniform(0, 1, 14)
DELAYS = np.random.default_rng(1).uniform(0.5, 1.5, 14)


def with_trials(tmp_path, starts=ONSETS, stops=ONSETS + 2, **columns):
    tables = {"intervals/trials": {"start_time": starts, "stop_time": stops, **columns}}
    return mx.load(write_nwb(tmp_path / "t.nwb", SPIKES, tables=tables))


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("code", [-1, 0, -999, 9999])
@pytest.mark.parametrize("lacking", [[0, 5], [0, 1, 2, 4, 5, 7, 8, 10, 11]], ids=["few", "most"])
def test_a_code_for_no_event_is_no_time(tmp_path, code, relative, lacking):
    times = DELAYS + (0 if relative else ONSETS)
    times[lacking] = code
    with pytest.warns(UserWarning, match=f"Left out {len(lacking)} of 14 .* {code} is taken to mean none"):
        windows = with_trials(tmp_path, go=times).trials(align="go", window=(0, 1), relative=relative)
    np.testing.assert_allclose(windows[:, 0], np.delete(ONSETS + DELAYS, lacking))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delays", [np.resize([0, 0.5, 1], 14), np.resize([-1, -0.5, 0.5], 14), DELAYS - 1])
def test_set_delays_of_zero_and_below_are_times(tmp_path, delays):
    windows = with_trials(tmp_path, go=delays).trials(align="go", window=(0, 1), relative=True)
    np.testing.assert_allclose(windows[:, 0], ONSETS + delays)


def test_a_ragged_column_is_aligned_to_if_no_row_has_two_times(tmp_path):
    reward = [[time + 1] if row % 2 else [] for row, time in enumerate(ONSETS)]
    session = with_trials(tmp_path, reward=reward, licks=[[time, time + 1] for time in ONSETS])
    with pytest.warns(UserWarning, match="Left out 7 of 14"):
        np.testing.assert_allclose(session.trials(align="reward", window=(0, 1))[:, 0], ONSETS[1::2] + 1)
    with pytest.raises(mx.InputError, match="several times in 'licks'"):
        session.trials(align="licks", window=(0, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("starts", [ONSETS, 20.3 + 0.6 * np.arange(40)], ids=["apart", "touching"])
def test_single_precision_costs_no_bin(tmp_path, starts):
    session = with_trials(tmp_path, np.float32(starts), np.float32(starts) + np.float32(0.6))
    counts = mx.bin_spikes(session, "trials", bin_size=np.float32(0.2), **ALL)["trials"]
    np.testing.assert_array_equal(counts, around(starts, [0, 0.2, 0.4, 0.6]))


def test_intervals_that_end_a_microsecond_early_keep_their_bins_and_short_ones_are_named(session):
    pieces = np.arange(10.0, 30)[:, None] + [0, 1 - 1e-6]
    for cut, edges in [({}, np.arange(10, 30.1, 0.5)), ({"offset": 4.5, "duration": 15.5}, np.arange(14.5, 30.1, 0.5))]:
        counts = mx.bin_spikes(session, {"w": pieces}, bin_size=0.5, **cut, **ALL)["w"]
        np.testing.assert_array_equal(counts, around([0], edges))
    with pytest.warns(UserWarning, match="1 of 2 intervals of 'w' are shorter than a bin"):
        mx.bin_spikes(session, {"w": [(0, 0.499), (1, 2)]}, bin_size=0.5, **ALL)


def test_times_keep_their_unit(session):
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    spans = np.array([[6, 12], [30, 45]])
    for given in (
        spans / 60 * pq.min,
        [(6 * pq.s, 0.2 * pq.min), (30_000 * pq.ms, 45)],
        neo.Epoch([0.1, 0.5] * pq.min, [6000, 15_000] * pq.ms),
        (spans * 1000).astype("timedelta64[ms]"),
        [[pd.Timedelta(seconds=int(end)) for end in span] for span in spans],
        pd.DataFrame((spans * 1000).astype("timedelta64[ms]"), columns=["start_time", "stop_time"]),
    ):
        np.testing.assert_allclose(mx.bin_spikes(session, {"w": given}, **ALL)["w"].attrs["intervals"], spans)
    np.testing.assert_allclose(session.trials(window=[-500, 1000] * pq.ms)[0], [1.5, 3])
    assert mx.load({0: [250 * pq.ms, 1 * pq.min]}).spike_times(0).tolist() == [0.25, 60]

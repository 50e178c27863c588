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

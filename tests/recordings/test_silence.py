"""Time that was not recorded, units that are lost, and neurons that are sorted twice."""

import shutil

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import build_parser, main
from nwb_mixdpfa.cli.source_options import bin_options
from nwb_mixdpfa.recordings import duplicates

from .small_files import binned, poisson_spikes, write_nwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STARTS = 8.0 * np.arange(20)
TRIALS = {"intervals/trials": {"start_time": STARTS, "stop_time": STARTS + 3}}


def only(keep, n_units=20, seconds=160.0):
    return {unit: times[keep(times)] for unit, times in poisson_spikes(n_units, seconds, 10.0).items()}


def missing(counts):
    return counts["time"].values[counts.isnull().all("unit")]


@pytest.mark.parametrize("units", [None, [3]])
def test_the_time_between_trials_is_missing_where_no_unit_fires_in_it(tmp_path, units):
    spikes = only(lambda t: t % 8 < 3)
    session = mx.load(write_nwb(tmp_path / "a.nwb", spikes, tables=TRIALS))
    assert not binned(session, "trials", units=units).isnull().any() and not session.notes
    counts = binned(session, (0, 160), units=units, min_rate=7)
    expected = np.where(counts["time"] % 8 < 3, np.histogram(spikes[3], np.linspace(0, 160, 1601))[0], np.nan)
    np.testing.assert_array_equal(counts.sel(unit=3), expected)
    assert ["between the trials" in note for note in session.notes] == [True]


def test_margins_around_trials_are_kept(tmp_path):
    session = mx.load(write_nwb(tmp_path / "a.nwb", only(lambda t: (t + 0.5) % 8 < 4.5), tables=TRIALS))
    counts = binned(session, (0, 150))
    phase = counts["time"].values % 8
    is_missing = counts.isnull().all("unit").values
    assert is_missing[(phase > 4) & (phase < 7.5)].all() and not is_missing[(phase < 3.9) | (phase > 7.6)].any()


def test_units_that_are_quiet_between_trials_stay_zero_while_another_fires(tmp_path):
    spikes = only(lambda t: t % 8 < 3) | {20: np.arange(0.05, 160, 0.2)}
    session = mx.load(write_nwb(tmp_path / "a.nwb", spikes, tables=TRIALS))
    assert not binned(session, (0, 160), units=range(20)).isnull().any()
    assert not session.notes


def test_sparse_firing_between_trials_is_not_taken_for_margins(tmp_path):
    spikes = only(lambda t: t % 8 < 3) | {20: poisson_spikes(1, 160, 0.3, seed=1)[0]}
    session = mx.load(write_nwb(tmp_path / "a.nwb", spikes, tables=TRIALS))
    assert not binned(session, (0, 150)).isnull().any()
    assert "silent at once" in session.notes[0]


def test_trials_stand_in_for_the_obs_intervals_of_a_real_file(recordings, tmp_path):
    path = shutil.copyfile(recordings / "nwb" / "dandi000140_pmd.nwb", tmp_path / "a.nwb")
    stated = binned(mx.load(path), (0, 80))
    with h5py.File(path, "r+") as file:
        del file["units/obs_intervals"], file["units/obs_intervals_index"]
    np.testing.assert_array_equal(binned(mx.load(path), (0, 80)), stated)


def test_a_dropout_is_zero_with_a_warning_and_missing_when_asked():
    session = mx.load(only(lambda t: (t < 50.05) | (t > 50.95)))
    assert not binned(session, (60, 100)).isnull().any() and not session.notes
    with pytest.warns(UserWarning, match=r"silent at once from 50\.0 to 51\.0 s.*--mask-silence"):
        assert not binned(session, (0, 100)).isnull().any()
    np.testing.assert_allclose(missing(binned(session, (0, 100), mask_silence=True)), 50.05 + np.arange(10) / 10)


def test_a_silence_that_the_file_explains_is_no_news(tmp_path):
    invalid = {"intervals/invalid_times": {"start_time": [50.0], "stop_time": [90.0]}}
    session = mx.load(write_nwb(tmp_path / "a.nwb", only(lambda t: (t < 50) | (t > 90)), tables=invalid))
    assert (len(missing(binned(session, (0, 160)))), session.notes) == (400, [])


@pytest.mark.parametrize(("gone", "words"), [((40, 160), "after 40"), ((0, 90), "until 90"), ((60, 100), "60 to 100")])
def test_a_lost_unit_is_named(gone, words):
    spikes = poisson_spikes(6, 160, 10.0)
    regular = np.arange(0.05, 160, 0.1)
    spikes[2] = regular[(regular < gone[0]) | (regular > gone[1])]
    session = mx.load(spikes)
    with pytest.warns(UserWarning, match=f"unit 2 (from )?{words} s"):
        assert not binned(session, (0, 160)).isnull().any()
    is_missing = binned(session, (0, 160), bin_size=1.0, mask_silence=True).isnull()
    assert is_missing.sum("time").values == pytest.approx([0, 0, gone[1] - gone[0], 0, 0, 0], abs=2)
    assert is_missing.sel(unit=2, time=slice(*gone)).all()


@pytest.mark.parametrize("most_spikes", [500_000, 5000])
def test_a_neuron_sorted_twice_is_kept_unless_asked(monkeypatch, most_spikes):
    monkeypatch.setattr(duplicates, "_MOST_SPIKES", most_spikes)
    spikes = poisson_spikes(6, 600, 10.0)
    spikes[0] = spikes[4][::3] - 0.0006
    spikes[1] = spikes[3][::2] + 0.002  # driven through a synapse
    session = mx.load(spikes)
    with pytest.warns(UserWarning, match="One neuron.*unit 0 shares 100% of its spikes with unit 4"):
        assert len(binned(session, (0, 60))) == 6
    counts = binned(session, (0, 60), drop_duplicates=True)
    assert (counts["unit"].values.tolist(), counts.attrs["removed"]) == ([1, 2, 3, 4, 5], {"not a duplicate": 1})


@pytest.mark.parametrize("kind", ["bursts", "rounded"])
def test_firing_together_is_no_duplicate(kind):
    rng = np.random.default_rng(0)
    if kind == "bursts":
        spikes = {
            u: np.sort((np.arange(300)[:, None] / 4 + rng.uniform(0, 0.1, (300, n))).ravel())
            for u, n in enumerate((60, 5))
        }
    else:
        spikes = {u: np.flatnonzero(rng.random(3000) < p) * 0.025 for u, p in enumerate((0.9, 0.1))}
    assert len(binned(mx.load(spikes), (0, 75), drop_duplicates=True)) == 2


def test_the_alm_file_has_dropouts_and_a_duplicate(recordings, capsys):
    main(["inspect", str(recordings / "nwb" / "dandi000006_alm.nwb")])
    shown = capsys.readouterr().out
    assert "silent at once 67 times" in shown and "unit 1001 shares 95% of its spikes with unit 14." in shown
    assert "may have been lost" not in shown


@pytest.mark.parametrize(
    "name", ["nwb/dandi000140_pmd.nwb", "nwb/human_mtl.nwb", "kilosort_60s", "plate", "sleep_wake"]
)
def test_clean_recordings_raise_no_alarm(recordings, name):
    if name in ("plate", "sleep_wake"):
        times, unit = map(np.load(recordings / "known_groups" / f"{name}.npz").get, ("times", "unit"))
        session = mx.load({int(key): times[unit == key] for key in np.unique(unit)})
    else:
        session = mx.load(recordings / name, sampling_rate=30000 if "kilosort" in name else None)
    mx.bin_spikes(session, bin_size=0.5, min_rate=0, quiet=True)
    # The human recording does have one bin in which most units fire.
    assert [note.partition(",")[0] for note in session.notes] == (
        ["In 1 bin of 'recording'"] if "human" in name else []
    )


def test_the_options_have_flags():
    args = build_parser().parse_args(["cluster", "a", "-o", "b", "--mask-silence", "--drop-duplicates"])
    assert bin_options(args) == {"mask_silence": True, "drop_duplicates": True}

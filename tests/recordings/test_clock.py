"""Spike times that cannot be right are refused, and those that are only out of order are sorted."""

import h5py
import numpy as np
import pytest

import nwb_mixdpfa as mx

from .small_files import poisson_spikes, write_nwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)


def wrapped(seconds, dtype):
    return np.round(seconds * 30000).astype(np.int64).astype(dtype)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t % 10 - 2,
        lambda t: t % 0.7,
        lambda t: np.where(t < 280, t, t - 280),
        lambda t: wrapped(t, np.uint16) / 30000,
        lambda t: wrapped(t * 10 + 70000, np.int32) / 30000,
        lambda t: wrapped(t + 143000, np.uint32) / 30000,
        lambda t: wrapped(np.r_[-0.001, t], np.uint32) / 30000,
        lambda t: wrapped(np.r_[-0.001, t], np.uint64) / 30000,
    ],
    ids=["trials", "short trials", "two files", "uint16", "int32", "uint32", "below zero", "below zero in uint64"],
)
def test_a_clock_that_starts_again_is_refused(tmp_path, change):
    spikes = {unit: change(times) for unit, times in poisson_spikes(4, 300.0).items()}
    for source in (spikes, write_nwb(tmp_path / "a.nwb", spikes)):
        with pytest.raises(mx.InputError, match=r"wrap(s|ped) around"):
            mx.load(source).spike_times(0)


@pytest.mark.parametrize(
    "change",
    [
        RNG.permutation,
        lambda t: t[::-1],
        lambda t: np.roll(t, 1),
        lambda t: np.roll(t, 700),
        lambda t: np.concatenate(RNG.permutation(t.reshape(30, -1))),
        lambda t: t[np.argsort(t + RNG.normal(0, 0.1, len(t)))],
        lambda t: np.r_[t[:900], t[3], t[900:1500], t[2000], t[1500:]],
    ],
    ids=["shuffled", "reversed", "one moved", "halves swapped", "trials shuffled", "jittered", "strays"],
)
def test_mere_disorder_is_sorted(tmp_path, change):
    spikes = {unit: change(times) for unit, times in poisson_spikes(4, 300.0).items()}
    session = mx.load(write_nwb(tmp_path / "a.nwb", spikes))
    for unit, times in spikes.items():
        np.testing.assert_array_equal(session.spike_times(unit), np.sort(times))


def test_one_merged_unit_is_sorted():
    spikes = poisson_spikes(5)
    spikes[0] = np.r_[spikes[0], spikes.pop(4)]
    np.testing.assert_array_equal(mx.load(spikes).spike_times(0), np.sort(spikes[0]))


def test_trial_relative_times_that_were_sorted_are_told_by_the_trials(tmp_path):
    spikes = {unit: np.sort(times % 10) for unit, times in poisson_spikes(3, 300.0).items()}
    trials = {"start_time": 10.0 * np.arange(30), "stop_time": 10.0 * np.arange(1, 31)}
    with pytest.warns(UserWarning, match="count from each trial's start"):
        mx.load(write_nwb(tmp_path / "a.nwb", spikes, tables={"intervals/trials": trials}))


@pytest.mark.parametrize(("entry", "units"), [(0, [0, 1]), (1, [1, 2]), (2, [0])])
def test_a_wrapped_index_is_refused_for_both_units_that_it_harms(tmp_path, entry, units):
    with h5py.File(write_nwb(tmp_path / "a.nwb", poisson_spikes()), "r+") as file:
        file["units/spike_times_index"][entry] -= 256
    for unit in units:
        with pytest.raises(mx.InputError, match=r"index .* wrapped around"):
            mx.load(tmp_path / "a.nwb").spike_times(unit)


def test_samples_that_outgrew_their_type_are_refused(tmp_path):
    np.save(tmp_path / "spike_times.npy", wrapped(np.linspace(0, 80000, 1000), np.int32))
    np.save(tmp_path / "spike_clusters.npy", np.arange(1000) % 100)
    with pytest.raises(mx.InputError, match="too large for int32"):
        mx.load(tmp_path, sampling_rate=30000)

"""Counts in which the truth is known: simulations among drift, trials and shared signals, and stacked recordings."""

from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import nwb_mixdpfa as mx

from .recordings import allen_counts, steinmetz_counts

SURROUNDINGS = ("plain", "drift", "signals", "trials")  # the last has the other two as well
TRIAL_BINS = 15
CONTINUOUS = ("allen", "alm", "human", "kilosort", "head_direction", "sleep_wake", "plate")
IN_TRIALS = ("steinmetz2", "steinmetz9", "steinmetz13", "steinmetz18", "v1_v2", "pmd")
RECORDINGS = (*CONTINUOUS, *IN_TRIALS)


def wander(rng: np.random.Generator, n: int, n_bins: int, width: float) -> np.ndarray:
    """(n, time) smooth curves of mean 0 and variance 1."""
    margin = round(4 * width)
    curves = gaussian_filter1d(rng.normal(size=(n, n_bins + 2 * margin)), width)[:, margin:-margin]
    return (curves - curves.mean(axis=1, keepdims=True)) / curves.std(axis=1, keepdims=True)


def as_counts(values: np.ndarray, trial_bins: int | None = None, bin_size: float = 0.1) -> xr.DataArray:
    """(unit, time) values as ``bin_spikes`` would give them, with a second between trials."""
    bins = np.arange(values.shape[1])
    segment = bins // (trial_bins or len(bins))
    coords = {"unit": np.arange(len(values)), "time": bin_size * (bins + 0.5) + segment, "segment": ("time", segment)}
    return xr.DataArray(values.astype(float), coords, ("unit", "time"), attrs={"bin_size": bin_size})


def own_activity(
    rng: np.random.Generator, labels: np.ndarray, n_bins: int, size: float = 0.5, width: float = 4.0
) -> np.ndarray:
    """(unit, time) log rates from a baseline and a factor for each label."""
    baseline, factor = (wander(rng, labels.max() + 1, n_bins, width)[labels] for _ in range(2))
    return size * (baseline + 0.7 * rng.normal(size=(len(labels), 1)) * factor)


def scene(rng: np.random.Generator, activity: np.ndarray, surroundings: str) -> xr.DataArray:
    """Counts with these (unit, time) log rates, among things that make no population."""
    n_units, n_bins = activity.shape
    log_rate = activity + rng.normal(0, 0.3, (n_units, 1))
    if surroundings in ("drift", "trials"):
        log_rate += 0.3 * wander(rng, n_units, n_bins, n_bins / 6)
    if surroundings in ("signals", "trials"):
        log_rate += 0.3 * rng.normal(1, 0.4, (n_units, 1)) * wander(rng, 1, n_bins, 6)
    if surroundings == "signals":
        log_rate += 0.25 * rng.normal(size=(n_units, 1)) * wander(rng, 1, n_bins, 6)
    if surroundings == "trials":
        log_rate += 0.3 * wander(rng, n_units, TRIAL_BINS, 2)[:, np.arange(n_bins) % TRIAL_BINS]
    return as_counts(rng.poisson(np.exp(log_rate)), TRIAL_BINS if surroundings == "trials" else None)


def recording(data: Path, name: str, rng: np.random.Generator, n_units: int, n_bins: int) -> xr.DataArray:
    """At most so many of a recording's active units, at random, in its first bins."""
    counts = _whole(data, name).isel(time=slice(n_bins))
    active = np.flatnonzero(counts.mean("time").values / counts.attrs["bin_size"] > (2 if name in IN_TRIALS else 0.5))
    if name == "plate":  # whole wells, since a few electrodes of each would be alone
        wells = counts["region"].values[active]
        active = active[np.argsort(rng.permutation(wells.max() + 1)[wells], kind="stable")]
    else:
        active = rng.permutation(active)
    return counts[np.sort(active[:n_units])]


def stacked(data: Path, names: tuple[str, ...], rng: np.random.Generator, n_units: int, n_bins: int) -> xr.DataArray:
    """So many units of each recording, side by side. ``region`` numbers the recordings, which share no moment."""
    parts = [recording(data, name, rng, n_units, n_bins) for name in names]
    n_bins = min(part.sizes["time"] for part in parts)
    trial_bins = int(np.bincount(parts[0]["segment"]).max()) if names[0] in IN_TRIALS else None
    counts = as_counts(np.concatenate([part.values[:, :n_bins] for part in parts]), trial_bins)
    return counts.assign_coords(region=("unit", np.repeat(np.arange(len(parts)), [len(part) for part in parts])))


@cache
def _whole(data: Path, name: str) -> xr.DataArray:
    if name == "allen":
        return allen_counts(data / "allen_719161530")
    if name.startswith("steinmetz"):
        return steinmetz_counts(data / "steinmetz" / f"session{name.removeprefix('steinmetz')}.npz")
    if name in ("alm", "human", "kilosort", "pmd"):
        return _binned(data, name)
    with np.load(data / "known_groups" / f"{name}.npz") as file:
        if name == "v1_v2":
            return as_counts(file["counts"].reshape(len(file["counts"]), -1), file["counts"].shape[2])
        if name == "head_direction":
            fine = file["counts"][:, : file["counts"].shape[1] // 8 * 8]
            return as_counts(fine.reshape(len(fine), -1, 8).sum(axis=2), bin_size=0.2)
        times, unit = file["times"], file["unit"].astype(int)
        groups = np.unique(file["well" if name == "plate" else "group"], return_inverse=True)[1]
    start = times.min() if name == "plate" else 600.0  # awake
    edges = np.arange(len(groups) + 1), start + 0.1 * np.arange(5001)
    return as_counts(np.histogram2d(unit, times, edges)[0]).assign_coords(region=("unit", groups))


def _binned(data: Path, name: str) -> xr.DataArray:
    if name == "kilosort":
        session, epoch = mx.load(data / "kilosort_60s", sampling_rate=30_000), (0.0, 60.0)
    elif name == "pmd":
        session = mx.load(data / "nwb" / "dandi000140_pmd.nwb")
        epoch = session.trials(align="move_onset_time", window=(-0.5, 0.5))
    elif name == "alm":
        session, epoch = mx.load(data / "nwb" / "dandi000006_alm.nwb"), (600.0, 900.0)
    else:
        session = mx.load(data / "nwb" / "human_mtl.nwb")
        first = min(session.spike_times(unit)[0] for unit in session.units.index)
        epoch = (first, first + 600.0)
    bin_size = 0.25 if name == "human" else 0.1
    return mx.bin_spikes(session, {name: epoch}, bin_size=bin_size, min_rate=0.5, quiet=True)[name]

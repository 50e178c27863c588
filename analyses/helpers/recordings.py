"""The real counts that the studies use. docs/evidence.md says where each is published."""

from pathlib import Path

import numpy as np
import xarray as xr

CORI = Path("continuous", "cori.npz")


def allen_counts(folder: Path) -> xr.DataArray:
    """Natural movie one in the counts that G. Wei published (GitHub weigcdsb/bi_clustering), in bins of 0.5 s."""
    counts = np.loadtxt(folder / "Y.csv", delimiter=",")
    areas = np.loadtxt(folder / "Lab_neuron.csv", delimiter=",").astype(int)
    coords = {
        "unit": np.arange(len(counts)),
        "time": 2822.161967 + 0.5 * (np.arange(counts.shape[1]) + 0.5),
        "region": ("unit", np.array(["CA1", "LP", "VISp"])[areas - 1]),
    }
    epoch = xr.DataArray(counts, coords, ("unit", "time"), attrs={"bin_size": 0.5, "epoch": "movie"})
    return epoch.isel(time=slice(60, 660))


def steinmetz_counts(path: Path) -> xr.DataArray:
    """The units above 1 Hz in bins of 40 ms, each trial a segment.

    The file holds ``counts`` (unit, trial, bin of 10 ms), ``region`` and ``trial_start``.
    """
    with np.load(path) as file:
        fine, region, trial_start = file["counts"], file["region"], file["trial_start"]
    n_units, n_trials, _ = fine.shape
    counts = fine.reshape(n_units, n_trials, -1, 4).sum(axis=3, dtype=float)
    per_trial = counts.shape[2]
    coords = {
        "unit": np.arange(n_units),
        "time": (trial_start[:, None] + 0.04 * (np.arange(per_trial) + 0.5)).ravel(),
        "region": ("unit", region),
        "segment": ("time", np.repeat(np.arange(n_trials), per_trial)),
    }
    trials = xr.DataArray(counts.reshape(n_units, -1), coords, ("unit", "time"))
    return trials[trials.values.mean(axis=1) / 0.04 > 1].assign_attrs(bin_size=0.04, epoch="trials")


def cori_counts(path: Path, start: float, stop: float) -> xr.DataArray:
    """Some seconds of the continuous recording of the mouse Cori (Steinmetz et al. 2019), in bins of 0.1 s.

    The file has ``n_spikes``, ``region`` and ``steps``, whose running sum is each spike's millisecond, unit by unit.
    """
    with np.load(path) as file:
        trains, region = np.split(np.cumsum(file["steps"]) / 1000, np.cumsum(file["n_spikes"])[:-1]), file["region"]
    edges = start + 0.1 * np.arange(round(10 * (stop - start)) + 1) - 1e-6
    counts = np.array([np.diff(np.searchsorted(train, edges)) for train in trains], float)
    coords = {"unit": np.arange(len(counts)), "time": (edges[1:] - 0.05).round(3), "region": ("unit", region)}
    return xr.DataArray(counts, coords, ("unit", "time"), attrs={"bin_size": 0.1})

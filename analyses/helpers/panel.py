"""Real recordings whose halves are fitted apart. docs/evidence.md says where each is published."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from nwb_mixdpfa.core.counts import timeline_of

from .recordings import CORI, allen_counts, cori_counts, steinmetz_counts


def m1_counts(data: Path) -> xr.DataArray:
    """Ten minutes of reaching, in bins of 0.1 s."""
    counts = _stored(data / "continuous" / "m1.npz")[:, :12_000].astype(int)
    return _labelled(counts[:, ::2] + counts[:, 1::2])


def active(counts: xr.DataArray, most: int, rng: np.random.Generator, least: float = 0.1) -> xr.DataArray:
    """At most so many of the units that have more than ``least`` spikes to a bin in both halves."""
    rates = [counts[:, half].mean("time") for half in timeline_of(counts).halves()]
    rows = np.flatnonzero(np.minimum(*rates) > least)
    return counts[np.sort(rng.choice(rows, min(most, len(rows)), replace=False))]


def _stored(path: Path) -> np.ndarray:
    with np.load(path) as file:
        return file["counts"]


def _labelled(counts: np.ndarray) -> xr.DataArray:
    """From (unit, time), or from (unit, trial, bin)."""
    labelled = xr.DataArray(counts.reshape(len(counts), -1).astype(float), dims=("unit", "time"))
    return labelled.assign_coords(segment=("time", np.arange(labelled.shape[1]) // counts.shape[-1]))


def _mouse(number: int) -> Callable[[Path, np.random.Generator], xr.DataArray]:
    return lambda data, rng: active(steinmetz_counts(data / "steinmetz" / f"session{number}.npz"), 120, rng, 0.16)


PANEL: dict[str, Callable[[Path, np.random.Generator], xr.DataArray]] = {
    "allen": lambda data, _: allen_counts(data / "allen_719161530"),
    "cori-100s": lambda data, rng: active(cori_counts(data / CORI, 1300, 1400), 83, rng),
    "cori-600s": lambda data, rng: active(cori_counts(data / CORI, 100, 700), 120, rng),
    "m1": lambda data, rng: active(m1_counts(data), 100, rng),
    "head-direction": lambda data, rng: active(
        _labelled(_stored(data / "continuous" / "head_direction_62.npz")[:, :6000]), 62, rng
    ),
    "v1-v2": lambda data, rng: active(_labelled(_stored(data / "known_groups" / "v1_v2.npz")), 85, rng),
    **{f"steinmetz-{number}": _mouse(number) for number in (2, 13, 9, 18)},
}

"""Counts whose groups are known. docs/evidence.md says where each real recording is published."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

import nwb_mixdpfa as mx

from .panel import active, m1_counts
from .recordings import steinmetz_counts

MICE = (2, 9, 13, 18)
_TRIALS = 200


class Known(NamedTuple):
    counts: xr.DataArray
    groups: np.ndarray  # -1 where a unit's group is not known
    baseline: np.ndarray | None = None  # (group, time), of a simulation


def simulated(_: Path | None, seed: int, case: Any, **changes: Any) -> Known:
    truth = mx.simulate(case, seed=seed, **changes)
    return Known(truth.counts, truth.labels.values, truth.baseline.values)


def faint(data: Path | None, seed: int) -> Known:
    """Four populations of 3 to 9 units, in so few spikes as to leave doubt."""
    sizes = np.random.default_rng([seed, 2]).integers(3, 10, 4).tolist()
    return simulated(data, seed, "as-printed", units_per_cluster=sizes, n_bins=200, offset_mean=-0.5)


def bursting(_: Path | None, seed: int) -> Known:
    """Half of the units fire in bursts of geometric length, four spikes on average."""
    truth, rng = mx.simulate(seed=seed, units_per_cluster=[7] * 4, n_bins=500), np.random.default_rng([seed, 2])
    counts, events = truth.counts.copy(), rng.poisson(truth.expected_counts.values[::2] / 4)
    counts[::2] = events + rng.negative_binomial(np.maximum(events, 1), 1 / 4) * (events > 0)
    return Known(counts, truth.labels.values)


def recorded(
    _: Path | None, seed: int, seconds: float = 50, bin_size: float = 0.1, rates: tuple[float, float] = (3, 20)
) -> Known:
    """Four populations of seven units, each with a baseline and two factors that are smooth over 0.3 s."""
    rng, groups, step = np.random.default_rng(seed), np.repeat(np.arange(4), 7), 0.01
    curves = _smooth(rng, (4, 3, round(seconds / step)), 0.3 / step)[groups]
    gain = np.exp(np.einsum("ik,ikt->it", np.c_[np.full(28, 0.5), rng.normal(0, 0.4, (28, 2))], curves))
    expected = step * np.exp(rng.uniform(*np.log(rates), (28, 1))) * gain / gain.mean(axis=1, keepdims=True)
    return Known(_labelled(rng.poisson(expected.reshape(28, -1, round(bin_size / step)).sum(axis=2))), groups)


def gain_alone(_: Path | None, seed: int) -> Known:
    """Forty independent units that rise and fall together."""
    truth = mx.simulate(seed=seed, n_clusters=40, units_per_cluster=1, n_factors=0, baseline_sd=0.3, n_signals=1)
    rng, gain = np.random.default_rng([seed, 2]), truth.signals.values[:, 0]
    log_rate = truth.baseline.values + np.outer(rng.normal(1.0, 0.2, 40), 0.45 * gain / gain.std())
    return Known(truth.counts.copy(data=rng.poisson(np.exp(log_rate))), np.arange(40))


def planted_in_trials(data: Path, seed: int, mouse: int) -> Known:
    rng = np.random.default_rng(seed)
    return _plant(_active_units(data, mouse, 6.0, 150, rng), rng)


def planted_in_v1(data: Path, seed: int) -> Known:
    with np.load(data / "known_groups" / "v1_v2.npz") as file:
        counts = file["counts"][:, :100]
    return _plant(_labelled(counts.reshape(len(counts), -1)), np.random.default_rng(seed))


def assemblies_in_m1(data: Path, seed: int) -> Known:
    """Six groups of ten units drop spikes at a rate that one quick curve for each group decides."""
    rng = np.random.default_rng(seed)
    counts = active(m1_counts(data)[:, :2400], 100, rng)
    groups = rng.permutation(len(counts)) // 10
    groups[groups >= 6] = -1
    survival = expit(rng.uniform(0.9, 2.1, (len(counts), 1)) * _smooth(rng, (6, counts.shape[1]), 1.5)[groups])
    thinned = rng.binomial(counts.values.astype(int), np.where(groups[:, None] < 0, 1.0, survival))
    return Known(counts.copy(data=thinned.astype(float)), groups)


def shifted_m1(data: Path, seed: int) -> Known:
    """Each unit is moved in time by a lag of its own, so nothing is shared."""
    rng = np.random.default_rng(seed)
    counts = active(m1_counts(data)[:, :2400], 100, rng)
    rows = [np.roll(row, rng.integers(len(row))) for row in counts.values]
    return Known(counts.copy(data=rows), np.arange(len(counts)))


def strangers(data: Path, seed: int, size: int = 40) -> Known:
    """Units of four mice, stacked. No pair from two mice is a population, but one mouse may hold several."""
    rng = np.random.default_rng(seed)
    parts = [_active_units(data, mouse, 2.0, size, rng) for mouse in MICE]
    counts = _labelled(np.vstack(parts)).assign_coords(time=parts[0]["time"], segment=parts[0]["segment"])
    return Known(counts, np.repeat(MICE, size))


def plate(data: Path, seed: int, wells: int = 48) -> Known:
    """Two minutes of separate cultures: the electrodes above 0.2 Hz, in bins of 0.1 s."""
    with np.load(data / "known_groups" / "plate.npz") as file:
        times, electrode, well = file["times"], file["unit"], np.unique(file["well"], return_inverse=True)[1]
    edges = times.min() + np.random.default_rng(seed).uniform(0, 450) + 0.1 * np.arange(1201)
    counts = np.histogram2d(electrode, times, [np.arange(len(well) + 1), edges])[0]
    kept = (counts.sum(axis=1) > 24) & (well < wells)
    return Known(_labelled(counts[kept]), well[kept])


def ring(data: Path, seed: int) -> Known:
    """Head-direction cells of two areas for 400 s, in bins of 0.2 s. They are one population."""
    counts = head_direction(data, 2000, 8, start=int(np.random.default_rng(seed).integers(60_000)))
    counts = counts[counts.sum("time") > 100]
    return Known(counts, np.zeros(len(counts), int))


def head_direction(data: Path, n_bins: int, summed: int, start: int = 0) -> xr.DataArray:
    """So many sums of so many bins of 25 ms."""
    with np.load(data / "known_groups" / "head_direction.npz") as file:
        fine = file["counts"][:, start : start + n_bins * summed]
    return _labelled(fine.reshape(len(fine), n_bins, summed).sum(axis=2))


def pair_shares(found: np.ndarray, groups: np.ndarray) -> dict[str, float]:
    """The share of joined pairs that cross groups, of pairs within a group that are joined, and of all that are."""
    first, second = np.triu_indices(len(groups), 1)
    joined, within = found[first] == found[second], groups[first] == groups[second]
    return {
        "crossing": float((joined & ~within).sum() / max(joined.sum(), 1)),
        "kept": float((joined & within).sum() / max(within.sum(), 1)),
        "joined": float(joined.mean()),
    }


def _labelled(counts: np.ndarray) -> xr.DataArray:
    return xr.DataArray(counts.astype(float), {"unit": np.arange(len(counts))}, ("unit", "time"))


def _smooth(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Noise of variance 1, smoothed along the last axis."""
    margin = round(4 * width)
    noise = gaussian_filter1d(rng.standard_normal((*shape[:-1], shape[-1] + 2 * margin)), width)[..., margin:-margin]
    return noise / noise.std()


def _active_units(data: Path, mouse: int, rate: float, most: int, rng: np.random.Generator) -> xr.DataArray:
    counts = steinmetz_counts(data / "steinmetz" / f"session{mouse}.npz")
    counts = counts[:, counts["segment"].values < _TRIALS]
    active = np.flatnonzero(counts.mean("time") / counts.attrs["bin_size"] > rate)
    return counts[np.sort(rng.choice(active, min(most, len(active)), replace=False))]


def _plant(counts: xr.DataArray, rng: np.random.Generator, size: int = 15) -> Known:
    """Drop spikes at a rate that a baseline and one factor of each group decide. Real structure stays beneath."""
    n_groups, n_trials = min(len(counts) // 20, 6), len(np.unique(counts.coords.get("segment", 0)))
    groups = rng.permutation(np.arange(len(counts)) // size)
    groups[groups >= n_groups] = -1
    paths = 1.2 * _smooth(rng, (2, n_groups, n_trials, counts.shape[1] // n_trials), 2.5).reshape(2, n_groups, -1)
    survival = expit(paths[0, groups] + rng.standard_normal((len(counts), 1)) * paths[1, groups])
    thinned = rng.binomial(counts.values.astype(int), np.where(groups[:, None] < 0, 1.0, survival))
    return Known(counts.copy(data=thinned.astype(float)), groups)


_SIMULATIONS = ("baseline-led", "as-printed", "three-factors", "shared-baseline", "sparse", "brain-wide")
KNOWN: dict[str, Callable[..., Known]] = {
    **{case: partial(simulated, case=case) for case in _SIMULATIONS},
    "faint": faint,
    "bursting": bursting,
    "unequal": partial(simulated, case="as-printed", units_per_cluster=[30, 8, 4, 3], n_bins=500),
    **{f"{seconds}s": partial(recorded, seconds=seconds) for seconds in (10, 25, 50, 100)},
    "wide-bins": partial(recorded, bin_size=1.0),
    "quiet": partial(recorded, rates=(0.2, 1.0)),
    "gain-alone": gain_alone,
    **{f"planted-{mouse}": partial(planted_in_trials, mouse=mouse) for mouse in MICE},
    "planted-v1": planted_in_v1,
    "assemblies-m1": assemblies_in_m1,
    "shifted-m1": shifted_m1,
    "strangers": strangers,
    "plate": plate,
    "ring": ring,
}

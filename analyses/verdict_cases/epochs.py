"""The populations changed between two epochs, or are stable."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import IN_TRIALS, RECORDINGS, SURROUNDINGS, own_activity, recording, scene

LABELS = np.repeat(np.arange(3), 8)
# Each has several populations. Within a single one, as of the head-direction cells, an exchange of units is no change.
DEALT = ("allen", "steinmetz13", "alm", "v1_v2", "human", "steinmetz2")


def claims(bench: Bench, epochs: list[xr.DataArray], clear: bool, real: bool = False) -> Iterator[Claim]:
    """A first epoch against the same populations and against changed ones. Only ``clear`` ones must be told."""
    fits = dict(zip(("first", "same", "moved"), map(bench.fit if real else bench.fit_scene, epochs), strict=True))
    same, moved, _ = mx.compare_epochs(fits, **bench.quietly).pairs.itertuples()
    yield Claim("changed", False, same.changed)
    yield Claim("stable", False, moved.stable)
    if clear:
        yield Claim("changed", True, moved.changed)
        yield Claim("stable", True, same.stable)


def simulated(rng: np.random.Generator, seed: int, size: float, n_bins: int, one_in: int) -> list[xr.DataArray]:
    after = np.where(np.arange(len(LABELS)) % one_in, LABELS, (LABELS + 1) % 3)
    activities = (own_activity(rng, labels, n_bins, size) for labels in (LABELS, LABELS, after))
    return [scene(rng, activity, SURROUNDINGS[seed % 4]) for activity in activities]


def clear(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """A third of the units move."""
    return claims(bench, simulated(rng, seed, 0.5, 750, 3), True)


def faint(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """A quarter of the units move, which is the least change that "stable" rules out."""
    return claims(bench, simulated(rng, seed, rng.uniform(0.2, 0.35), 450, 4), False)


def dealt(counts: xr.DataArray, rng: np.random.Generator, in_trials: bool) -> list[xr.DataArray]:
    """Two epochs of alternate stretches, and the second again with the ids of half of the units passed round."""
    stretch = timeline_of(counts).segment if in_trials else np.arange(counts.sizes["time"]) // 100
    counts = counts.assign_coords(segment=("time", stretch))
    first, second = (counts.isel(time=stretch % 2 == turn) for turn in (0, 1))
    rows, movers = np.arange(len(counts)), rng.permutation(len(counts))[: len(counts) // 2]
    rows[movers] = np.roll(movers, 1)
    return [first, second, second.copy(data=second.values[rows])]


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    name = DEALT[seed % len(DEALT)]
    return claims(bench, dealt(recording(bench.data, name, rng, 24, 1200), rng, name in IN_TRIALS), False, real=True)


def wells(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    return claims(bench, dealt(recording(bench.data, "plate", rng, 24, 3600), rng, False), True, real=True)


def shifted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """With no populations there is nothing to change, or to stay."""
    counts = recording(bench.data, RECORDINGS[2 * seed % len(RECORDINGS)], rng, 16, 600)
    fits = {str(shift): bench.fit(shift_units(counts, 100 * shift + seed)) for shift in (1, 2)}
    pair = mx.compare_epochs(fits, **bench.quietly).pairs.iloc[0]
    yield Claim("changed", False, pair["changed"])
    yield Claim("stable", False, pair["stable"])


CASES = [
    Case("clear", clear, 8),
    Case("faint", faint, 8),
    Case("alternate", real, 6, real=True),
    Case("wells", wells, 8, real=True),
    Case("shifted", shifted, 3, real=True),
]

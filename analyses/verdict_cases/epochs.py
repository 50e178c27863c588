"""The populations changed between two epochs, or are stable."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import RECORDINGS, SURROUNDINGS, own_activity, recording, scene
from .fates import in_turns, passed_round, unchanged

LABELS = np.repeat(np.arange(3), 8)
# Each has several populations. Within a single one, as of the head-direction cells, an exchange of units is no change.
DEALT = ("allen", "steinmetz13", "alm", "v1_v2", "human", "steinmetz2")


def claims(fits: list[mx.Fit], movers: np.ndarray, clear: bool) -> Iterator[Claim]:
    """Two epochs of the same populations, and then with some units' ids passed round. ``clear`` ones must be told."""
    first, second = fits
    comparisons = [mx.compare_epochs({"a": first, "b": own}) for own in (second, passed_round(second, movers))]
    same, moved = (own.pairs.iloc[0] for own in comparisons)
    yield from unchanged(comparisons[0])
    yield Claim("changed", False, same["changed"])
    yield Claim("stable", False, moved["stable"])
    if clear:
        yield Claim("changed", True, moved["changed"])
        yield Claim("stable", True, same["stable"])


def across(n_each: int) -> np.ndarray:
    """So many units of each population of LABELS, in such an order that passing their ids round moves them all."""
    return np.arange(len(LABELS)).reshape(3, -1).T[:n_each].ravel()


def simulated(bench: Bench, rng: np.random.Generator, seed: int, size: float, n_bins: int) -> list[mx.Fit]:
    scenes = [scene(rng, own_activity(rng, LABELS, n_bins, size), SURROUNDINGS[seed % 4]) for _ in range(2)]
    return [bench.fit_scene(counts) for counts in scenes]


def clear(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Over a third of the units move."""
    return claims(simulated(bench, rng, seed, 0.5, 750), across(3), True)


def faint(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """A quarter of the units move, which is the least change that "stable" rules out."""
    return claims(simulated(bench, rng, seed, rng.uniform(0.2, 0.35), 450), across(2), False)


def dealt(bench: Bench, counts: xr.DataArray, rng: np.random.Generator, clear: bool) -> Iterator[Claim]:
    """Two epochs of alternate stretches, between which half of the units move."""
    fits = [bench.fit(own) for own in in_turns(counts, 100)]
    return claims(fits, rng.permutation(len(counts))[: len(counts) // 2], clear)


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    return dealt(bench, recording(bench.data, DEALT[seed % len(DEALT)], rng, 24, 1200), rng, False)


def wells(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    return dealt(bench, recording(bench.data, "plate", rng, 24, 3600), rng, True)


def shifted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """With no populations there is nothing to change, or to stay."""
    counts = recording(bench.data, RECORDINGS[2 * seed % len(RECORDINGS)], rng, 16, 600)
    fits = {str(shift): bench.fit(shift_units(counts, 100 * shift + seed)) for shift in (1, 2)}
    comparison = mx.compare_epochs(fits)
    pair = comparison.pairs.iloc[0]
    yield from unchanged(comparison)
    yield Claim("changed", False, pair["changed"])
    yield Claim("stable", False, pair["stable"])


CASES = [
    Case("clear", clear, 8),
    Case("faint", faint, 8),
    Case("alternate", real, 6, real=True),
    Case("wells", wells, 8, real=True),
    Case("shifted", shifted, 3, real=True),
]

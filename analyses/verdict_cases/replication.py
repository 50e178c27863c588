"""A population repeats in both halves of its epoch."""

from collections.abc import Iterator

import numpy as np

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.activity.members import population_rows
from nwb_mixdpfa.questions.trust.replication import LEVEL

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import IN_TRIALS, RECORDINGS, SURROUNDINGS, own_activity, recording, scene, stacked

LABELS = np.repeat(np.arange(4), 8)
N_BINS = 900


def repeating(bench: Bench, fit: mx.Fit, groups: np.ndarray, seed: int) -> set[int]:
    """The true groups that make up most of some population that repeats."""
    repeats = mx.replicate(fit, seed=seed, **bench.quietly)["repeats"]
    return {np.bincount(groups[members]).argmax() for label, members in population_rows(fit).items() if repeats[label]}


def passing(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Three populations last. In one half, the fourth's units are each on their own, or scattered among the others."""
    later = np.where(LABELS < 3, LABELS, (4 + np.arange(32), np.arange(32) % 3)[seed // 4 % 2])
    halves = [own_activity(rng, labels, N_BINS // 2) for labels in (LABELS, later)]
    counts = scene(rng, np.hstack(halves[:: rng.choice([-1, 1])]), SURROUNDINGS[seed % 4])
    found = repeating(bench, bench.fit_scene(counts, labels=LABELS if seed % 8 == 0 else None), LABELS, seed)
    for population in range(4):
        yield Claim("repeats", population < 3, population in found, LEVEL)


def independent(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    fit = bench.fit_scene(scene(rng, own_activity(rng, np.arange(24), 600), SURROUNDINGS[seed % 4]))
    yield Claim("repeats", False, mx.replicate(fit, seed=seed, **bench.quietly)["repeats"].any(), LEVEL)


def shifted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    table = mx.replicate(bench.real_fit(seed, shifted=True), seed=seed, **bench.quietly)
    yield Claim("repeats", False, table["repeats"].any(), LEVEL)


def side_by_side(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """No core may hold units of two recordings. Mice in one task respond alike, so that is modelled."""
    names = IN_TRIALS[:4] if seed % 2 else ("allen", "alm", "human", "head_direction")
    counts = stacked(bench.data, names, rng, 10, 1000)
    fit = bench.fit_scene(counts)
    cores = mx.replicate(fit, seed=seed, **bench.quietly)["core"]
    yield Claim("repeats", False, any(fit.units.loc[list(core), "region"].nunique() > 1 for core in cores), LEVEL)


def wells(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Each culture with four or more active electrodes is a lasting population."""
    counts = recording(bench.data, "plate", rng, 32, 1800)
    well = counts["region"].values
    found = repeating(bench, bench.fit(counts), well, seed)
    for culture in np.flatnonzero(np.bincount(well) >= 4):
        yield Claim("repeats", True, culture in found, LEVEL)


CASES = [
    Case("passing", passing, 12),
    Case("independent", independent, 8),
    Case("shifted", shifted, len(RECORDINGS), real=True),
    Case("stacked", side_by_side, 4, real=True),
    Case("wells", wells, 2, real=True),
]

"""A population differs between the conditions of trials, and does so at the stated times."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of, trial_clock

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import IN_TRIALS, TRIAL_BINS, as_counts, own_activity, recording, scene, wander

LEVEL = 0.01
SHORT = {"chains": 1, "warmup": 2, "draws": 2, "shared": 0, "drift": False}  # the test reads only counts and members
DESIGNS = ("random", "alternating", "four", "rare", "tiring", "sticky", "short blocks", "long blocks")
N_TRIALS = 120
GAIN = 2.0  # of a clear effect, in the middle third of the trial


def design(name: str, rng: np.random.Generator, n: int) -> np.ndarray:
    """Each trial's condition, made up without a look at any counts."""
    trial = np.arange(n)
    return {
        "random": rng.integers(2, size=n),
        "alternating": trial % 2,
        "four": rng.permutation(trial % 4),
        "rare": 1 * (rng.permutation(n) < n // 8),
        "tiring": 1 * (rng.random(n) < 0.05 + 0.9 * trial / n),
        "sticky": np.cumsum(rng.random(n) < 0.2) % 2,
        "short blocks": (trial + rng.integers(20)) // rng.integers(5, 13) % 2,
        "long blocks": (trial + rng.integers(10)) // rng.integers(13, 21) % 2,
    }[name]


def claims(fit: mx.Fit, rng: np.random.Generator, repeats: int) -> Iterator[Claim]:
    """Conditions that are unrelated to the counts, and then ones in which the largest population fires more."""
    counts, timeline = fit.counts, timeline_of(fit.counts)
    trial, step, length = timeline.segment, timeline.place, timeline.n_places
    clock = trial_clock(counts, counts.attrs["bin_size"])
    first, end = length // 3, length - length // 3
    for name in DESIGNS:
        for _ in range(repeats):
            table = mx.compare_conditions(fit, design(name, rng, trial[-1] + 1), seed=int(rng.integers(2**31)))
            yield Claim("differs", False, table["differs"].any(), LEVEL)
        conditions = design(name, rng, trial[-1] + 1)
        driven = np.outer(fit.labels.values == 0, (conditions[trial] == 1) & (step >= first) & (step < end))
        extra = rng.poisson((GAIN - 1) * driven * np.nanmean(counts, axis=1, keepdims=True))
        table = mx.compare_conditions(replace(fit, counts=counts.copy(data=counts.values + extra)), conditions)
        yield Claim("differs", True, table.loc[0, "differs"], LEVEL)
        yield Claim("differs", False, table["differs"].iloc[1:].any(), LEVEL)
        stretches = np.reshape(table.loc[0, "stretches"], (-1, 2))
        outside = (stretches[:, 1] < clock[first]) | (stretches[:, 0] > clock[end - 1])
        yield Claim("differs at that time", False, outside.any(), LEVEL)
        yield Claim("differs at that time", True, not outside.all(), LEVEL)


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Beside each unit's drift, whole populations wander over a few trials or over many."""
    labels, n_bins = np.repeat(np.arange(3), 8), N_TRIALS * TRIAL_BINS
    slow = 0.3 * wander(rng, 3, n_bins, TRIAL_BINS * (2, 5, 15)[seed % 3])[labels]
    counts = scene(rng, own_activity(rng, labels, n_bins, size=0.3) + slow, "trials")
    return claims(bench.fit(counts, labels=labels, **SHORT), rng, 4)


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Real trials, or a continuous recording cut into them. Any division of the units serves as populations."""
    names = (*IN_TRIALS, "alm", "head_direction", "sleep_wake")
    name = names[seed % len(names)]
    counts = recording(bench.data, name, rng, 30, 2000)
    if name not in IN_TRIALS:
        counts = as_counts(counts.values, 10, counts.attrs["bin_size"])
    labels = np.arange(len(counts)) * 3 // len(counts)
    return claims(bench.fit(counts, labels=labels, **SHORT), rng, 4)


CASES = [Case("simulated", simulated, 9), Case("real", real, 9, real=True)]

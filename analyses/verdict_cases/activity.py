"""Populations are tuned, linked, leading, present again, ordered, or tied to events."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.questions.trust.controls import exchange_trials, shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import CONTINUOUS, IN_TRIALS, RECORDINGS, SURROUNDINGS, recording, scene, stacked, wander

LEVEL = 0.01
LEAD = 3  # bins
SIZES = [14, 10, 10, 10, 10, 10]  # a ring, a leader, its follower, two that fire together, and one on its own
N_BINS = 1200


def unrelated_variables(rng: np.random.Generator, counts: xr.DataArray) -> Iterator[np.ndarray]:
    """Slow and fast, drifting, in bouts, periodic and, in trials, locked to them or chosen for each."""
    n_bins, segment = counts.sizes["time"], counts["segment"].values if "segment" in counts.coords else None
    yield wander(rng, 1, n_bins, rng.choice([3, 10, 40]))[0]
    yield np.cumsum(rng.normal(size=n_bins))
    yield np.cumsum(rng.normal(0, 0.3, n_bins)) % (2 * np.pi)
    yield wander(rng, 1, n_bins, 8)[0] > 1.2
    yield np.arange(n_bins) // rng.uniform(17, 90) % 3
    if timeline_of(counts).in_trials:
        place = np.arange(n_bins) - np.searchsorted(segment, segment)
        yield np.sin(place / 3) * rng.normal(1, 0.3, segment.max() + 1)[segment]
        yield rng.choice(list("abc"), segment.max() + 1)[segment]


def nothing_outside(fit: mx.Fit, rng: np.random.Generator) -> Iterator[Claim]:
    for variable in unrelated_variables(rng, fit.counts):
        yield Claim("tuned", False, bool(mx.tuning(fit, variable)["tuned"].any()), LEVEL)


def unrelated_events(fit: mx.Fit, rng: np.random.Generator) -> Claim:
    """At a steady rate, or in bouts."""
    rate = 0.08 * np.exp(wander(rng, 1, fit.counts.sizes["time"], 5)[0] * rng.integers(2))
    return Claim("tied to events", False, tied(fit, rng.random(len(rate)) < rate).any(), LEVEL)


def tied(fit: mx.Fit, happened: np.ndarray) -> pd.Series:
    table = mx.compare_behaviour(fit, {"events": fit.counts["time"].values[happened]})
    return table.set_index("cluster")["tied"]


def absent(fit: mx.Fit, counts: xr.DataArray) -> Iterator[Claim]:
    return (Claim("present", False, said, LEVEL) for said in mx.reactivation(fit, counts)["present"])


def leads(pair: pd.Series) -> bool:
    return bool(pair["linked"] and (pair["lag_low"] > 0 or pair["lag_high"] < 0))


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """The true labels are held, so that every claim has a known answer. The background is the fit's own."""
    labels, surroundings = np.repeat(np.arange(len(SIZES)), SIZES), SURROUNDINGS[seed % len(SURROUNDINGS)]
    baseline, factor = (wander(rng, len(SIZES), 2 * N_BINS, 2.5) for _ in range(2))
    baseline[2], baseline[4] = np.roll(baseline[1], LEAD), baseline[3]
    heading, preferred = np.cumsum(rng.normal(0, 0.4, 2 * N_BINS)), rng.uniform(0, 2 * np.pi, SIZES[0])
    activity = (
        0.5 * baseline[labels] + 0.35 * (labels < 5)[:, None] * rng.normal(size=(len(labels), 1)) * factor[labels]
    )
    activity[labels == 0] = np.cos(heading - preferred[:, None])
    counts = scene(rng, activity, surroundings)
    fit = bench.fit(counts[:, :N_BINS], labels=labels, chains=1)

    yield from nothing_outside(fit, rng)
    yield unrelated_events(fit, rng)
    for variable, cluster in ((heading % (2 * np.pi), 0), (np.exp(baseline[5]), 5), (np.sign(baseline[1]), 1)):
        yield Claim("tuned", True, bool(mx.tuning(fit, variable[:N_BINS])["tuned"][cluster]), LEVEL)
    happened = rng.random(N_BINS) < 0.05 * np.exp(1.2 * np.roll(baseline[5], LEAD)[:N_BINS])
    yield Claim("tied to events", True, tied(fit, happened)[5], LEVEL)

    pairs = mx.compare_populations(fit).set_index(["cluster", "other_cluster"])
    follows, together = pairs.loc[1, 2], pairs.loc[3, 4]
    yield Claim("linked", False, pairs["linked"].drop([(1, 2), (3, 4)]).any(), LEVEL)
    yield from (Claim("linked", True, pair["linked"], LEVEL) for pair in (follows, together))
    yield Claim("leads", False, leads(together))
    yield Claim("leads", True, leads(follows) and abs(round(follows["lag"] / 0.1) - LEAD) <= 1)

    ordered = mx.order_units(fit).groupby("cluster")["ordered"].all()
    yield from (Claim("ordered", true, ordered[cluster], LEVEL) for cluster, true in ((0, True), (5, False)))

    yield from (Claim("present", True, said, LEVEL) for said in mx.reactivation(fit, counts[:, N_BINS:])["present"])
    alone = scene(rng, 0.6 * wander(rng, len(labels), N_BINS, 2.5), surroundings)
    yield from absent(fit, alone)
    yield from absent(fit, counts[rng.permutation(len(labels)), N_BINS:].assign_coords(unit=counts["unit"].values))


def unlinked(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Few or many independent populations, slow or fast, whose members differ in nothing but their rates."""
    labels = np.repeat(np.arange(rng.integers(3, 7)), 8)
    activity = 0.5 * wander(rng, labels.max() + 1, 900, rng.choice([2, 5, 15]))[labels]
    fit = bench.fit(scene(rng, activity, SURROUNDINGS[seed % len(SURROUNDINGS)]), labels=labels, chains=1)
    yield Claim("linked", False, mx.compare_populations(fit)["linked"].any(), LEVEL)
    yield Claim("ordered", False, mx.order_units(fit)["ordered"].any(), LEVEL)


def scrambled(counts: xr.DataArray, seed: int) -> xr.DataArray:
    """With each unit's drift and mean response kept, and nothing shared from moment to moment."""
    if timeline_of(counts).in_trials:
        return exchange_trials(counts, seed, keep_drift=True)
    return shift_units(counts, seed, keep_cosines=4)


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Populations are found in the first half of a recording."""
    counts = recording(bench.data, RECORDINGS[seed % len(RECORDINGS)], rng, 40, 2000)
    half = counts.sizes["time"] // 20 * 10
    if RECORDINGS[seed % len(RECORDINGS)] == "allen":  # each repeat of the movie is a trial
        counts = counts.assign_coords(segment=("time", np.arange(counts.sizes["time"]) // 60))
    fit = bench.fit(counts[:, :half], chains=1)
    if not fit.units["clustered"].any():
        return
    for _ in range(3):
        yield from nothing_outside(fit, rng)
        yield unrelated_events(fit, rng)
    for other in rng.integers(2**31, size=6).tolist():
        yield from absent(fit, scrambled(counts[:, half:], other))
        # Each half on its own: units that keep one rhythm throughout have a true order, however they are shifted.
        halves = [scrambled(fit.counts[:, part], other + k) for k, part in enumerate(np.array_split(range(half), 2))]
        order = mx.order_units(replace(fit, counts=xr.concat(halves, "time"))).dropna(subset="p_value")
        if len(order):
            yield Claim("ordered", False, order["ordered"].any(), LEVEL)


def strangers(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Each of four recordings is held as one population. They share no moment, so no two can be linked."""
    names = tuple(rng.permutation(IN_TRIALS if seed % 2 else CONTINUOUS)[:4])
    counts = stacked(bench.data, names, rng, 12, 1500)
    fit = bench.fit(counts, labels=counts["region"].values, chains=1)
    yield Claim("linked", False, mx.compare_populations(fit)["linked"].any(), LEVEL)


CASES = [
    Case("simulated", simulated, 40),
    Case("unlinked", unlinked, 120),
    Case("real", real, 2 * len(RECORDINGS), real=True),
    Case("strangers", strangers, 100, real=True),
]

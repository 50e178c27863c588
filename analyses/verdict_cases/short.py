"""Every verdict that rests on time, in epochs of 20 to 400 bins or 4 to 20 trials, where nothing is there.

An epoch that a test refuses gives no claim.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.trust.checks import explain_populations
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import (
    CONTINUOUS,
    IN_TRIALS,
    RECORDINGS,
    TRIAL_BINS,
    own_activity,
    recording,
    scene,
    stacked,
    wander,
)
from . import conditions, epochs, fates
from .activity import LEVEL
from .trust import agreement

LABELS = np.repeat(np.arange(3), 8)
LENGTHS = (20, 40, 60, 80, 100, 150, 250, 400)
TRIALS = (4, 6, 10, 12, 20)
EPOCHS = [(n_bins, False) for n_bins in LENGTHS] + [(n * TRIAL_BINS, True) for n in TRIALS]
PAIRED = EPOCHS[1:]  # epochs of 20 bins are not compared
REFITTED = [(40, False), (60, True), (100, False), (150, True)]


def made_up(
    rng: np.random.Generator, labels: np.ndarray, n_bins: int, in_trials: bool, **options: float
) -> xr.DataArray:
    surroundings = "trials" if in_trials else str(rng.choice(["plain", "drift", "signals"]))
    return scene(rng, own_activity(rng, labels, n_bins, **options), surroundings)


def unless_refused(verdict: str, said: Callable[[], object], level: float | None = LEVEL) -> Iterator[Claim]:
    with suppress(mx.InputError):
        yield Claim(verdict, False, bool(said()), level)


def unrelated(fit: mx.Fit, other: xr.DataArray, rng: np.random.Generator) -> Iterator[Claim]:
    """The fit's populations are independent, and so are the units of the ``other`` counts."""
    times = fit.counts["time"].values
    series = pd.Series(wander(rng, 1, len(times), rng.choice([2, 5, 15]))[0], times)
    events = {"events": np.append(times[0], times[rng.random(len(times)) < 0.1])}
    yield from unless_refused("linked", lambda: mx.compare_populations(fit)["linked"].any())
    yield from unless_refused("tuned", lambda: mx.tuning(fit, series)["tuned"].any())
    yield from unless_refused("tied", lambda: mx.compare_behaviour(fit, series)["tied"].any())
    yield from unless_refused("tied to events", lambda: mx.compare_behaviour(fit, events)["tied"].any())
    with suppress(mx.InputError):
        yield from (Claim("present", False, said, LEVEL) for said in mx.reactivation(fit, other)["present"])
    yield from unless_refused("ordered", lambda: mx.order_units(replace(fit, counts=other))["ordered"].any())


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    n_bins, in_trials = EPOCHS[seed % len(EPOCHS)]
    width = rng.choice([2, 4, 10])
    fit = bench.fit(made_up(rng, LABELS, n_bins, in_trials, width=width), labels=LABELS, chains=1)
    yield from unrelated(fit, made_up(rng, np.arange(len(LABELS)), n_bins, in_trials, width=width), rng)


def everywhere(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """A series drives all units, so it is specific to no population."""
    n_bins, in_trials = EPOCHS[seed % len(EPOCHS)]
    series = wander(rng, 1, n_bins, 2)[0]
    activity = own_activity(rng, LABELS, n_bins, 0.3) + 0.7 * rng.normal(1, 0.3, (len(LABELS), 1)) * series
    fit = bench.fit(scene(rng, activity, "trials" if in_trials else "plain"), labels=LABELS, **conditions.SHORT)
    series = pd.Series(series, fit.counts["time"].values)
    return unless_refused("specific", lambda: mx.compare_behaviour(fit, series)["specific"].any())


def strangers(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Each of three recordings is held as one population."""
    n_bins, in_trials = EPOCHS[seed % len(EPOCHS)]
    counts = stacked(bench.data, tuple(rng.permutation(IN_TRIALS if in_trials else CONTINUOUS)[:3]), rng, 8, 600)
    start = 10 * rng.integers((counts.sizes["time"] - n_bins) // 10)
    counts = counts[:, start : start + n_bins]
    fit = bench.fit(counts, labels=counts["region"].values, chains=1)
    return unrelated(fit, shift_units(counts, seed), rng)


def few_trials(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Conditions that are unrelated to 10 to 40 trials, over which whole populations wander."""
    n_trials = (10, 14, 20, 30, 40)[seed % 5]
    n_bins = n_trials * TRIAL_BINS
    activity = own_activity(rng, LABELS, n_bins, 0.3) + 0.3 * wander(rng, 3, n_bins, 3 * TRIAL_BINS)[LABELS]
    fit = bench.fit(scene(rng, activity, "trials"), labels=LABELS, **conditions.SHORT)
    for name in ("random", "alternating", "tiring", "sticky", "short blocks"):
        with suppress(mx.InputError):
            if (table := mx.compare_conditions(fit, conditions.design(name, rng, n_trials))).attrs["testable"]:
                yield Claim("differs", False, table["differs"].any(), LEVEL)


def refitted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Independent units neither repeat nor hold up. Populations neither change when they stay, nor stay when moved."""
    epoch = REFITTED[seed % len(REFITTED)]
    alone = bench.fit_scene(made_up(rng, np.arange(len(LABELS)), *epoch))
    yield from unless_refused("repeats", lambda: mx.replicate(alone, **bench.quietly)["repeats"].any(), 0.05)
    yield from unless_refused("holds up", lambda: mx.assess(alone, **bench.quietly).loc["overall", "passed"], None)
    fits = [bench.fit_scene(made_up(rng, LABELS, *epoch, size=0.7, width=2)) for _ in range(2)]
    yield from epochs.claims(fits, epochs.across(2), False)
    explained = explain_populations(fits[0], seed, bench.quietly)
    yield Claim("explained by drift", False, "drift" in explained.values())
    yield Claim("explained by the trial", False, "trial" in explained.values())
    yield from agreement(bench, fits[0])


def between(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """The two halves of one scene, as they are and with a quarter of the units moved."""
    n_bins, in_trials = PAIRED[seed % len(PAIRED)]
    counts = made_up(rng, LABELS, 2 * n_bins, in_trials, size=0.7, width=2)
    halves = {"a": counts[:, :n_bins], "b": counts[:, n_bins:]}
    yield from epochs.claims(
        [bench.fit_scene(own, resolution="fine") for own in halves.values()], epochs.across(2), False
    )
    pooled = bench.fit(halves, labels=LABELS, resolution="fine")
    yield from fates.profile_claims(mx.epoch_profile(pooled), *fates.MEASURES)


def in_turns(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Real epochs that take turns every trial or 20 bins."""
    n_bins, _ = PAIRED[seed % len(PAIRED)]
    counts = recording(bench.data, RECORDINGS[seed % len(RECORDINGS)], rng, 24, 2 * n_bins)
    turns = dict(zip("ab", fates.in_turns(counts, 20), strict=True))
    with suppress(mx.InputError):
        comparison = mx.compare_epochs({name: bench.fit(own, resolution="fine") for name, own in turns.items()})
        if not comparison.pairs["finding"][0].startswith("Not judged"):
            yield from fates.unchanged(comparison)
            yield Claim("changed", False, comparison.pairs["changed"][0])
        yield from fates.profile_claims(mx.epoch_profile(bench.fit(turns, resolution="fine")), *fates.MEASURES)


CASES = [
    Case("simulated", simulated, 10 * len(EPOCHS)),
    Case("everywhere", everywhere, 10 * len(EPOCHS)),
    Case("strangers", strangers, 10 * len(EPOCHS), real=True),
    Case("few-trials", few_trials, 40),
    Case("refitted", refitted, 20),
    Case("between", between, 4 * len(PAIRED)),
    Case("in-turns", in_turns, 52, real=True),
]

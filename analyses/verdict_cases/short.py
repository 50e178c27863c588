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
from ..helpers.scenes import CONTINUOUS, IN_TRIALS, TRIAL_BINS, own_activity, scene, stacked, wander
from . import conditions
from .activity import LEVEL
from .trust import agreement

LABELS = np.repeat(np.arange(3), 8)
LENGTHS = (20, 40, 60, 80, 100, 150, 250, 400)
TRIALS = (4, 6, 10, 12, 20)
EPOCHS = [(n_bins, False) for n_bins in LENGTHS] + [(n * TRIAL_BINS, True) for n in TRIALS]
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
    after = np.where(np.arange(len(LABELS)) % 4, LABELS, (LABELS + 1) % 3)
    epochs = {"first": LABELS, "same": LABELS, "moved": after}
    fits = {name: bench.fit_scene(made_up(rng, labels, *epoch, size=0.7, width=2)) for name, labels in epochs.items()}
    same, moved, _ = mx.compare_epochs(fits, **bench.quietly).pairs.itertuples()
    yield Claim("changed", False, same.changed)
    yield Claim("stable", False, moved.stable)
    explained = explain_populations(fits["first"], seed, bench.quietly)
    yield Claim("explained by drift", False, "drift" in explained.values())
    yield Claim("explained by the trial", False, "trial" in explained.values())
    yield from agreement(bench, fits["first"])


CASES = [
    Case("simulated", simulated, 10 * len(EPOCHS)),
    Case("everywhere", everywhere, 10 * len(EPOCHS)),
    Case("strangers", strangers, 10 * len(EPOCHS), real=True),
    Case("few-trials", few_trials, 40),
    Case("refitted", refitted, 20),
]

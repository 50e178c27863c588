"""A population is tied to a series, and follows it beyond what all units share."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import IN_TRIALS, RECORDINGS, SURROUNDINGS, TRIAL_BINS, own_activity, recording, scene, wander

LEVEL = 0.01
LABELS = np.repeat(np.arange(4), 8)
N_BINS = 900


def against(fit: mx.Fit, values: np.ndarray) -> pd.DataFrame:
    return mx.compare_behaviour(fit, pd.Series(values, fit.counts["time"].values))


def made_up(rng: np.random.Generator, in_trials: bool) -> np.ndarray:
    """Something like running. In trials it is licking, whose vigour changes from trial to trial and drifts."""
    if not in_trials:
        smooth = wander(rng, 1, N_BINS, rng.choice([3, 6, 10]))[0]
        return smooth if rng.random() < 0.5 else 1.5 * smooth.clip(0)
    n_trials = N_BINS // TRIAL_BINS
    vigour = rng.normal(size=n_trials) + 0.7 * wander(rng, 1, n_trials, n_trials / 6)[0]
    return np.outer(2 + vigour, np.exp(-(((np.arange(TRIAL_BINS) - 9) / 3) ** 2))).ravel()


def simulated(bench: Bench, rng: np.random.Generator, seed: int, labels: np.ndarray | None = None) -> Iterator[Claim]:
    """One series drives all units, each by its own amount. Another drives one population, and others none."""
    surroundings = SURROUNDINGS[seed % 4]
    everywhere, particular = (made_up(rng, surroundings == "trials") for _ in range(2))
    activity = own_activity(rng, LABELS, N_BINS, 0.35)
    activity += 0.4 * rng.normal(1, 0.3, (len(LABELS), 1)) * (everywhere - everywhere.mean())
    activity += 0.6 * (LABELS == 0)[:, None] * (particular - particular.mean())
    fit = bench.fit_scene(scene(rng, activity, surroundings), labels=labels)
    driven = np.bincount(fit.labels.values[LABELS == 0]).argmax()

    table = against(fit, everywhere)
    yield Claim("tied", True, table["tied"].any(), LEVEL)
    yield Claim("specific", False, table["specific"].any(), LEVEL)
    table = against(fit, particular)
    own = table["cluster"] == driven
    yield Claim("tied", True, table["tied"][own].any(), LEVEL)
    yield Claim("specific", True, table["specific"][own].any(), LEVEL)
    untouched = ~table["cluster"].isin(fit.labels.values[LABELS == 0])
    yield Claim("tied", False, table["tied"][untouched].any(), LEVEL)
    yield Claim("specific", False, table["specific"][untouched].any(), LEVEL)
    for _ in range(5):
        yield from unrelated(fit, made_up(rng, surroundings == "trials"))


def unrelated(fit: mx.Fit, values: np.ndarray) -> Iterator[Claim]:
    if len(table := against(fit, values)):
        yield Claim("tied", False, table["tied"].any(), LEVEL)


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """The series are another animal's summed counts, with its drift and, in trials, its response to a task."""
    name = RECORDINGS[seed % len(RECORDINGS)]
    fit = bench.real_fit(seed)
    others = sorted(set(IN_TRIALS[:4] if name in IN_TRIALS else ("alm", "human", "head_direction")) - {name})
    for other in others:
        counts = recording(bench.data, other, rng, 60, fit.counts.sizes["time"]).values
        for _ in range(12 // len(others)):
            yield from unrelated(fit, counts[rng.permutation(len(counts))[:10]].sum(axis=0))


def planted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Shifted real counts are thinned: all by one series, and each of three populations by a series of its own."""
    name = ("allen", "alm", "v1_v2", "steinmetz13")[seed % 4]
    counts = shift_units(recording(bench.data, name, rng, 30, N_BINS), seed)
    labels, series = rng.permutation(30) % 3, wander(rng, 4, counts.sizes["time"], 4)
    kept = 1 / (1 + np.exp(-1.2 * series[labels] - 0.8 * series[3]))
    fit = bench.fit(counts.copy(data=rng.binomial(counts.values.astype(int), kept)), labels=labels)
    table = against(fit, series[0]).set_index("cluster")
    driven = fit.labels.values[labels == 0][0]
    yield Claim("tied", True, table.loc[driven, "tied"], LEVEL)
    yield Claim("specific", True, table.loc[driven, "specific"], LEVEL)
    yield Claim("specific", False, table["specific"].drop(driven).any(), LEVEL)
    yield Claim("specific", False, against(fit, series[3])["specific"].any(), LEVEL)


def everywhere(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Series drive all units alike, each by its own amount, or with either sign. Given labels make many fits cheap."""
    mean, spread = ((1, 0), (1, 0.5), (0, 1))[seed % 3]
    for _ in range(10):
        series = wander(rng, 1, 300, 4)[0]
        activity = own_activity(rng, LABELS, 300, rng.uniform(0.1, 0.5))
        counts = scene(rng, activity + 0.5 * rng.normal(mean, spread, (len(LABELS), 1)) * series, "plain")
        fit = bench.fit(counts, labels=LABELS, drift=False, shared=0)
        yield Claim("specific", False, against(fit, series)["specific"].any(), LEVEL)


CASES = [
    Case("everywhere", everywhere, 80),
    Case("simulated", simulated, 12),
    Case("given", partial(simulated, labels=LABELS), 12),
    Case("another-animal", real, len(RECORDINGS), real=True),
    Case("planted", planted, 24, real=True),
]

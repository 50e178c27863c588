"""The populations hold up, are explained by drift or by the trial, and the chains agree."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.partitions import adjusted_rand_index
from nwb_mixdpfa.questions.activity.members import population_rows
from nwb_mixdpfa.questions.trust.checks import explain_populations
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import (
    IN_TRIALS,
    RECORDINGS,
    SURROUNDINGS,
    TRIAL_BINS,
    as_counts,
    own_activity,
    recording,
    scene,
    stacked,
    wander,
)

LABELS = np.repeat(np.arange(3), 8)
N_BINS = 600
OTHER_PARTITION = 0.7  # an ARI with another seed's fit below which "the chains agree" has misled


def holds_up(bench: Bench, counts: xr.DataArray, seed: int, **options: object) -> bool:
    return bool(mx.assess(bench.fit(counts, **options), seed=seed, **bench.quietly).loc["overall", "passed"])


def given(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Arbitrary labels on independent units and on true populations, and then the true labels."""
    surroundings = SURROUNDINGS[seed % 4]
    independent = scene(rng, own_activity(rng, np.arange(24), N_BINS, width=10), surroundings)
    yield Claim("holds up", False, holds_up(bench, independent, seed, labels=LABELS))
    counts = scene(rng, own_activity(rng, LABELS, N_BINS), surroundings)
    yield Claim("holds up", False, holds_up(bench, counts, seed, labels=np.arange(24) % 4))
    yield Claim("holds up", True, holds_up(bench, counts, seed, labels=LABELS))


def found(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Free fits of independent units and of true populations. A shared response is a true bond, so it is modelled."""
    surroundings = SURROUNDINGS[seed % 4]
    independent = scene(rng, own_activity(rng, np.arange(24), N_BINS), surroundings)
    covariates = "trial_average" if surroundings == "trials" else None
    yield Claim("holds up", False, holds_up(bench, independent, seed, covariates=covariates))
    fit = bench.fit_scene(scene(rng, own_activity(rng, LABELS, N_BINS), surroundings))
    table = mx.assess(fit, seed=seed, **bench.quietly)
    yield Claim("holds up", True, table.loc["overall", "passed"])
    yield Claim("chains agree", True, fit.diagnostics["converged"])
    yield Claim("explained by drift", False, "drift" in table.attrs["explained_by"].values())


def causes(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """One population only drifts together, one shares its moments, and in trials one shares only its response."""
    in_trials = bool(seed % 2)
    activity = own_activity(rng, LABELS, N_BINS)
    activity[LABELS == 0] = 0.6 * wander(rng, 1, N_BINS, N_BINS / 6)
    if in_trials:
        activity[LABELS == 1] = 0.6 * wander(rng, 1, TRIAL_BINS, 2)[0, np.arange(N_BINS) % TRIAL_BINS]
    fit = bench.fit(as_counts(rng.poisson(np.exp(activity)), TRIAL_BINS if in_trials else None))
    yield from explanations(bench, fit, LABELS, ("drift", "trial" if in_trials else None, None), seed)


def explanations(bench: Bench, fit: mx.Fit, labels: np.ndarray, truths: tuple, seed: int) -> Iterator[Claim]:
    explained = explain_populations(fit, seed, bench.quietly)
    for label, members in population_rows(fit).items():
        truth = truths[np.bincount(labels[members]).argmax()]
        yield Claim("explained by drift", truth == "drift", explained.get(label) == "drift")
        if "trial" in truths:
            yield Claim("explained by the trial", truth == "trial", explained.get(label) == "trial")


def planted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """The same three kinds, thinned into shifted real trials."""
    counts = shift_units(recording(bench.data, ("v1_v2", "steinmetz13", "steinmetz9")[seed % 3], rng, 24, 1000), seed)
    response = wander(rng, 1, 10, 1.5)[0, np.arange(1000) % 10]
    drive = np.array([wander(rng, 1, 1000, 1000 / 6)[0], response, wander(rng, 1, 1000, 3)[0]])[LABELS]
    fit = bench.fit(counts.copy(data=rng.binomial(counts.values.astype(int), 1 / (1 + np.exp(-1.5 * drive)))))
    return explanations(bench, fit, LABELS, ("drift", "trial", None), seed)


def agreement(bench: Bench, fit: mx.Fit) -> Iterator[Claim]:
    """Where the chains are said to agree, that is false if another seed finds another partition."""
    if fit.units["clustered"].any() and fit.diagnostics["converged"]:
        other = bench.fit(fit.counts, seed=1)
        yield Claim("chains agree", False, adjusted_rand_index(fit.labels, other.labels) < OTHER_PARTITION)


def faint(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Faint populations among units that are alone."""
    activity = own_activity(rng, np.r_[np.repeat(np.arange(3), 5), 3 + np.arange(20)], 300, 0.3)
    return agreement(bench, bench.fit(scene(rng, activity, SURROUNDINGS[seed % 4])))


def shifted(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    fit = bench.real_fit(2 * seed, shifted=True)
    yield Claim("holds up", False, mx.assess(fit, seed=seed, **bench.quietly).loc["overall", "passed"])
    counts = fit.counts[:18, :N_BINS]
    yield Claim("holds up", False, holds_up(bench, counts, seed, labels=np.arange(len(counts)) % 3))


def side_by_side(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Labels that cut across stacked recordings, and the wells of the plate, which are true populations."""
    names = IN_TRIALS[:4] if seed % 2 else ("allen", "alm", "human", "kilosort")
    counts = stacked(bench.data, names, rng, 6, N_BINS)
    yield Claim("holds up", False, holds_up(bench, counts, seed, labels=np.arange(24) % 6))
    plate = recording(bench.data, "plate", rng, 30, 2 * N_BINS)
    yield Claim("holds up", True, holds_up(bench, plate, seed, labels=pd.factorize(plate["region"].values)[0]))


def two_seeds(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    return agreement(bench, bench.real_fit(seed))


CASES = [
    Case("given", given, 8),
    Case("found", found, 8),
    Case("causes", causes, 12),
    Case("faint", faint, 12),
    Case("planted", planted, 6, real=True),
    Case("shifted", shifted, 7, real=True),
    Case("stacked", side_by_side, 6, real=True),
    Case("two-seeds", two_seeds, len(RECORDINGS), real=True),
]

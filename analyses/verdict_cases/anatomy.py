"""Populations follow a grouping or a measurement of the units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx

from ..helpers.claims import Bench, Case, Claim
from ..helpers.scenes import RECORDINGS, SURROUNDINGS, own_activity, scene

LEVEL = 0.05


def claims(fit: mx.Fit, rng: np.random.Generator) -> Iterator[Claim]:
    """Properties are made up to suit the fit: unrelated, related through the probe alone, and related."""
    labels, n_units = fit.labels.values, len(fit.units)
    sizes = np.bincount(labels)

    def follows(values: np.ndarray, within: np.ndarray | None = None) -> bool:
        strata = None if within is None else pd.Series(within, fit.units.index)
        return bool(mx.compare_anatomy(fit, pd.Series(values, fit.units.index), within=strata)["p_value"] <= LEVEL)

    for _ in range(3):
        probe = np.where(rng.random(n_units) < 0.9, labels % 2, rng.integers(2, size=n_units))
        yield Claim("follows anatomy", False, follows(rng.integers(3, size=n_units)), LEVEL)
        yield Claim("follows anatomy", False, follows(rng.uniform(0, 3000, n_units)), LEVEL)
        yield Claim("follows anatomy", False, follows(2 * probe + rng.integers(2, size=n_units), probe), LEVEL)
        yield Claim("follows anatomy", False, follows(1000 * probe + rng.uniform(0, 500, n_units), probe), LEVEL)
    if len(sizes) > 1 and sizes[1] >= 5:
        yield Claim("follows anatomy", True, follows(np.where(rng.random(n_units) < 0.9, labels % 3, 0)), LEVEL)
        yield Claim("follows anatomy", True, follows(500 * labels + rng.normal(0, 200, n_units)), LEVEL)


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    activity = own_activity(rng, np.repeat(np.arange(4), 8), 450)
    return claims(bench.fit(scene(rng, activity, SURROUNDINGS[seed % 4])), rng)


def real(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    return claims(bench.real_fit(seed), rng)


CASES = [Case("simulated", simulated, 4), Case("real", real, len(RECORDINGS), real=True)]

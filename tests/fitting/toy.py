"""A sampling method that costs nothing and compiles nothing, for testing what surrounds the real ones."""

from dataclasses import fields
from types import SimpleNamespace

import numpy as np

import nwb_mixdpfa.sampler.bands.held_out  # noqa: F401 (a fit needs it after its package has been replaced)
from nwb_mixdpfa.sampler.interface import ClusterPosterior, Description, Draw


class ToyMethod:
    """Groups units by their rounded mean count, and sets one at random apart in each draw."""

    def __init__(self, observations, settings):
        self.observations, self.settings = observations, settings
        self.means = np.nansum(observations.counts, axis=1) / np.maximum(np.isfinite(observations.counts).sum(1), 1)

    def start(self, labels, fixed, index, length, rng):
        return ToyChain(self, labels if fixed else None, index, length.warmup, rng)

    def prune(self, labels, together):
        return None

    def describe(self, labels, rng):
        posteriors = []
        for cluster in range(labels.max() + 1):
            members = np.flatnonzero(labels == cluster)
            baseline = rng.normal(size=self.observations.counts.shape[1])
            n_factors = min(len(members) - 1, 2)
            factors = rng.normal(size=(len(baseline), n_factors))
            loadings = np.tile(members[:, None], n_factors)
            posteriors.append(
                ClusterPosterior(baseline, baseline - 1, baseline + 1, factors, self.means[members], loadings, members)
            )
        return Description(posteriors)

    def before_step(self, index, steps):
        """For tests to override."""


class ToyChain:
    def __init__(self, method, fixed, index, warmup, rng):
        self.method, self.fixed, self.index, self.warmup, self.rng = method, fixed, index, warmup, rng
        self.steps, self.position = 0, rng.normal()

    def step(self):
        self.method.before_step(self.index, self.steps)
        self.steps += 1
        self.position = 0.3 * self.position + self.rng.normal()
        labels = 1000 * np.round(self.method.means).astype(int) + 1
        labels[self.rng.integers(len(labels))] = 0
        if self.steps > self.warmup:
            return Draw(labels if self.fixed is None else self.fixed, np.ones(len(labels), int), self.position)

    def expected_counts(self):
        return np.broadcast_to(
            self.method.means[:, None] + 1e-3 * self.position**2, self.method.observations.counts.shape
        )

    def snapshot(self):
        return {"steps": np.array(self.steps), "walk/position": np.array(self.position)}

    def restore(self, snapshot):
        self.steps, self.position = int(snapshot["steps"]), float(snapshot["walk/position"])


WITH_WARMUP = {"method": "paper", "warmup": 5, "draws": 20}


def toy_counts(means=(1, 5, 9, 5, 1, 5, 1, 5, 14), n_bins=400, seed=0):
    return np.random.default_rng(seed).poisson(np.array(means)[:, None], (len(means), n_bins)).astype(float)


def as_modules(method):
    """Entries for ``sys.modules`` that put a method in the place of the real ones."""
    module = SimpleNamespace(PopulationMethod=method, PaperMethod=method, BandsMethod=ToyMethod)
    return {f"nwb_mixdpfa.sampler.{name}": module for name in ("populations", "paper", "bands")}


def assert_same_fit(first, second):
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        assert a == b if isinstance(a, dict) else a.equals(b), field.name

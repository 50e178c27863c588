"""What the chain runner asks of a sampling method, on plain arrays."""

from typing import NamedTuple, Protocol

import numpy as np

from ..core.artefacts import artefact_bins
from ..core.timeline import Timeline


class Observations(NamedTuple):
    """Validated counts."""

    counts: np.ndarray  # (unit, time) float32; NaN where not observed
    timeline: Timeline
    covariates: np.ndarray | None = None  # (covariate, time) with mean 0 and variance 1
    trial_average: bool = False  # whether each unit's mean over segments is a covariate of its own

    @property
    def restarts(self) -> np.ndarray:
        """(time,) the bins in which the trajectories start afresh."""
        return self.timeline.starts

    def for_search(self) -> tuple["Observations", np.ndarray]:
        """With the bins that may be artefacts made missing, and a (time,) mask of those."""
        if not (bins := artefact_bins(self.counts)).any():
            return self, bins
        whole = self.timeline
        timeline = Timeline(whole.starts, whole.place, whole.times, whole.observed & ~bins)
        return self._replace(counts=np.where(bins, np.float32("nan"), self.counts), timeline=timeline), bins


class Length(NamedTuple):
    """Iterations of one run, or of a chain."""

    warmup: int
    draws: int


class Draw(NamedTuple):
    """One kept iteration."""

    labels: np.ndarray  # (unit,) integers of 0 or more, in any numbering
    n_factors: np.ndarray  # (unit,) the number of factors in each unit's cluster
    log_density: float  # the log target up to a constant; the MAP partition is the draw where it is highest


class Dynamics(NamedTuple):
    """The prior of a cluster's baseline and then its factors: independent stationary AR(1) processes."""

    variance: np.ndarray
    ar: np.ndarray  # the correlation from one bin to the next


class ClusterPosterior(NamedTuple):
    """The posterior of one cluster, given the partition. Every trajectory has mean zero over time."""

    baseline: np.ndarray  # (time,)
    baseline_low: np.ndarray  # (time,) the 95% highest-density band
    baseline_high: np.ndarray
    factors: np.ndarray  # (time, factor), the strongest first
    offsets: np.ndarray  # (member,), members in ascending order of unit
    loadings: np.ndarray  # (member, factor)
    dispersion: np.ndarray  # (member,) φ in variance = mean + φ·mean²; 0 for Poisson
    dynamics: Dynamics | None = None  # None from a method whose dynamics are of another kind
    baseline_loadings: np.ndarray | float = 1.0  # (member,) in an assembly, with a mean size of 1


class BackgroundPosterior(NamedTuple):
    """What moves the rates beside the clusters, given the partition. Every term has mean zero over time."""

    signals: np.ndarray  # (time, signal) of unit variance, the strongest first
    coupling: np.ndarray  # (unit, signal)
    covariate_weights: np.ndarray  # (unit, covariate)
    drift_cosines: int  # 0 without drift
    drift_variance: np.ndarray  # (unit,) of the log rate, over time
    covariate_variance: np.ndarray  # (unit,) the same, with the trial average


class Description(NamedTuple):
    """The posterior given one partition. A cluster's baseline includes the signals, at its members' mean coupling."""

    clusters: list[ClusterPosterior]
    background: BackgroundPosterior | None = None  # None from a method that has none
    expected_counts: np.ndarray | None = None  # (unit, time); None from a method whose chains average them
    artefacts: np.ndarray | None = None  # (time,) the bins that the search left out, if the method looks for such


class Chain(Protocol):
    """One run of a Markov chain. All its randomness comes from the generator that it was started with."""

    def step(self) -> Draw | None:
        """Run one iteration. Those of the warm-up return None."""

    def expected_counts(self) -> np.ndarray:
        """The (unit, time) mean count, averaged over the draws so far. It has no bins if the description gives it."""

    def snapshot(self) -> dict[str, np.ndarray]:
        """All state but the generator's, as numeric arrays that later steps do not modify."""

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        """Take up a snapshot, so that further steps give exactly what the original chain's would."""


class Method(Protocol):
    """A sampling method bound to one data set, built as ``Method(observations, settings)``. Runs share it."""

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> Chain:
        """Start run number ``index`` from ``labels``, or from a place of the method's choice for None.

        With ``fixed`` the partition never changes.
        """

    def prune(self, labels: np.ndarray, together: np.ndarray) -> np.ndarray | None:
        """The consensus of the runs, less the members that chance could have placed. None if the method keeps all.

        ``together`` is the share of the draws that have each member with its cluster.
        """

    def describe(self, labels: np.ndarray, rng: np.random.Generator) -> Description:
        """The posterior of each cluster 0, 1, … of a partition."""

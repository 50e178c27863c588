"""One Markov chain: the order of the updates, and the state that they share."""

from collections.abc import Iterator

import numpy as np

from ..interface import Draw
from ..priors import PartitionPrior
from .birth_death import update_n_factors
from .dynamics import update_dynamics
from .kernels.regression import add_expected_counts
from .kernels.stream import new_stream
from .marginal import MarginalMixture
from .partition import Partition, gibbs_sweep, split_merge
from .ridges import update_ridges
from .state import Cluster, Data, rough_baseline
from .trajectories import project, retune, update_trajectories
from .units import reseat_units, update_units

REPEATS = 4
# Split-merge attempts per unit and iteration. Many find the clusters quickly from any start. Later they are few, since
# the marginal takes a unit's share of the factors for noise, and so favours splitting off units with large loadings.
_EARLY_SPLIT_MERGES = 1 / 12
_LATER_SPLIT_MERGES = 1 / 500


class PaperChain:
    """Implements ``Chain``. With no ``resemblance`` to guide its moves, the partition is fixed."""

    def __init__(
        self,
        data: Data,
        prior: PartitionPrior,
        resemblance: np.ndarray | None,
        labels: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        self.data, self.prior, self.resemblance, self.warmup, self.rng = data, prior, resemblance, warmup, rng
        self.iteration = 0
        self.tuning = 1.0
        self.acceptance = 0.0  # of the trajectories, in the last iteration
        self.totals = np.zeros(data.counts.shape)
        # Where a unit is unobserved for long, a rare explosive draw would otherwise decide its mean count.
        self.ceilings = 4 * (np.fmax.reduce(data.counts, axis=1, initial=0).astype(float) + 1)
        self.coefficients = np.zeros((len(labels), 1 + data.priors.max_factors))  # offset, then loadings
        self.coefficients[:, 0] = np.log(data.mean_counts)
        self.partition: Partition[Cluster] = Partition(np.unique(labels, return_inverse=True)[1].astype(np.int64), [])

        stream = new_stream(rng)
        for label in range(self.partition.labels.max() + 1):
            members = self.partition.members(label)
            baseline = rough_baseline(data, members, self.coefficients[:, 0])
            factor = 0.1 * rng.normal(size=len(baseline))
            cluster = Cluster(np.array([baseline, factor]), np.array([[0.0, 1.0, 0.01], [0.0, 1.0, 0.01]]))
            project(data, cluster, members, self.coefficients)
            reseat_units(data, cluster, members, self.coefficients, stream)
            self.partition.clusters.append(cluster)

    def step(self) -> Draw | None:
        stream = new_stream(self.rng)
        self.update_parameters(stream)
        keep = self.iteration >= self.warmup
        if keep:
            for cluster, members in self._clusters():
                add_expected_counts(members, cluster.paths, self.coefficients, self.ceilings, self.totals)
        else:
            self.tuning = retune(self.tuning, self.acceptance, self.iteration)
        log_marginal = self.update_structure(stream)
        self.iteration += 1
        if not keep:
            return None
        labels = self.partition.labels
        n_factors = np.array([cluster.n_factors for cluster in self.partition.clusters])
        return Draw(labels.copy(), n_factors[labels], log_marginal + self.prior.log_probability(np.bincount(labels)))

    def update_parameters(self, stream: np.ndarray) -> None:
        """The paper's step 1: all that is continuous, given the partition and the numbers of factors."""
        data, coefficients, accepted = self.data, self.coefficients, 0.0
        for cluster, members in self._clusters():
            for _ in range(REPEATS):
                accepted += update_trajectories(data, cluster, members, coefficients, self.tuning, stream)
                update_ridges(data, cluster, members, coefficients, stream)
                project(data, cluster, members, coefficients)
                update_units(data, cluster, members, coefficients, stream)
                update_dynamics(data, cluster, stream)
        self.acceptance = accepted / (REPEATS * len(self.partition.clusters))

    def update_structure(self, stream: np.ndarray) -> float:
        """The paper's steps 2 and 3, with the loadings integrated out. Returns the summed log marginal."""
        data, partition, rng = self.data, self.partition, self.rng
        offsets = self.coefficients[:, 0].copy()
        before = [partition.clusters[label] for label in partition.labels]
        partition.clusters = [
            update_n_factors(data, cluster, members, offsets, rng, stream) for cluster, members in self._clusters()
        ]

        mixture = MarginalMixture(data, offsets, rng, stream)
        if self.resemblance is None:
            log_marginal = sum(mixture.log_likelihoods(*cluster).sum() for cluster in self._clusters())
        else:
            rate = _EARLY_SPLIT_MERGES if 2 * self.iteration < self.warmup else _LATER_SPLIT_MERGES
            for _ in range(rng.poisson(rate * max(len(offsets), 50))):
                split_merge(partition, mixture, self.prior, self.resemblance, rng)
            log_marginal = gibbs_sweep(partition, mixture, self.prior, rng)

        for cluster, members in self._clusters():
            if moved := [unit for unit in members.tolist() if before[unit] is not cluster]:
                reseat_units(data, cluster, np.array(moved, dtype=np.int64), self.coefficients, stream)
        return float(log_marginal)

    def expected_counts(self) -> np.ndarray:
        return self.totals / max(self.iteration - self.warmup, 1)

    def snapshot(self) -> dict[str, np.ndarray]:
        clusters = self.partition.clusters
        return {
            "iteration": np.array(self.iteration),
            "tuning": np.array(self.tuning),
            "totals": self.totals.copy(),
            "coefficients": self.coefficients.copy(),
            "labels": self.partition.labels.copy(),
            "n_paths": np.array([len(cluster.paths) for cluster in clusters]),
            "paths": np.concatenate([cluster.paths for cluster in clusters]),
            "dynamics": np.concatenate([cluster.dynamics for cluster in clusters]),
        }

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self.iteration, self.tuning = int(snapshot["iteration"]), float(snapshot["tuning"])
        self.totals, self.coefficients = snapshot["totals"].copy(), snapshot["coefficients"].copy()
        cuts = np.cumsum(snapshot["n_paths"])[:-1]
        parts = zip(np.split(snapshot["paths"], cuts), np.split(snapshot["dynamics"], cuts), strict=True)
        clusters = [Cluster(paths.copy(), dynamics.copy()) for paths, dynamics in parts]
        self.partition = Partition(snapshot["labels"].copy(), clusters)

    def _clusters(self) -> Iterator[tuple[Cluster, np.ndarray]]:
        for label, cluster in enumerate(self.partition.clusters):
            yield cluster, self.partition.members(label)

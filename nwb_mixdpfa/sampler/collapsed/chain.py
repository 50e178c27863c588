"""A chain of the collapsed method: short runs, each a search for a mode followed by reversible moves around it."""

from typing import TYPE_CHECKING

import numpy as np

from ..interface import Draw
from ..moves import Guide, Moves, Partition
from .evidence import HUGE, Evidence
from .folding import unfold
from .gain import Gain, fit_gain
from .model import Model
from .search import Search, guide_for

if TYPE_CHECKING:
    from . import CollapsedMethod

_SEARCH_LENGTH = 6  # warm-up iterations that one run needs
_MIN_SUPPORT = 1.0  # the log Bayes factor by which a cluster must explain a unit better than the unit alone
_FIRM = 8.0  # a place that leads by this many nats is rarely worth another look


def schedule(warmup: int, draws: int) -> list[tuple[int, int]]:
    """For each iteration, its number within its run and that run's warm-up length."""
    runs = max(1, min(warmup // _SEARCH_LENGTH, draws // 2))
    lengths = [((warmup + run) // runs, (draws + run) // runs) for run in range(runs)]
    return [(step, search) for search, kept in lengths for step in range(search + kept)]


class CollapsedChain:
    """Samples partitions. Modes can lie hundreds of nats apart, so every run starts afresh to find its own."""

    def __init__(self, method: "CollapsedMethod", start: np.ndarray, rng: np.random.Generator) -> None:
        self._method, self._start, self._rng = method, start, rng
        self._schedule = schedule(method.settings.warmup, method.settings.draws)
        self._iteration = self._kept = 0
        self._rates = np.zeros_like(method.model.data.counts)
        self._gain: Gain | None = None
        self._evidence = Evidence(method.model)
        self._guide = Guide(np.empty((0, 0), np.float32), np.empty((0, 0), np.float32))
        self._begin(start)

    def _begin(self, labels: np.ndarray) -> None:
        self._moves = Moves(Partition(labels), self._evidence, self._method.prior, self._rng)
        self._support, self._lead = np.zeros((2, len(labels)))
        self._visits = np.ones(len(labels))

    def step(self) -> Draw | None:
        step, search = self._schedule[self._iteration]
        if step == 0:
            self._begin(self._start)
        if step < search:
            self._search(step, search)
        else:
            self._sample(first=step == search)
        self._iteration += 1
        self._evidence.settle(self._moves.partition.clusters())
        return None if step < search else self._record()

    def _search(self, step: int, length: int) -> None:
        if step == length // 2 and self._method.settings.common_gain and (self._gain or step == self._iteration):
            self._update_gain()
        moves, evidence = self._moves, self._evidence
        everything = step == 1 or len(moves.partition.slots) == 1
        Search(moves, evidence).improve(self._lead < _FIRM, len(self._start) if everything else 2 * HUGE * (step % 2))
        evidence.settle(moves.partition.clusters())
        guide = guide_for(moves, evidence)
        for unit in self._rng.permutation(len(self._start)).tolist():
            if self._lead[unit] < 3 * _FIRM or step % 3 == 2:
                self._support[unit], self._lead[unit] = moves.reassign(unit, guide)

    def _update_gain(self) -> None:
        clusters, labels = self._moves.partition.clusters(), self._moves.partition.labels
        fits = [self._evidence.fitted(cluster) for cluster in clusters]
        gain = fit_gain(self._evidence.model, fits, self._gain)
        if gain is not None:
            # Clusters that merged only to share the gain would be slow to come apart.
            self._use(gain, labels if self._gain else self._start)

    def _use(self, gain: Gain | None, labels: np.ndarray) -> None:
        plain = self._method.model
        self._gain, self._evidence = gain, Evidence(Model(gain.apply(plain.data), plain.priors) if gain else plain)
        self._begin(labels)

    def _sample(self, first: bool) -> None:
        moves, evidence, n_units = self._moves, self._evidence, len(self._start)
        if first:
            # From here to the end of the run these stay fixed, which keeps every move reversible.
            self._guide = guide_for(moves, evidence)
            self._visits = np.where(self._lead < _FIRM, 1.0, 0.1)
        for _ in range(2 + n_units // 25):
            moves.split_or_merge(self._guide)
            for _ in range(3):
                moves.assemble_or_dissolve(self._guide)
        for unit in self._rng.permutation(np.flatnonzero(self._rng.random(n_units) < self._visits)).tolist():
            self._support[unit], _ = moves.reassign(unit, self._guide)

    def _record(self) -> Draw:
        partition, evidence = self._moves.partition, self._evidence
        n_factors = np.zeros(len(partition.labels), np.int64)
        for cluster in partition.clusters():
            fitted = evidence.fitted(cluster)
            n_factors[fitted.members] = fitted.n_factors
            alone = len(cluster) == 1
            self._rates[fitted.members] += evidence.model.single_rates[fitted.members] if alone else evidence.posterior(cluster).rates
        self._kept += 1
        # The prior draws weakly modulated units into large clusters that explain nothing of them.
        unsupported = self._support < _MIN_SUPPORT
        labels = np.where(unsupported, len(n_factors) + np.arange(len(n_factors)), partition.labels)
        n_factors[unsupported] = 0
        return Draw(labels, n_factors, self._moves.log_density() + (self._gain.cost if self._gain else 0.0))

    def expected_counts(self) -> np.ndarray:
        return unfold(self._rates, self._method.n_bins) / max(self._kept, 1)

    def snapshot(self) -> dict[str, np.ndarray]:
        state = {
            "progress": np.array([self._iteration, self._kept]),
            "labels": self._moves.partition.labels.copy(),
            "units": np.array([self._support, self._lead, self._visits]),
            "rates": self._rates.copy(),
            "guide": np.array(self._guide),
        }
        if self._gain:
            state |= {"gain": self._gain.path, "coupling": self._gain.coupling, "gain_cost": np.array(self._gain.cost)}
        return state | self._evidence.snapshot()

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        gain = Gain(snapshot["gain"], snapshot["coupling"], float(snapshot["gain_cost"])) if "gain" in snapshot else None
        self._use(gain, snapshot["labels"])
        self._evidence.restore(snapshot)
        self._iteration, self._kept = snapshot["progress"].tolist()
        self._support, self._lead, self._visits = snapshot["units"].copy()
        self._rates, self._guide = snapshot["rates"].copy(), Guide(*snapshot["guide"])

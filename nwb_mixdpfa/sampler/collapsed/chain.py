"""A chain of the collapsed method: short runs, each a search for a mode followed by reversible moves around it."""

from typing import TYPE_CHECKING

import numpy as np

from ..interface import Draw
from ..moves import Guide, Moves, Partition
from .chance import beats_chance
from .evidence import HUGE, Evidence
from .folding import unfold
from .gain import Gain, fit_gain, worth_keeping
from .model import MAX_FACTORS, Model
from .search import Search, guide_for

if TYPE_CHECKING:
    from . import CollapsedMethod

# The most factors that a cluster may have at each stage of a search. With many factors from the start, one cluster
# would swallow the rest before they had taken shape, and no move could get them back.
_STAGES = (2, 4, 6, 8, MAX_FACTORS, MAX_FACTORS)
_FIRM = 8.0  # a place that leads by this many nats is rarely worth another look


def schedule(warmup: int, draws: int) -> list[tuple[int, int]]:
    """For each iteration, its number within its run and that run's warm-up length."""
    runs = max(1, min(warmup // len(_STAGES), draws // 2))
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
        self._guide = Guide(np.empty((0, 0), np.float32), np.empty((0, 0), np.float32))
        self._begin(start, method.model)

    def _begin(self, labels: np.ndarray, model: Model) -> None:
        self._evidence = Evidence(model)
        self._moves = Moves(Partition(labels), self._evidence, self._method.prior, self._rng)
        self._support, self._lead = np.zeros((2, len(labels)))
        self._visits = np.ones(len(labels))

    @property
    def labels(self) -> np.ndarray:
        """The present partition, before unsupported units are set apart."""
        return self._moves.partition.labels.copy()

    def step(self) -> Draw | None:
        step, search = self._schedule[self._iteration]
        stage = len(_STAGES) - 1 - max(search - 1 - step, 0) * len(_STAGES) // max(search, 1)
        if step == 0:
            self._begin(self._start, self._evidence.model.limited(_STAGES[stage]))
        if step < search:
            self._search(step, search, _STAGES[stage])
        else:
            self._sample(first=step == search)
        self._iteration += 1
        self._evidence.settle(self._moves.partition.clusters())
        return None if step < search else self._record()

    def _search(self, step: int, length: int, max_factors: int) -> None:
        moves, model = self._moves, self._evidence.model
        if self._method.settings.common_gain and step == 1 and self._gain is None:
            self._update_gain()
        if max_factors > model.max_factors:
            if any(self._evidence.fitted(c).n_factors == model.max_factors for c in moves.partition.clusters()):
                self._lead[:] = 0.0
            self._change(self._evidence.model.limited(max_factors))
        if self._gain and step == length - 2:
            self._update_gain()

        evidence, n_units = self._evidence, len(self._start)
        evidence.searching = True
        everything = step == 1 or len(moves.partition.slots) == 1
        search = Search(moves, evidence)
        if step and step % 2 == 0:
            search.untangle()
        search.improve(self._lead < _FIRM, n_units if everything else 2 * HUGE * (step % 2))
        evidence.settle(moves.partition.clusters())
        guide = guide_for(moves, evidence)
        for unit in self._rng.permutation(n_units).tolist():
            if self._lead[unit] < 3 * _FIRM or step % 3 == 2:
                self._support[unit], self._lead[unit] = moves.reassign(unit, guide)

    def _update_gain(self) -> None:
        model, gain = self._evidence.model, self._gain
        fits = [self._evidence.fitted(cluster) for cluster in self._moves.partition.clusters()]
        if gain is None:
            # A gain must not win merely as one factor more than the stage allows.
            roomy = model.limited(_STAGES[3])
            fits = [roomy.refit(fit) if len(fit.members) > 1 else fit for fit in fits]
            self._gain = fit_gain(roomy, fits, None)
        elif not worth_keeping(gain, fits, self._method.model.limited(model.max_factors)):
            self._gain = None
        else:
            self._gain = fit_gain(model, fits, gain) or gain
        if self._gain is not gain:
            self._change(self._model_with_gain().limited(model.max_factors))
            self._lead[:] = 0.0

    def _model_with_gain(self) -> Model:
        plain = self._method.model
        return Model(self._gain.apply(plain.data), plain.priors) if self._gain else plain

    def _change(self, model: Model) -> None:
        self._evidence = self._moves.scores = self._evidence.changed_to(model, self._moves.partition.clusters())

    def _sample(self, first: bool) -> None:
        moves, evidence, n_units = self._moves, self._evidence, len(self._start)
        evidence.searching = False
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
            self._rates[fitted.members] += (
                evidence.model.single_rates[fitted.members] if alone else evidence.posterior(cluster).rates
            )
        self._kept += 1
        unsupported = self._unsupported()
        labels = np.where(unsupported, len(n_factors) + np.arange(len(n_factors)), partition.labels)
        n_factors[unsupported] = 0
        return Draw(labels, n_factors, self._moves.log_density() + (self._gain.cost if self._gain else 0.0))

    def _unsupported(self) -> np.ndarray:
        """Coincidences, and the prior's liking for large clusters, place units where they share nothing."""
        needed, singles = self._method.needed_support, self._evidence.model.singles
        unsupported = np.ones(len(needed), bool)
        for cluster in self._moves.partition.clusters():
            members = sorted(cluster)
            together = self._evidence.score(cluster) - sum(singles[unit].score for unit in members)
            unsupported[members] = ~beats_chance(together, self._support[members], needed[members])
        return unsupported

    def expected_counts(self) -> np.ndarray:
        return unfold(self._rates, self._method.n_bins) / max(self._kept, 1)

    def snapshot(self) -> dict[str, np.ndarray]:
        state = {
            "progress": np.array([self._iteration, self._kept, self._evidence.model.max_factors]),
            "labels": self.labels,
            "units": np.array([self._support, self._lead, self._visits]),
            "rates": self._rates.copy(),
            "guide": np.array(self._guide),
        }
        if self._gain:
            state |= {"gain": self._gain.path, "coupling": self._gain.coupling, "gain_cost": np.array(self._gain.cost)}
        return state | self._evidence.snapshot()

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._iteration, self._kept, max_factors = snapshot["progress"].tolist()
        if "gain" in snapshot:
            self._gain = Gain(snapshot["gain"], snapshot["coupling"], float(snapshot["gain_cost"]))
        self._begin(snapshot["labels"], self._model_with_gain().limited(max_factors))
        self._evidence.restore(snapshot)
        self._support, self._lead, self._visits = snapshot["units"].copy()
        self._rates, self._guide = snapshot["rates"].copy(), Guide(*snapshot["guide"])

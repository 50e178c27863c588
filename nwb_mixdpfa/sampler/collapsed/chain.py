"""A run of the collapsed method: a survey of the background, a search for a mode, and reversible moves around it."""

from typing import TYPE_CHECKING

import numpy as np

from ..interface import Draw, Length
from ..moves import Guide, Moves, Partition
from .background.estimate import Estimate
from .background.terms import Background
from .chance import beats_chance, needed_support
from .coarse import Coarse
from .connection import Connection
from .evidence import HUGE, Evidence
from .folding import unfold
from .model import MAX_FACTORS, Fitted, Model
from .search import FIRST_FACTORS, MANY_FACTORS, Search, guide_for

if TYPE_CHECKING:
    from . import CollapsedMethod

# The most factors that a cluster may have at each stage of a search. With many factors from the start, one cluster
# would swallow the rest before they had taken shape, and no move could get them back.
_STAGES = (FIRST_FACTORS, 4, 6, 8, MAX_FACTORS, MAX_FACTORS)
_FIRM = 8.0  # a place that leads by this many nats is rarely worth another look
_FAINT, _MOST_FAINT = 1.0, 50  # units that gain less from their place take turns, so many at a time: most stay faint
_SAME_COMPANY = 0.8  # of the larger of two clusters; less lets stale leads stand, and more costs a fit for each member


def _in_new_company(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The units whose old and new clusters have too little in common for an old lead to hold."""
    _, pair, sizes = np.unique(before * (after.max() + 1) + after, return_inverse=True, return_counts=True)
    return sizes[pair] < _SAME_COMPANY * np.maximum(np.bincount(before)[before], np.bincount(after)[after])


class CollapsedChain:
    """One run. Modes can lie hundreds of nats apart, so every run finds its own."""

    def __init__(
        self, method: "CollapsedMethod", start: np.ndarray, index: int, length: Length, rng: np.random.Generator
    ) -> None:
        self._method, self._start, self._index, self._warmup, self._rng = method, start, index, length.warmup, rng
        self._iteration = self._kept = 0
        self._rates = np.zeros_like(method.model.data.counts)
        self._background = method.start_estimate.background
        self._judge_under(method.model)
        self._guide = Guide(np.empty((0, 0), np.float32), np.empty((0, 0), np.float32))
        self._begin(start, method.model)

    def _begin(self, labels: np.ndarray, model: Model) -> None:
        self._evidence = Evidence(model)
        self._moves = Moves(Partition(labels), self._evidence, self._method.prior, self._rng)
        self._support, self._lead = np.zeros((2, len(labels)))
        self._visits = np.ones(len(labels))

    def _judge_under(self, model: Model) -> None:
        """Set the two tests that a cluster must pass to be reported."""
        self._connection = Connection(model, self._method.timeline)
        # Under strong signals all units look alike, and so understate the chance of a partner once those are taken
        # out. That matters in short recordings, where a table for each run is also cheap.
        own = len(self._background.signals) and not self._method.coarse
        self._needed_support = needed_support(model, self._method.timeline) if own else self._method.needed_support

    @property
    def labels(self) -> np.ndarray:
        """The present partition, before unsupported units are set apart."""
        return self._moves.partition.labels.copy()

    def step(self) -> Draw | None:
        step, search, method = self._iteration, self._warmup, self._method
        limit = _STAGES[len(_STAGES) - 1 - max(search - 1 - step, 0) * len(_STAGES) // max(search, 1)]
        fits = None
        if step == 0:
            self._background, fits, model, _ = method.surveyed(self._index)
            self._begin(self._start, model.limited(limit))
        if step == self._last_stage and method.coarse:
            judged = self._support, self._lead
            self._leave(method.coarse, fits)
            self._support, self._lead = judged
        if step == self._last_stage:
            self._judge_under(self._evidence.model)
        if step < search:
            self._search(step, limit)
        else:
            self._sample(first=step == search)
        self._iteration += 1
        self._evidence.settle(self._moves.partition.clusters())
        return None if step < search else self._record()

    @property
    def _last_stage(self) -> int:
        return max(self._warmup - 1, 0)

    def _level(self, early: bool) -> Estimate:
        """The start in summed bins for the early stages, if there is one, and otherwise that in the real bins."""
        return self._method.coarse.start if early and self._method.coarse else self._method.start_estimate

    def _leave(self, coarse: Coarse, pilot: list[Fitted] | None) -> None:
        """Take the background and the partition into the real bins."""
        fits = pilot or [self._evidence.fitted(cluster) for cluster in self._moves.partition.clusters()]
        if self._method.surveys.shared and (fine := self._method.surveyed(self._index).fine):
            self._background, model = fine
            self._begin(self.labels, model)
            self._evidence.take(coarse.refitted(model, [fit for fit in fits if len(fit.members) > 1]))
            return
        estimate = coarse.lifted(self._method.start_estimate, self._background, fits).improved().for_search()
        self._background = estimate.background
        self._begin(self.labels, self._method.start_estimate.whole_model(self._background))
        self._evidence.take(estimate.fits)

    def _search(self, step: int, max_factors: int) -> None:
        moves, model = self._moves, self._evidence.model
        if max_factors > model.max_factors:
            if any(self._evidence.fitted(c).n_factors == model.max_factors for c in moves.partition.clusters()):
                self._lead[:] = 0.0
            self._change(self._evidence.model.limited(max_factors))

        evidence, n_units = self._evidence, len(self._start)
        evidence.searching = True
        everything = step == 1 or len(moves.partition.slots) == 1
        search = Search(moves, evidence)
        if step and step % 2 == 0:
            search.untangle()
        refining, before = step == self._last_stage and self._method.coarse is not None, self.labels
        largest = n_units if everything else 2 * HUGE * (step % 2)
        search.improve((self._lead < _FIRM) | refining, largest, MANY_FACTORS if refining else MAX_FACTORS)
        evidence.settle(moves.partition.clusters())
        guide = guide_for(moves, evidence)
        due = self._lead < 3 * _FIRM
        if refining and step:  # the doubtful have their turns with the draws
            due = (due & (self._lead >= _FIRM)) | _in_new_company(before, self.labels)
        else:
            due |= step % 3 == 2
            if step and (turns := self._turns()).min() < 1.0:
                due &= self._rng.random(n_units) < turns
        for unit in self._rng.permutation(n_units).tolist():
            if due[unit]:
                self._support[unit], self._lead[unit] = moves.reassign(unit, guide)

    def _turns(self) -> np.ndarray:
        """Each unit's chance of a turn. A large recording has hundreds of units that fit nowhere."""
        faint = self._support < _FAINT
        return np.where(faint, _MOST_FAINT / max(faint.sum(), _MOST_FAINT), 1.0)

    def _change(self, model: Model) -> None:
        self._evidence = self._moves.scores = self._evidence.changed_to(model, self._moves.partition.clusters())

    def _sample(self, first: bool) -> None:
        moves, evidence, n_units = self._moves, self._evidence, len(self._start)
        evidence.searching = False
        if first:
            # From here to the end of the run these stay fixed, which keeps every move reversible.
            self._guide = guide_for(moves, evidence)
            self._visits = np.where(self._lead < _FIRM, self._turns(), 0.1)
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
        labels = np.arange(len(n_factors))
        for cluster in partition.clusters():
            for part in self._connection.parts(frozenset(unit for unit in cluster if not unsupported[unit])):
                labels[part] = part[:1]
        n_factors[unsupported] = 0
        return Draw(labels, n_factors, self._moves.log_density() + self._background.cost)

    def _unsupported(self) -> np.ndarray:
        """Coincidences, and the prior's liking for large clusters, place units where they share nothing."""
        needed, singles = self._needed_support.result(), self._evidence.model.singles
        unsupported = np.ones(len(needed), bool)
        for cluster in self._moves.partition.clusters():
            members = sorted(cluster)
            together = self._evidence.score(cluster) - sum(singles[unit].score for unit in members)
            n_factors = self._evidence.fitted(cluster).n_factors
            unsupported[members] = ~beats_chance(together, self._support[members], needed[members], n_factors)
        return unsupported

    def expected_counts(self) -> np.ndarray:
        return unfold(self._rates, self._method.n_bins) / max(self._kept, 1)

    def learnt(self) -> dict[str, np.ndarray]:
        return self._background.arrays()

    def snapshot(self) -> dict[str, np.ndarray]:
        state = {
            "progress": np.array([self._iteration, self._kept, self._evidence.model.max_factors]),
            "labels": self.labels,
            "units": np.array([self._support, self._lead, self._visits]),
            "rates": self._rates.copy(),
            "guide": np.array(self._guide),
        }
        return state | self.learnt() | self._evidence.snapshot()

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._iteration, self._kept, max_factors = snapshot["progress"].tolist()
        self._background = Background.from_arrays(snapshot)
        model = self._level(self._iteration <= self._last_stage).whole_model(self._background)
        self._judge_under(model)
        self._begin(snapshot["labels"], model.limited(max_factors))
        self._evidence.restore(snapshot)
        self._support, self._lead, self._visits = snapshot["units"].copy()
        self._rates, self._guide = snapshot["rates"].copy(), Guide(*snapshot["guide"])

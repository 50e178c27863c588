"""One search for the partition with the highest evidence and prior, under a fixed background."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.tuning import MOST_FACTORS
from ..moves import Moves, Partition
from ..priors import PartitionPrior
from .evidence import LARGE, Evidence
from .model import Fitted, Model
from .search import Search, guide_for

_FIRM = 8.0  # nats; a unit whose place leads by so much is no seed for a new cluster
_SURE = 24.0  # nats; and by so much, it has no further turn while its cluster stays what it is
_DOUBT = 3.0  # nats of lead, with each of which a turn in a draw becomes e times rarer
_SAME_COMPANY = 0.8  # of the larger of two clusters; less lets stale leads stand, and more costs a fit for each member


class Stage(NamedTuple):
    """One round of the moves."""

    most_factors: int
    largest_rebuilt: float  # units
    untangles: bool


# With many factors from the start, one cluster would swallow the rest before they had taken shape.
STAGES = (
    Stage(MOST_FACTORS // 4, 0, False),
    Stage(MOST_FACTORS // 2, np.inf, False),
    Stage(MOST_FACTORS, 0, True),
    Stage(MOST_FACTORS, 2 * LARGE, False),
)


class Climb:
    """A partition on its way up."""

    def __init__(
        self,
        model: Model,
        labels: np.ndarray,
        prior: PartitionPrior,
        rng: np.random.Generator,
        fits: Iterable[Fitted] = (),
    ) -> None:
        """``fits`` are of any clusters that have been fitted under this model already."""
        self.evidence = Evidence(model)
        self.evidence.take(list(fits))
        self.moves = Moves(Partition(labels), self.evidence, prior, rng)
        # By how much each unit's place beat being alone, and the next best place, at its last turn.
        self.support, self.lead = np.zeros((2, len(labels)))

    @property
    def labels(self) -> np.ndarray:
        return self.moves.partition.labels.copy()

    def fits(self) -> list[Fitted]:
        """Every cluster, fitted."""
        return [self.evidence.fitted(cluster) for cluster in self.moves.partition.clusters()]

    def n_factors(self) -> np.ndarray:
        """(unit,) in its cluster."""
        found = np.zeros(len(self.lead), np.int64)
        for fit in self.fits():
            found[fit.members] = fit.n_factors
        return found

    def advance(self, stage: Stage) -> None:
        """Rebuild, grow and merge clusters, and then give the units their turns."""
        partition, model, before = self.moves.partition, self.evidence.model, self.labels
        if stage.most_factors > model.max_factors:
            if any(fit.n_factors == model.max_factors for fit in self.fits()):
                self.lead[:] = 0.0
            evidence = self.evidence.changed_to(model.limited(stage.most_factors), partition.clusters())
            self.evidence = self.moves.scores = evidence
        self.evidence.searching = True
        search = Search(self.moves, self.evidence)
        if stage.untangles:
            search.untangle()
        search.rebuild_all(np.inf if len(partition.slots) == 1 else stage.largest_rebuilt)
        search.grow_all(self.lead < _FIRM)
        search.merge_all()
        self.evidence.settle(partition.clusters())
        self.lead[_in_new_company(before, self.labels)] = 0.0
        self._turns(self.lead < _SURE)

    def draw(self) -> None:
        """Give turns to the units that are in doubt. They take each place with a chance that follows its merit."""
        self.evidence.searching = False
        self._turns(self.lead < self.moves.rng.exponential(_DOUBT, len(self.lead)))

    def _turns(self, due: np.ndarray) -> None:
        guide = guide_for(self.moves, self.evidence)
        for unit in self.moves.rng.permutation(np.flatnonzero(due)).tolist():
            self.support[unit], self.lead[unit] = self.moves.reassign(unit, guide)
        self.evidence.settle(self.moves.partition.clusters())


def _in_new_company(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The units whose old and new clusters have too little in common for an old lead to hold."""
    _, pair, sizes = np.unique(before * (after.max() + 1) + after, return_inverse=True, return_counts=True)
    return sizes[pair] < _SAME_COMPANY * np.maximum(np.bincount(before)[before], np.bincount(after)[after])

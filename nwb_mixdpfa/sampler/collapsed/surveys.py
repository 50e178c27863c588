"""The surveys of the background from which runs start. Where one is costly, several runs share it."""

import threading
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from ..cores import lending
from ..priors import PartitionPrior
from ..runner import generator
from ..shared_table import SharedTable
from .background.estimate import Estimate
from .background.selection import Allowed
from .background.survey import survey
from .background.terms import Background
from .coarse import Coarse
from .model import Fitted, Model
from .search import quick_partition

_RUNS = 4  # that share one, two or four surveys
_OWN_SURVEY = 250_000  # units × bins up to which each run has its own; up to twice this, two runs share one
_OVERHEAD_BINS = 400  # what scoring a set costs whatever the length


class Surveyed(NamedTuple):
    """A background, the quick partition with which it was fitted, and every unit alone under it."""

    background: Background
    fits: list[Fitted]
    model: Model
    fine: tuple[Background, Model] | None  # the same in the real bins, if several runs share a survey of summed ones


class Surveys:
    """Each survey has a random stream of its own, so it does not matter which run or worker carries it out."""

    def __init__(
        self, fine: Estimate, coarse: Coarse | None, allowed: Allowed, prior: PartitionPrior, seed: int
    ) -> None:
        self._fine, self._coarse, self._allowed, self._prior, self._seed = fine, coarse, allowed, prior, seed
        self._start = start = coarse.start if coarse else fine
        work = start.model.n_units * (start.model.data.n_bins + _OVERHEAD_BINS)
        self._apart = _RUNS if work <= _OWN_SURVEY else _RUNS // 2 if work <= 2 * _OWN_SURVEY else 1
        self.shared = self._apart < _RUNS
        self._recent: dict[tuple[int, int], Future[Surveyed]] = {}
        self._lock = threading.Lock()

    def for_run(self, index: int, meanwhile: SharedTable) -> Surveyed:
        """A run's survey. If another thread is at it, this one works on the table and then lends its core."""
        key, mine = (index // _RUNS, index % self._apart), Future[Surveyed]()
        with self._lock:
            future = self._recent.setdefault(key, mine) if self.shared else mine
            if len(self._recent) > _RUNS:
                del self._recent[next(iter(self._recent))]
        if future is mine:
            try:
                mine.set_result(self._survey(generator(self._seed, 0, *key)))
            except BaseException as error:  # raised again in every run that waits for it
                mine.set_exception(error)
        elif not future.done():
            meanwhile.result()
            with lending():
                future.exception()
        return future.result()

    def _survey(self, rng: np.random.Generator) -> Surveyed:
        found = survey(self._start, self._allowed, lambda model: quick_partition(model, self._prior, rng), self._prior)
        fine = None
        if self._coarse and self.shared:
            background = (
                self._coarse.lifted(self._fine, found.background, found.fits).improved().for_search().background
            )
            fine = background, self._fine.whole_model(background)
        return Surveyed(found.background, found.fits, self._start.whole_model(found.background), fine)

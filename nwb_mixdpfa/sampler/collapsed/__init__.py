"""The default method: a background, searches by evidence, and the pruning and description of their consensus."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from ...core.settings import Settings
from ..cores import lending
from ..interface import Chain, Description, Length, Observations
from ..notice import watch_compiling
from ..priors import PartitionPrior
from .background.given import start_from_known
from .background.selection import Allowed
from .background.terms import Background
from .chain import CollapsedChain
from .coarse import coarse_level
from .compiling import compile_kernels
from .folding import unfold
from .given import FixedChain, GivenPartition
from .model import Model
from .pruning import prune
from .survey import survey


class Surveyed(NamedTuple):
    """The background and every unit alone under it: for the early stages, which may have summed bins, and the rest."""

    early_background: Background
    early: Model
    background: Background
    model: Model


class CollapsedMethod:
    """The collapsed method, bound to one recording."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        compile_kernels()
        watch_compiling()
        self.settings, self.n_bins = settings, observations.counts.shape[1]
        self._observations, self._artefacts = observations, np.zeros(self.n_bins, bool)
        if settings.labels is None:
            observations, self._artefacts = observations.for_search()
        self.start_estimate = start_from_known(observations, settings)
        self.model, self.allowed = self.start_estimate.model, Allowed.by(settings)
        self.coarse = coarse_level(self.start_estimate) if settings.labels is None else None
        self.prior = PartitionPrior(self.model.n_units, settings.priors)
        self._surveyed: Future[Surveyed] | None = None
        self._given: GivenPartition | None = None
        self._lock = threading.Lock()

    def surveyed(self, saved: tuple[Background, Background] | None = None) -> Surveyed:
        """The survey, or what a checkpoint has ``saved`` of it. One thread makes it, and the rest lend their cores."""
        mine = Future[Surveyed]()
        with self._lock:
            future = self._surveyed = self._surveyed or mine
        if future is mine:
            try:
                mine.set_result(self._survey(saved))
            except BaseException as error:  # raised again in every run that waits for it
                mine.set_exception(error)
        elif not future.done():
            with lending():
                future.exception()
        return future.result()

    def _survey(self, saved: tuple[Background, Background] | None) -> Surveyed:
        real, coarse = self.start_estimate, self.coarse
        start = coarse.start if coarse else real
        if saved:
            early, background = saved
        else:
            found = survey(start, self.allowed, self.prior, self.settings.seed)
            early = background = found.background
            if coarse:
                background = coarse.lifted(real, early, found.fits).improved().for_search().background
        model = real.whole_model(background)
        return Surveyed(early, start.whole_model(early) if coarse else model, background, model)

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> Chain:
        """Start a run, by default from single units."""
        if labels is not None and fixed:
            return FixedChain(self._given_partition(labels), self.prior, length.warmup)
        return CollapsedChain(self, np.arange(self.model.n_units) if labels is None else labels, length, rng)

    def prune(self, labels: np.ndarray, learnt: Sequence[dict[str, np.ndarray]]) -> np.ndarray:
        """Cut the links that are no better than chance, beyond the background."""
        known, counts = self.start_estimate.known, unfold(self.model.data.counts, self.n_bins)
        support, n_factors = np.ma.median(np.ma.masked_invalid([own["place"] for own in learnt]), axis=0).filled(0.0)
        log_rates = known.log_rates(Background.from_arrays(learnt[0]))
        return prune(labels, support, n_factors, counts, log_rates, known.timeline)

    def describe(
        self, labels: np.ndarray, rng: np.random.Generator, learnt: Sequence[dict[str, np.ndarray]] = ()
    ) -> Description:
        """The posterior given a partition, in all the bins, with the terms of the background that the runs had."""
        if not any(learnt):
            return self._given_partition(labels).describe()
        left_out = self._artefacts.any()
        start = start_from_known(self._observations, self.settings) if left_out else self.start_estimate
        given = GivenPartition(start, self.allowed, labels, Background.from_arrays(learnt[0]))
        return given.describe()._replace(artefacts=self._artefacts if left_out else None)

    def _given_partition(self, labels: np.ndarray) -> GivenPartition:
        with self._lock:
            if self._given is None or not np.array_equal(self._given.labels, labels):
                self._given = GivenPartition(self.start_estimate, self.allowed, labels)
            return self._given

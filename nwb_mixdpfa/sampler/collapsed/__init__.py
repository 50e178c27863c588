"""The default method: partitions scored by their evidence, with everything else integrated out."""

import threading
from collections.abc import Sequence

import numpy as np

from ...core.settings import Settings
from ..interface import Chain, Description, Length, Observations
from ..notice import watch_compiling
from ..priors import PartitionPrior
from .background.given import start_from_known
from .background.selection import Allowed
from .background.survey import pruned_background
from .background.terms import Background
from .chain import CollapsedChain
from .chance import needed_support
from .coarse import coarse_level
from .compiling import compile_kernels
from .given import FixedChain, GivenPartition
from .surveys import Surveyed, Surveys


class CollapsedMethod:
    """The collapsed sampler, bound to one recording."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        compile_kernels()
        watch_compiling()
        self.settings, self.n_bins = settings, observations.counts.shape[1]
        self._observations, self._artefacts = observations, np.zeros(self.n_bins, bool)
        if settings.labels is None:
            observations, self._artefacts = observations.for_search()
        self.timeline = observations.timeline
        self.start_estimate = start_from_known(observations, settings)
        self.model, self.allowed = self.start_estimate.model, Allowed.by(settings)
        self.coarse = coarse_level(self.start_estimate)
        self.prior = PartitionPrior(self.model.n_units, settings.priors)
        self.needed_support = needed_support(self.model, self.timeline)
        self.surveys = Surveys(self.start_estimate, self.coarse, self.allowed, self.prior, settings.seed)
        self._given: GivenPartition | None = None
        self._lock = threading.Lock()

    def surveyed(self, index: int) -> Surveyed:
        """The background under which a run searches."""
        return self.surveys.for_run(index, meanwhile=self.needed_support)

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> Chain:
        """Start a run. By default it assembles its own random start from single units."""
        if labels is not None and fixed:
            return FixedChain(self._given_partition(labels), self.prior, length.warmup)
        return CollapsedChain(self, np.arange(self.model.n_units) if labels is None else labels, index, length, rng)

    def describe(
        self, labels: np.ndarray, rng: np.random.Generator, learnt: Sequence[dict[str, np.ndarray]] = ()
    ) -> Description:
        """The posterior given a partition, with the terms of the background that most runs used."""
        backgrounds = [Background.from_arrays(arrays) for arrays in learnt if arrays]
        if not backgrounds:
            return self._given_partition(labels).describe()
        kinds = [(len(background.signals), background.n_cosines > 0) for background in backgrounds]
        usual = backgrounds[kinds.index(max(kinds, key=kinds.count))]
        background = pruned_background(labels, usual, self.allowed)
        if not self._artefacts.any():
            return GivenPartition(self.start_estimate, self.allowed, labels, background).describe()
        given = GivenPartition(start_from_known(self._observations, self.settings), self.allowed, labels, background)
        return given.describe()._replace(expected_counts=given.expected_counts(), artefacts=self._artefacts)

    def _given_partition(self, labels: np.ndarray) -> GivenPartition:
        with self._lock:
            if self._given is None or not np.array_equal(self._given.labels, labels):
                self._given = GivenPartition(self.start_estimate, self.allowed, labels)
            return self._given

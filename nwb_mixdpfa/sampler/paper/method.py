"""The published method, bound to one data set."""

import numpy as np

from ...core.settings import Settings
from ...core.timeline import Timeline
from ..interface import Description, Length, Observations
from ..notice import watch_compiling
from ..priors import PartitionPrior
from .chain import PaperChain
from .describe import describe_cluster
from .marginal import resemblance
from .state import prepare

# The chain behind a cluster's summary follows the fit's own length within these limits, which also bound its memory.
_SUMMARY_WARMUP = (20, 150)
_SUMMARY_DRAWS = (40, 500)


class PaperMethod:
    """Implements ``Method``."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        watch_compiling()
        self.settings = settings
        self.data = prepare(observations, settings.priors, settings.overshoot)
        self.prior = PartitionPrior(len(observations.counts), settings.priors)
        self.resemblance = resemblance(self.data)

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> PaperChain:
        """With no labels, even chains start from one cluster and odd chains from singletons."""
        if labels is None:
            labels = np.arange(len(self.data.counts)) * (index % 2)
        return PaperChain(self.data, self.prior, None if fixed else self.resemblance, labels, length.warmup, rng)

    def prune(self, labels: np.ndarray, together: np.ndarray) -> None:
        """The published method has no such step."""

    def describe(self, labels: np.ndarray, rng: np.random.Generator) -> Description:
        """Given the partition the clusters are independent, so each gets a chain of its own."""
        warmup = int(np.clip(self.settings.warmup, *_SUMMARY_WARMUP))
        draws = int(np.clip(self.settings.draws, *_SUMMARY_DRAWS))
        summaries = []
        for label in range(labels.max() + 1):
            members = Observations(self.data.counts[labels == label], Timeline(self.data.restarts))
            data = prepare(members, self.settings.priors, self.settings.overshoot)
            summaries.append(describe_cluster(data, warmup, draws, rng))
        return Description(summaries)

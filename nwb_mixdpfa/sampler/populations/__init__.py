"""The default method: a background, searches in parts of the time, and their consensus, pruned and described."""

import threading

import numpy as np
from scipy.linalg import hadamard

from ...core.settings import Settings
from ...core.tuning import LEFT_OUT_UNDER_SIGNALS, MOST_FACTORS
from ..bands.octaves import BLOCKS, read_out
from ..collapsed.background.given import start_from_known
from ..collapsed.compiling import compile_kernels
from ..collapsed.given import FixedChain, GivenPartition
from ..interface import Chain, Description, Draw, Length, Observations
from ..notice import watch_compiling
from ..priors import PartitionPrior
from ..sharing import Allowed
from .background import Survey
from .pruning import prune
from .samples import Samples, log_rates
from .search import Search
from .sets import Moments, Sets
from .signals import Signals

# With many factors from the start, one population would swallow the rest before they had taken shape.
STAGES = (MOST_FACTORS // 2, MOST_FACTORS)
_HALVES = np.array([row == side for row in hadamard(BLOCKS)[1:] for side in (1, -1)])


class PopulationMethod:
    """Implements ``Method``. A draw is the best partition in one part of the time."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        compile_kernels()
        watch_compiling()
        self.settings, self.prior = settings, PartitionPrior(len(observations.counts), settings.priors)
        self._start = start_from_known(observations, settings)
        self._observed = np.flatnonzero(np.isfinite(observations.counts).any(axis=0))
        self._given: GivenPartition | None = None
        self._lock, self._n_draws = threading.Lock(), settings.chains * settings.draws
        self._signals, self._artefacts = Signals.none(len(observations.counts)), None
        labels, start = None if settings.labels is None else np.array(settings.labels), self._start
        if labels is None:
            searched, artefacts = observations.for_search()
            if artefacts.any():
                start, self._artefacts = start_from_known(searched, settings), artefacts
        elif not Allowed.by(settings).most_signals:
            return
        series = log_rates(start.around, self._observed)
        series[~(np.fmax.reduce(observations.counts, axis=1) > np.fmin.reduce(observations.counts, axis=1))] = 0.0
        poisson = np.isfinite(observations.counts).sum(axis=1) / np.maximum(np.nansum(observations.counts, axis=1), 1)
        self.samples = Samples(series, poisson, observations.timeline, self._observed, settings.drift)
        self._signals = Survey(self.samples.within(), settings, self.prior, labels).signals()

    def moments(self, left_out: np.ndarray) -> Moments:
        """Without some blocks of time, and without the signals."""
        return self._signals.removed_from(self.samples.within(~np.isin(np.arange(BLOCKS), left_out)))

    def left_out(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """The blocks that a draw goes without. In each round of halves, any two blocks meet equally often."""
        turn, half = divmod(number, len(_HALVES))
        blocks = np.random.default_rng(turn).permutation(BLOCKS)[_HALVES[half]]
        blocks = rng.permutation(blocks[blocks < self.samples.n_blocks])
        # Leaving time out pays only where draws are averaged, so a few draws keep nearly all of it.
        most = min(LEFT_OUT_UNDER_SIGNALS if self._signals.number else BLOCKS, self._n_draws // 2)
        return blocks[: min(self.samples.n_left_out, self.samples.n_blocks - 1, most)]

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> Chain:
        """Every search starts from ``labels``, by default from single units."""
        if labels is not None and fixed:
            return FixedChain(self._given_partition(labels), self.prior)
        return Searches(self, labels, index * length.draws, rng)

    def prune(self, labels: np.ndarray, together: np.ndarray) -> np.ndarray:
        """Without the members whose place chance could have given them."""
        blocks = np.arange(self.samples.n_blocks)[:, None]
        return prune(labels, together, lambda: map(self.moments, blocks), self.settings.priors)

    def describe(self, labels: np.ndarray, rng: np.random.Generator) -> Description:
        """The posterior given a partition, from the counts in all the bins."""
        return self._given_partition(labels).describe()._replace(artefacts=self._artefacts)

    def _given_partition(self, labels: np.ndarray) -> GivenPartition:
        with self._lock:
            if self._given is None or not np.array_equal(self._given.labels, labels):
                paths = np.zeros((self._signals.number, len(self._start.known.timeline)))
                if len(paths):
                    readout = self._signals.readout[self.samples.lanes]
                    paths[:, self._observed] = read_out(readout, self.samples.series)
                self._given = GivenPartition(self._start, labels, paths, self.settings.drift)
            return self._given


class Searches:
    """Implements ``Chain``. Each draw is a restart in its own blocks of time, and also tries what the last found."""

    def __init__(
        self, method: PopulationMethod, start: np.ndarray | None, first: int, rng: np.random.Generator
    ) -> None:
        self._method, self._start, self._number, self._rng = method, start, first, rng
        self._last = np.arange(len(method.samples.series))

    def step(self) -> Draw:
        method = self._method
        sets = Sets(method.moments(method.left_out(self._number, self._rng)), method.settings.priors, STAGES[0])
        search = Search(sets, method.prior, self._rng, () if self._start is None else sets.of(self._start))
        self._last = search.climb(STAGES).borrow(self._last).labels
        self._number += 1
        n_factors = np.zeros_like(sets.everyone)
        for fit in search.found:
            n_factors[fit.units] = fit.n_factors
        return Draw(search.labels, n_factors, search.value)

    def expected_counts(self) -> np.ndarray:
        return np.empty((len(self._method.samples.series), 0))  # the description has them

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"number": np.array(self._number), "last": self._last}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._number, self._last = int(snapshot["number"]), snapshot["last"]

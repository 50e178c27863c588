"""The fine resolution: assemblies, from covariances in bands of frequency in random halves of the time."""

import numpy as np

from ...core.settings import Settings
from ...core.timeline import Timeline
from ..collapsed.background.given import start_from_known
from ..collapsed.compiling import compile_kernels
from ..collapsed.given import GivenPartition
from ..interface import Description, Draw, Length, Observations
from ..notice import watch_compiling
from ..priors import sparse_log_sizes
from ..runner import generator
from ..sharing import Allowed
from .evidence import Bands, fit_loadings
from .octaves import BLOCKS, Covariances, Octave, octaves, read_out, unbroken, without
from .search import ALONE, search
from .signals import Signals, find_signals
from .stabilised import stabilised


class BandsMethod:
    """Implements ``Method``. A draw is the best partition in one half of the time."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        watch_compiling()
        self._observations, self._settings = observations, settings
        searched, self._artefacts = observations.for_search()
        self.n_units = len(observations.counts)
        self._signals: Signals | None = None
        self._paths = np.empty((0, len(searched.timeline)))
        observed, pieces = _observed(searched)
        self._blocks, rng = observed.timeline.blocks(BLOCKS), generator(settings.seed, 2)
        self.n_blocks = int(self._blocks.max()) + 1
        series = stabilised(observed, rng)
        self._take(series, observed, pieces)
        if not (allowed := Allowed.by(settings)).most_signals:
            return
        signals = find_signals(self.bands(), allowed)
        if number := signals.coupling.shape[1]:
            # Signals are linear in the covariances, so the curvature of the rates in them is first taken out.
            paths = read_out(signals.readout, series)
            known = paths if observed.covariates is None else np.vstack([observed.covariates, paths])
            series = stabilised(observed._replace(covariates=known), rng) + (signals.coupling @ paths).astype("f4")
            self._take(series, observed, pieces)
            self._signals = find_signals(self.bands(), Allowed(number, number, False))
            self._paths = np.zeros((number, len(searched.timeline)))
            self._paths[:, np.isfinite(searched.counts).any(axis=0)] = read_out(self._signals.readout, series)

    def _take(self, series: np.ndarray, observed: Observations, pieces: Timeline) -> None:
        """Cut the series into octaves, and take out of each what the covariates have in it."""
        bands = octaves(series, pieces, self._blocks)
        if observed.trial_average:
            freedom = 1 - len(np.unique(observed.timeline.place)) / len(pieces)
            bands = [band._replace(freedom=freedom) for band in bands]
        if observed.covariates is not None and len(observed.covariates):
            bands = without(bands, octaves(observed.covariates.astype(np.float32), pieces, self._blocks))
        nothing = Octave(np.zeros((1, self.n_units), np.float32), np.zeros(1, int))
        self._covariances = Covariances(bands or [nothing], sparse_log_sizes(self.n_units))

    def bands(self, chosen: np.ndarray | None = None) -> Bands:
        """The covariances in some blocks of time, by default all, without any shared signals."""
        bands = self._covariances.within(np.ones(BLOCKS, bool) if chosen is None else chosen)
        return bands if self._signals is None else self._signals.removed_from(bands)

    def start(
        self, labels: np.ndarray | None, fixed: bool, index: int, length: Length, rng: np.random.Generator
    ) -> "Halves":
        """Every search starts from single units."""
        return Halves(self, labels if fixed else None, rng)

    def prune(self, labels: np.ndarray, together: np.ndarray) -> None:
        """The sparse prior leaves nothing to prune."""

    def describe(self, labels: np.ndarray, rng: np.random.Generator) -> Description:
        """Each assembly's one trajectory, from the counts, with the members' relative loadings from the covariances."""
        bands, loadings = self.bands(), np.ones(len(labels))
        for label in np.flatnonzero(np.bincount(labels) > 1):
            loadings[labels == label] = fit_loadings(bands, np.flatnonzero(labels == label))
        del bands
        compile_kernels()
        start = start_from_known(self._observations, self._settings)
        given = GivenPartition(start, labels, self._paths, self._settings.drift, loadings)
        return given.describe()._replace(artefacts=self._artefacts)


class Halves:
    """Implements ``Chain``. Every other draw is from the blocks of time that the one before left out."""

    def __init__(self, method: BandsMethod, fixed: np.ndarray | None, rng: np.random.Generator) -> None:
        self._method, self._fixed, self._rng = method, fixed, rng
        self._left_out = np.zeros(method.n_blocks, bool)

    def step(self) -> Draw:
        no_factors = np.zeros(self._method.n_units, np.int64)
        if self._fixed is not None:
            return Draw(self._fixed, no_factors, 0.0)
        if self._left_out.any():
            chosen, self._left_out = self._left_out, np.zeros_like(self._left_out)
        else:
            chosen = self._rng.permutation(len(self._left_out)) < len(self._left_out) // 2
            self._left_out = ~chosen
        slots, _, value = search(self._method.bands(chosen))
        return Draw(np.where(slots == ALONE, len(slots) + np.arange(len(slots)), slots), no_factors, value)

    def expected_counts(self) -> np.ndarray:
        return np.empty((self._method.n_units, 0))  # the description has them

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"left_out": self._left_out}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._left_out = snapshot["left_out"]


def _observed(observations: Observations) -> tuple[Observations, Timeline]:
    """Without the bins in which no unit was observed, and a timeline whose segments also end at those."""
    counts, timeline, covariates, trial_average = observations
    kept = np.flatnonzero(np.isfinite(counts).any(axis=0))
    if len(kept) < len(timeline):
        counts, timeline = counts[:, kept], timeline[kept]
        covariates = None if covariates is None else covariates[:, kept]
    return Observations(counts, timeline, covariates, trial_average), unbroken(timeline, kept)

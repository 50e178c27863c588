"""Series that are like a given one in all but their timing, and tests of many statistics against them."""

from collections.abc import Iterator

import numpy as np
from scipy.fft import dct, idct

from .trust.controls import exchange, neighbours

_BATCH = 100


class Surrogates:
    """Surrogates of one unbroken series, of two kinds. A finding must beat both.

    The first kind flips the signs of the series' cosine coefficients at random. These are nearly independent both for
    a stationary series and for one that drifts, where a circular shift would add a false jump. But such surrogates
    are Gaussian, and bouts coincide more often than they do. So the second kind is also given the series' own values,
    by one round of iterated amplitude adjustment (Schreiber and Schmitz 1996).
    """

    def __init__(self, values: np.ndarray) -> None:
        centred = self.centre(values)
        self.varies = bool(np.linalg.norm(centred) > 1e-9 * np.linalg.norm(values - values.mean()))
        self.values = _unit_length(centred) * self.varies

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Some (..., time) values, less the part that every surrogate has in common with the series."""
        return values - values.mean(axis=-1, keepdims=True)

    def batches(self, number: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """(kind, surrogate, time) arrays, centred and of length 1. The very first of each kind is the series."""
        for start in range(0, number, _BATCH):
            batch = self._draw(rng)
            if start == 0:
                batch[:, 0] = self.values
            yield batch

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        spectrum, ordered = dct(self.values, norm="ortho"), np.sort(self.values)[None]

        def with_own_values(series: np.ndarray) -> np.ndarray:
            adjusted = np.empty_like(series)
            np.put_along_axis(adjusted, series.argsort(axis=1), ordered, axis=1)
            return adjusted

        flipped = idct(rng.choice([-1.0, 1.0], (_BATCH, len(spectrum))) * spectrum, norm="ortho")
        adjusted = with_own_values(idct(np.copysign(spectrum, dct(with_own_values(flipped))), norm="ortho"))
        return np.stack([flipped, adjusted])


class TrialSurrogates(Surrogates):
    """Surrogates of how a series departs from its mean over trials. Each bin keeps its place in its trial.

    The first kind flips the signs of cosine coefficients taken across the trials, which keeps how alike neighbouring
    trials are. The second exchanges whole trials among neighbours, which keeps the series' values and its drift.
    """

    def __init__(self, values: np.ndarray, trial: np.ndarray, place: np.ndarray) -> None:
        self._trial, self._place = (np.unique(codes, return_inverse=True)[1] for codes in (trial, place))
        self._order, self._sizes = np.argsort(self._place, kind="stable"), np.bincount(self._place)
        super().__init__(values)

    def centre(self, values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values[..., self._order], np.cumsum(self._sizes) - self._sizes, axis=-1)
        return values - (sums / self._sizes)[..., self._place]

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        trial, place = self._trial, self._place
        table = np.zeros((place.max() + 1, trial.max() + 1))
        table[place, trial] = self.values
        spectrum, n_trials = dct(table, norm="ortho"), table.shape[1]
        flipped = [
            idct(rng.choice([-1.0, 1.0], n_trials) * spectrum, norm="ortho")[place, trial] for _ in range(_BATCH)
        ]
        exchanged = [self.values[exchange(trial, place, neighbours(n_trials), rng)] for _ in range(_BATCH)]
        return _unit_length(self.centre(np.array([flipped, exchanged])))


def _unit_length(series: np.ndarray) -> np.ndarray:
    return series / np.linalg.norm(series, axis=-1, keepdims=True).clip(min=1e-300)


def family_wise(statistics: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds and p-values by the largest standardised statistic (Westfall and Young 1993).

    ``statistics`` is (test, surrogate), and its first column is what was observed.
    """
    mean, spread = statistics.mean(axis=1, keepdims=True), statistics.std(axis=1, keepdims=True).clip(min=1e-6)
    scores = (statistics - mean) / spread
    largest = scores.max(axis=0)
    return (mean + spread * np.quantile(largest, 1 - level))[:, 0], np.mean(largest >= scores[:, :1] - 1e-9, axis=1)

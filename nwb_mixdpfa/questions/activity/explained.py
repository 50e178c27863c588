"""How much of some activity a variable explains, and how much it would by chance."""

import numpy as np
from scipy.fft import dct
from scipy.linalg import orth
from scipy.sparse import csr_array
from scipy.stats import pearson3

from ...core.timeline import TRIALS_TO_AVERAGE, TRIALS_TO_EXCHANGE, Timeline
from .residuals import normal_scores
from .variables import Variable

_TESTED_SHAPES = 6  # smooth curves over the levels; more would find narrower tuning, and need more data for broad
_REACHED = 0.25  # of the trials; a place in the trial that fewer reach has no steady mean response
# The frequencies, relative to its own, that stand in for a cosine of the activity. A wider range would misjudge steep
# spectra, and a narrower one would miss a variable that repeats at a steady pace.
_NEIGHBOURS = np.exp(np.linspace(-0.5, 0.5, 25))


class Explanation:
    """One variable, to be set against activity that keeps its spectrum and its mean response over trials.

    The products of the two are summed over cosines: of the trials or, without enough of those, of the bins. Such terms
    are nearly independent whether the activity is steady or drifts.
    """

    def __init__(self, variable: Variable, timeline: Timeline) -> None:
        self._known, self._shapes, place = variable.codes >= 0, _shapes(variable).T, timeline.place
        n_trials, reached = len(np.unique(timeline.segment[self._known])), np.bincount(place, self._known)
        locked = self._known & (reached >= max(TRIALS_TO_AVERAGE, _REACHED * n_trials))[place]
        self._at_place, self._reached = indicators(np.where(locked, place, -1), len(reached)), reached.clip(min=1)
        self._exchanged = locked & (n_trials >= TRIALS_TO_EXCHANGE)
        self._cells = np.unique(timeline.segment[self._exchanged], return_inverse=True)[1], place[self._exchanged]
        # Taking out a mean of few trials loses variance, and so does spreading a trial over those that ended earlier.
        n_alike = np.maximum(reached[place], 2)
        lost = np.where(self._exchanged, n_trials / n_alike, np.where(locked, n_alike / (n_alike - 1), 1.0))
        self._restored = lost**0.25
        self._shape_cosines = self._cosines(self._without_response(self._shapes))

    def test(self, activity: np.ndarray) -> tuple[float, float, float]:
        """The share of (direction, time) activity that is explained, its mean by chance, and the p-value."""
        strength, kept, covariance = self._products(activity)
        chance = kept @ kept + covariance.trace()
        # The null is Gaussian, and rare bouts coincide more often than that. So the test is on normal scores.
        observed, kept, covariance = self._products(normal_scores(activity) * activity.std(axis=1, keepdims=True))
        mean, second, third = (
            np.trace(covariance @ power) + order * kept @ power @ kept
            for order, power in enumerate([np.eye(len(kept)), covariance, covariance @ covariance], 1)
        )
        if second < 1e-16:  # nothing differs between trials
            return strength, chance, 1.0
        return (
            strength,
            chance,
            float(pearson3.sf(observed, 8 * third / (2 * second) ** 1.5, mean, (2 * second) ** 0.5)),
        )

    def _products(self, activity: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The sum of the squared products of shapes and activity, and the products' mean and covariance by chance."""
        activity = np.where(self._known, activity - activity[:, self._known].mean(axis=1, keepdims=True), 0.0)
        activity /= max(np.linalg.norm(activity), 1e-300)
        left = self._without_response(activity)
        kept = (self._shapes @ (activity - left).T).ravel()
        covariance = np.zeros((len(kept), len(kept)))
        for shapes, own in zip(self._shape_cosines, self._cosines(left), strict=True):
            frequencies, last = np.arange(len(own)), len(own) - 1
            for ratio in _NEIGHBOURS:
                neighbours = last - np.abs(last - np.round(ratio * frequencies).astype(int))
                terms = (shapes.swapaxes(1, 2) @ own[neighbours]).reshape(len(own), -1)
                covariance += terms.T @ terms / len(_NEIGHBOURS)
        return float(((self._shapes @ activity.T) ** 2).sum()), kept, covariance

    def _without_response(self, values: np.ndarray) -> np.ndarray:
        return values - (self._at_place.T @ (self._at_place @ values.T / self._reached[:, None])).T

    def _cosines(self, values: np.ndarray) -> list[np.ndarray]:
        """(cosine, place, row) over the trials that can be exchanged, and over the remaining bins."""
        values, parts = (values * self._restored).T, []
        if self._exchanged.any():
            parts.append(np.zeros((self._cells[0].max() + 1, self._cells[1].max() + 1, values.shape[1])))
            parts[0][self._cells] = values[self._exchanged]
        if (loose := self._known & ~self._exchanged).any():
            parts.append(values[loose, None])
        return [dct(part, norm="ortho", axis=0) for part in parts]


def indicators(codes: np.ndarray, n_codes: int) -> csr_array:
    """(code, time) ones where a bin has a code. −1 is none."""
    bins = np.flatnonzero(codes >= 0)
    return csr_array((np.ones(len(bins)), (codes[bins], bins)), shape=(n_codes, len(codes)))


def _shapes(variable: Variable) -> np.ndarray:
    """(time, shape) orthonormal curves of the variable, which are zero where it is missing."""
    known = variable.codes >= 0
    visited, codes, sizes = np.unique(variable.codes[known], return_inverse=True, return_counts=True)
    if variable.kind == "categorical" or len(visited) <= _TESTED_SHAPES + 1:
        curves = np.eye(len(visited))
    elif variable.period:
        phase = np.outer(variable.levels[visited] * 2 * np.pi / variable.period, np.arange(1, _TESTED_SHAPES // 2 + 1))
        curves = np.hstack([np.cos(phase), np.sin(phase)])
    else:
        rank = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        curves = np.cos(np.pi * np.outer(rank, np.arange(1, _TESTED_SHAPES + 1)))
    root = np.sqrt(sizes)[:, None]
    curves = orth(root * (curves - sizes @ curves / sizes.sum()), rcond=1e-9) / root
    shapes = np.zeros((len(known), curves.shape[1]))
    shapes[known] = curves[codes]
    return shapes

"""Two epochs side by side, and the test of a figure between them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from ...sampler.bands.held_out import Predictor, standard_error

LEVEL = 0.05
KEPT_SHARE = 0.5  # of a population's distinctness or a unit's tie; it may be gone if less is left


class Side(NamedTuple):
    """One of the two epochs, in the units that they share."""

    labels: np.ndarray  # -1 for a unit in no population
    rates: np.ndarray
    predictor: Predictor

    def populations(self) -> dict[int, np.ndarray]:
        """The rows of each that has two or more of these units."""
        labels, sizes = np.unique(self.labels[self.labels >= 0], return_counts=True)
        return {int(label): np.flatnonzero(self.labels == label) for label in labels[sizes > 1]}


def p_above(high: np.ndarray, low: np.ndarray | None = None) -> Any:
    """The one-sided p-value that a figure exceeds another from other time, or else zero.

    Both are replicates, of one figure or of a row of them.
    """
    sides = [high] if low is None else [high, -low]
    variances = np.array([standard_error(side) ** 2 + 1e-12 for side in sides])
    variance = variances.sum(axis=0)
    freedom = variance**2 / sum(own**2 / (len(side) - 2) for own, side in zip(variances, sides, strict=True))
    return stdtr(freedom, -sum(side[0] for side in sides) / np.sqrt(variance))


def fading_of(here: Side, there: Side, rows: np.ndarray) -> Any:
    """The least share of a correlation with these units that is left there, if they only fire less.

    ``rows`` is one set of units, or (set, unit).
    """
    before, after = (side.rates[rows].sum(axis=-1) for side in (here, there))
    return np.sqrt(np.minimum(1.0, after / np.maximum(before, 1e-12)))

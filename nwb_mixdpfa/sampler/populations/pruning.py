"""Take out of the consensus every member whose place does not bear the loss of any one block of time.

Rare events and slow swings coincide more often than the model allows, and most such links rest on one block.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ...core.settings import Priors
from ...core.tuning import LEVEL, MOST_FACTORS
from .sets import Moments, Sets

_DOUBT = 1 / 64  # one draw of the usual number, so that no share is certain


def prune(
    labels: np.ndarray, together: np.ndarray, all_but_one: Callable[[], Iterable[Moments]], priors: Priors
) -> np.ndarray:
    """The labels, with a new one for each member whose odds over being alone miss the level in any of the moments.

    ``together`` is the share of draws that have a member with its cluster. The prior odds are the partition's, times
    the odds of that share, which are squared since a draw has as little as half of the evidence.
    """
    sizes = np.bincount(labels)[labels]
    odds = (sizes - 1 + priors.gamma) / (np.sum(sizes == 1) + priors.gamma)
    needed = -math.log(LEVEL) - np.log(odds * ((together + _DOUBT) / (1 + _DOUBT - together)) ** 2)
    while (leaving := _least_gains(labels, all_but_one(), priors) < needed).any():  # they may have held others in place
        labels = np.where(leaving, labels.max() + 1 + np.arange(len(labels)), labels)
    return labels


def _least_gains(labels: np.ndarray, samples: Iterable[Moments], priors: Priors) -> np.ndarray:
    """(unit,) the lowest log Bayes factor for a member's place. Infinite for a unit that is alone."""
    least, fits = np.full(len(labels), np.inf), None
    for moments in samples:
        sets = Sets(moments, priors, MOST_FACTORS)
        fits = sets.of(labels) if fits is None else [sets.fit(fit.members, fit) for fit in fits]
        for fit in fits:
            least[fit.units] = np.minimum(least[fit.units], sets.gains(fit, fit.units))
    return least

"""Take out of the consensus every member whose place does not bear the loss of any one block of time.

Rare events and slow swings coincide more often than the model allows, and each such link rests on one block.
"""

import math
from collections.abc import Iterable

import numpy as np

from ...core.settings import Priors
from ...core.tuning import LEVEL, MOST_FACTORS
from .sets import Moments, Sets

_DOUBT = 1 / 64  # one draw of the usual number, so that no share is certain


def prune(labels: np.ndarray, together: np.ndarray, all_but_one: Iterable[Moments], priors: Priors) -> np.ndarray:
    """The labels, with a new one for each member whose odds over being alone miss the level in any of the moments.

    ``together`` is the share of the draws that have each unit with its cluster. It weighs the prior odds.
    """
    least, fits, sizes = np.full(len(labels), np.inf), None, np.bincount(labels)[labels]
    for moments in all_but_one:
        sets = Sets(moments, priors, MOST_FACTORS)
        fits = sets.of(labels) if fits is None else [sets.fit(fit.members, fit) for fit in fits]
        for fit in fits:
            least[fit.units] = np.minimum(least[fit.units], sets.gains(fit, fit.units))
    log_odds = least + np.log((sizes - 1 + priors.gamma) / (np.sum(sizes == 1) + priors.gamma))
    log_odds += np.log((together + _DOUBT) / (1 + _DOUBT - together))
    return np.where(log_odds >= -math.log(LEVEL), labels, len(labels) + np.arange(len(labels)))

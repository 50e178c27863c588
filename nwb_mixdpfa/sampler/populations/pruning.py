"""The one test that each member of the consensus must pass to be reported in its population."""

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
    """The labels, with a new one for each member whose odds over being alone miss the level.

    Args:
        labels: the consensus.
        together: the share of draws that have a member with its cluster. Its odds are squared, since a draw has as
            little as half of the evidence.
        all_but_one: gives the moments without each block of time.
        priors: of the model. The partition's gives the prior odds.
    """
    sizes = np.bincount(labels)[labels]
    odds = (sizes - 1 + priors.gamma) / (np.sum(sizes == 1) + priors.gamma)
    needed = -math.log(LEVEL) - np.log(odds * ((together + _DOUBT) / (1 + _DOUBT - together)) ** 2)
    while (leaving := _log_bayes_factors(labels, all_but_one(), priors) < needed).any():
        # They may have held others in place.
        labels = np.where(leaving, labels.max() + 1 + np.arange(len(labels)), labels)
    return labels


def _log_bayes_factors(labels: np.ndarray, samples: Iterable[Moments], priors: Priors) -> np.ndarray:
    """(unit,) for a member's place, midway between the mean and the least in these moments. Infinite for a lone unit.

    Rare events and slow swings coincide more often than the model allows, and such links rest on one block of time.
    So do those of a population that is seldom active, which the least alone would dissolve.
    """
    gains, fits = [], None
    for moments in samples:
        sets = Sets(moments, priors, MOST_FACTORS)
        fits = sets.of(labels) if fits is None else [sets.fit(fit.members, fit) for fit in fits]
        gains.append(np.full(len(labels), np.inf))
        for fit in fits:
            gains[-1][fit.units] = sets.gains(fit, fit.units)
    return (np.mean(gains, axis=0) + np.min(gains, axis=0)) / 2

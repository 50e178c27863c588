"""Cut the consensus where its links are no better than chance.

Rare events and slow swings coincide more often than the model allows, and most such links rest on one block of time.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ...core.settings import Priors
from ...core.tuning import FAINT, LEVEL, MOST_FACTORS
from .sets import Moments, Sets

_DOUBT = 1 / 64  # one draw of the usual number, so that no share is certain


def separated(labels: np.ndarray, all_but_one: Iterable[Moments]) -> np.ndarray:
    """The labels, with each cluster cut where the links between two groups in it are faint in these moments.

    Each member of such a cluster has a good place, so only a look at the whole shows it.
    """
    clusters = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 3)]
    by_cluster = zip(*([moments.of(units).links() for units in clusters] for moments in all_but_one), strict=True)
    labels, waiting = labels.copy(), list(zip(clusters, map(np.array, by_cluster), strict=True))
    while waiting:
        units, links = waiting.pop()
        if len(units) > 3 and (side := _faint_side(links)) is not None:
            labels[units[side]] = labels.max() + 1
            waiting += [(units[part], links[:, part][:, :, part]) for part in (side, ~side)]
    return labels


def _faint_side(links: np.ndarray) -> np.ndarray | None:
    """One side of the normalised cut of (sample, unit, unit) links, if the links across it are faint."""
    usual = links.mean(axis=0, dtype=float)
    scale = np.sqrt(usual.sum(axis=1) + 1e-12)
    side = np.linalg.eigh(usual / scale / scale[:, None])[1][:, -2] > 0
    n, m = side.sum(), (~side).sum()
    if min(n, m) < 2:
        return None
    within = math.sqrt((side @ usual @ side) / (n * n - n) * (~side @ usual @ ~side) / (m * m - m))
    across = links @ side @ ~side / (n * m)
    # Midway to the usual links, since a group that bursts only once has none without that block.
    return side if math.sqrt(across.min() * across.mean()) < FAINT * within else None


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

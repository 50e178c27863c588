"""A population must hang together: its parts must depend on each other more than they do when one is moved in time.

The evidence alone does not see to that. Two groups that burst at different times can share a baseline and a factor
at no cost, each taking its own combination of the two. And among many groups, some burst together once by chance.

*Dependence* here is the mean squared correlation of pairs of units, since members can load with either sign.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from ...core.nulls import shift
from ...core.timeline import Timeline
from ..moves import Cluster
from .folding import unfold
from .model import Model

# Dependence across a cut, as a share of that on its two sides. Short data cannot prove every true link, so a cut is
# only put to the test if that share is
_FAINT, _FAINT_FOR_ONE = 0.02, 0.003  # this small, for two groups and for a single unit,
_NEXT_TO_NONE = 0.001  # or this small without the coincidences, which for two groups needs no further test,
_DISTINCT = (0.1, 0.8)  # and small enough with them to tell the sides apart; the limit rises with the smaller side.
_COINCIDENCES, _EPISODE = 2, 0.05  # how many episodes may coincide by chance, and the share of the recording in each
_SHIFTS = (0.1 + 0.8 * (np.arange(1, 21) * 0.618034 % 1.0)).tolist()  # shares of the recording, evenly spread
_MARGIN = 2.0  # times the highest excess after any shift; the search has picked these two groups out of many
_MOST_CUTS_TRIED = 4
_REMEMBERED = 2000  # clusters


class Connection:
    """Cuts clusters into the groups that show no dependence on each other, beyond one model's background."""

    def __init__(self, model: Model, timeline: Timeline) -> None:
        self._model, self._timeline = model, timeline
        self._parts: dict[Cluster, list[np.ndarray]] = {}

    @cached_property
    def _activity(self) -> np.ndarray:
        """(unit, time) the counts less what the background predicts, scaled to unit length."""
        data = self._model.data
        counts = unfold(data.counts, int(data.n_bins))
        seen = counts >= 0
        expected = np.exp(unfold(data.background, int(data.n_bins))) * seen
        expected *= (counts * seen).sum(axis=1, keepdims=True) / (expected.sum(axis=1, keepdims=True) + 1e-9)
        excess = counts * seen - expected
        return excess / (np.linalg.norm(excess, axis=1, keepdims=True) + 1e-9)

    def parts(self, cluster: Cluster) -> list[np.ndarray]:
        """The members of each connected part."""
        if len(self._parts) > _REMEMBERED:
            self._parts.clear()
        if cluster not in self._parts:
            members = np.array(sorted(cluster), int)
            self._parts[cluster] = [members[rows] for rows in connected(self._activity[members], self._timeline)]
        return self._parts[cluster]


def connected(activity: np.ndarray, timeline: Timeline) -> list[np.ndarray]:
    """The rows of each connected part of some (unit, time) activity. Rows have mean 0, length 1, and 0 if missing."""
    dependence = (activity @ activity.T).astype(float) ** 2
    np.fill_diagonal(dependence, 0.0)
    parts, waiting = [], [np.arange(len(activity))]
    while waiting:
        rows = waiting.pop()
        for side, across, within in _weakest_cuts(dependence[np.ix_(rows, rows)]):
            if _unlinked(activity[rows[side]], activity[rows[~side]], across, within, timeline):
                waiting += [rows[side], rows[~side]]
                break
        else:
            parts.append(rows)
    return parts


def _weakest_cuts(dependence: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """The mask of each cut's smaller side, with the dependence across it and on its sides."""
    if (n := len(dependence)) < 3:
        return
    tree = linkage(squareform(1.0 - np.sqrt(dependence).clip(max=1.0), checks=False), "average")
    groups = np.vstack([np.eye(n), np.zeros((n - 2, n))])
    for node, (left, right) in enumerate(tree[:-1, :2].astype(int)):
        groups[n + node] = groups[left] + groups[right]
    # Each unit then takes the side on which it depends more, so that weak members do not pass for a link.
    sides, size = groups[n:], groups[n:].sum(axis=1, keepdims=True)
    inside, outside = sides @ dependence / (size - sides), (1.0 - sides) @ dependence
    sides = np.vstack([groups[:n], inside * (n - size - 1.0 + sides).clip(min=1.0) > outside])
    sides = np.unique(np.where(sides.sum(axis=1, keepdims=True) > n / 2, 1.0 - sides, sides), axis=0)
    sides = sides[sides.any(axis=1)]

    size, inside = sides.sum(axis=1), sides @ dependence
    own, across = (inside * sides).sum(axis=1), (inside * (1.0 - sides)).sum(axis=1)
    rest = (dependence.sum() - own - 2.0 * across).clip(min=0.0) / ((n - size) * (n - size - 1.0))
    within = np.where(size > 1, np.sqrt(rest * own / (size * (size - 1.0)).clip(min=1.0)), rest) + 1e-12
    across /= size * (n - size)
    nearness = across / within / (1.0 - 1.5 / size).clip(*_DISTINCT)
    for cut in np.argsort(nearness, kind="stable")[:_MOST_CUTS_TRIED]:
        if nearness[cut] < 1.0:
            yield sides[cut] > 0, across[cut], within[cut]


def _unlinked(first: np.ndarray, second: np.ndarray, across: float, within: float, timeline: Timeline) -> bool:
    lasting = _lasting_dependence(first, second)
    if len(first) > 1 and lasting <= _NEXT_TO_NONE * within:
        return True
    if across > (_FAINT if len(first) > 1 else _FAINT_FOR_ONE) * within and lasting > _NEXT_TO_NONE * within:
        return False
    seen = np.asarray(first.any(axis=0))
    moved = [_lasting_dependence(first[:, shift(timeline, share, seen=seen)], second) for share in _SHIFTS]
    return bool(lasting - np.mean(moved) <= _MARGIN * (np.max(moved) - np.mean(moved)))


def _lasting_dependence(first: np.ndarray, second: np.ndarray) -> float:
    """The dependence of two groups without the episodes that add most to it."""
    first, length = first.copy(), max(round(_EPISODE * first.shape[1]), 1)
    for _ in range(_COINCIDENCES):
        running = np.append(0.0, np.cumsum((first * (first @ second.T @ second)).sum(axis=0)))
        start = int((running[length:] - running[:-length]).argmax())
        first[:, start : start + length] = 0.0
    return float(((first @ second.T) ** 2).mean())

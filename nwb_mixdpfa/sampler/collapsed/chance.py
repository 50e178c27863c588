"""How much evidence a unit can find for a partner with whom it shares nothing.

Real units have rare, large events and slow swings. Among many units some of these coincide, far more often than
Gaussian trajectories would, and the evidence takes a coincidence for a population. So each unit is paired with the
best of the other units after those have been moved in time, and a cluster must do better than such pairs.
"""

import copy
from functools import partial

import numpy as np

from ...core.nulls import shift
from ...core.timeline import Timeline
from ..shared_table import SharedTable
from .evidence import LARGE
from .folding import fold, unfold
from .model import Model

_SHIFTS = (0.2929, 0.4142, 0.618)  # shares of the recording and of a trial, far from any simple fraction
_MARGIN = 1.5  # a cluster offers more than one partner
_LEAST, _MOST = 1.0, 25.0  # nats; more than that comes from a rhythm that survives the move, and not from chance
_SHARE_PER_FACTOR = 1 / 6  # of a member's needed support; more would drop the faint members of simple clusters
_PLAIN_FACTORS, _NATS_PER_FACTOR, _MOST_FOR_FACTORS = 2, 2.0, 8.0  # a member's further need; more loses true members
_PER_UNIT = ("counts", "background", "ceiling", "count_terms", "own_sites")


def needed_support(model: Model, timeline: Timeline) -> SharedTable:
    """For each unit, the log Bayes factor by which a pair must explain it better than the unit does alone."""

    def move(unit: int, share: float) -> np.ndarray:
        return shift(timeline, share, seen=unfold(model.data.counts[unit], len(timeline)) >= 0)

    def screen(share: float, other: int) -> np.ndarray:
        return _screen(model, other, move(other, share))

    partners = {
        share: SharedTable(partial(screen, share), model.n_units, lambda rows: np.argmax(rows, axis=0))
        for share in _SHIFTS
    }

    def needed(unit: int) -> float:
        others = {share: table.result()[unit] for share, table in partners.items()}
        best = [_pair_support(model, unit, other, move(other, share)) for share, other in others.items()]
        return float(np.clip(_MARGIN * np.median(best), _LEAST, _MOST))

    return SharedTable(needed, model.n_units)


def beats_chance(evidence: float, support: np.ndarray, needed: np.ndarray, n_factors: int = 0) -> np.ndarray:
    """Which members of a cluster to report in it.

    The cluster's log Bayes factor over its units alone, ``evidence``, must be enough for every unit that joined the
    first. A member's own, ``support``, needs less the more companions it has: their trajectories cannot bend to it.
    But each factor is one more curve that a stranger can match by chance, up to what its best chance partner gives.
    Even a unit with no good chance partner matches some of many factors, as real counts have heavy tails.
    That is left out for small clusters, whose true members have little support as they must supply the factors.
    """
    if not (companions := len(needed) - 1):
        return np.zeros(1, bool)
    share = max(1 / companions, min(_SHARE_PER_FACTOR * n_factors, 1 / _MARGIN))
    further = np.clip(_NATS_PER_FACTOR * (n_factors - _PLAIN_FACTORS), 0.0, _MOST_FOR_FACTORS) * (len(needed) >= LARGE)
    return (evidence >= companions * needed.mean()) & (support >= share * needed + further)


def _screen(model: Model, other: int, source: np.ndarray) -> np.ndarray:
    """Roughly what each unit gains from the moved trajectory of this other."""
    moments, n_steps = model.single_moments[other].copy(), model.data.counts.shape[1]
    moments[:n_steps] = _moved(moments[:n_steps], source)
    explained = model.explained(model.singles[other], moments)
    explained[other] = -np.inf
    return explained


def _moved(folded: np.ndarray, source: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """(step, ..., lane) with each bin's value taken from its source."""
    return np.moveaxis(fold(unfold(np.moveaxis(folded, 0, -2), len(source))[..., source], fill), -2, 0)


def _pair_support(model: Model, unit: int, other: int, source: np.ndarray) -> float:
    pair = copy.copy(model)
    pair.data = data = model.data._replace(**{name: getattr(model.data, name)[[unit, other]] for name in _PER_UNIT})
    pair.singles = [model.singles[unit], model.singles[other]._replace(members=np.array([1]))]
    unmoved = pair.refit(pair.singles[1]).score
    data.counts[1] = _moved(data.counts[1], source, fill=-1.0)
    data.own_sites[1] = _moved(data.own_sites[1], source)
    data.background[1] = _moved(data.background[1], source)
    seams = pair.refit(pair.singles[1]).score - unmoved  # the jumps between segments now fall inside them
    return pair.fit_near(np.arange(2), None).score - (pair.singles[0].score + pair.singles[1].score + seams)

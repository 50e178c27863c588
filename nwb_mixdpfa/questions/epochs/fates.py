"""What becomes of each population and unit between two epochs. The fits propose changes, and the counts test them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import t as student

from ...sampler.bands.held_out import Predictor, standard_error

LEVEL = 0.05
FEWEST_IN_PART = 3  # a pair that parts from a population is two moves, and no split
LEAST_PARTING = 0.5  # by which the parts' prediction of each other must fall, as a share of that of themselves
KEPT_SHARE = 0.5  # of a population's distinctness or a unit's tie; it may be gone if less is left
_WAYS = 3  # in which a move can show: a reversed preference, a lost tie or a new one
_MOST_LEAVING = 1 / 3  # of the members of a population that is kept
_SAME_MEMBERS = 0.5  # Jaccard, from which the other fit has found the population again
UNKNOWN = "cannot tell"
CHANGES = ("split", "merged", "dissolved", "formed")


class Side(NamedTuple):
    """One of the two epochs, in the units that they share."""

    labels: np.ndarray  # -1 for a unit in no population
    rates: np.ndarray
    predictor: Predictor

    def populations(self) -> dict[int, np.ndarray]:
        """The rows of each that has two or more of these units."""
        labels, sizes = np.unique(self.labels[self.labels >= 0], return_counts=True)
        return {int(label): np.flatnonzero(self.labels == label) for label in labels[sizes > 1]}


def p_above(high: np.ndarray, low: np.ndarray | None = None) -> float:
    """The one-sided p-value that one figure exceeds another from other time, or else zero. Both are replicates."""
    sides = [high] if low is None else [high, -low]
    variances = np.array([standard_error(side) ** 2 + 1e-12 for side in sides])
    freedom = variances.sum() ** 2 / sum(v**2 / (len(side) - 2) for v, side in zip(variances, sides, strict=True))
    return float(student.sf(sum(side[0] for side in sides) / np.sqrt(variances.sum()), freedom))


def _corrected(p_value: float, side: Side) -> float:
    """For all the units, and not only for those that were tested: the fits chose these from the same counts."""
    return min(1.0, p_value * len(side.labels))


def _fading(here: Side, there: Side, *groups: np.ndarray) -> float:
    """The least share of a correlation between two groups that is left there, if they only fire less."""
    ratios = [min(1.0, there.rates[rows].sum() / max(here.rates[rows].sum(), 1e-12)) for rows in groups]
    return float(np.sqrt(np.prod(ratios)))


def move_p_values(first: Side, second: Side, rows: np.ndarray) -> np.ndarray:
    """For the units that the fits place differently.

    A unit seems to move when a partner does. So those that pass are tested again, and none serves as a partner then.
    """
    p_values = np.array([_move_p_value(first, second, row, rows[:0]) for row in rows])
    movers = rows[p_values <= LEVEL]
    p_values[p_values <= LEVEL] = [_move_p_value(first, second, row, movers) for row in movers]
    return p_values


def _move_p_value(first: Side, second: Side, row: int, movers: np.ndarray) -> float:
    """For a unit's having traded the partners that only the first fit gives it for those that only the second does."""
    unit = np.array([row])
    before, after = ((side.labels == side.labels[row]) & (side.labels >= 0) for side in (first, second))
    before[row] = after[row] = before[movers] = after[movers] = False
    old, new = np.flatnonzero(before & ~after), np.flatnonzero(after & ~before)
    if not len(old) and not len(new):
        return 1.0
    choices = max(len(first.populations()), len(second.populations()))  # the fits chose the partners too
    if len(old) and len(new):
        (old_first, new_first), (old_second, new_second) = (
            [side.predictor.correlation(partners, unit)[:, 0] for partners in (old, new)] for side in (first, second)
        )
        # A change of rate scales a unit's preference, and cannot reverse it.
        reversed_ = old_first[0] > new_first[0] and new_second[0] > old_second[0]
        if reversed_ and max(p_above(old_first, old_second), p_above(new_second, new_first)) <= LEVEL:
            return _corrected(_WAYS * choices * p_above(old_first - new_first, old_second - new_second), first)
    tests = [(first, second, old), (second, first, new)]
    return _corrected(_WAYS * min(_p_parted(*test, unit) for test in tests if len(test[2])), first)


def _p_parted(here: Side, there: Side, partners: np.ndarray, unit: np.ndarray) -> float:
    """For most of a unit's tie to its partners being gone there, beyond what fewer spikes explain."""
    tie, left = (side.predictor.correlation(partners, unit)[:, 0] for side in (here, there))
    if left[0] >= KEPT_SHARE * tie[0]:
        return 1.0
    # Many partners together lose less than one by firing less, and their own coherence shows how much.
    before, after = (side.predictor.coherence(partners)[0] for side in (here, there))
    theirs = _fading(here, there, partners)
    kept = np.clip(after / max(before * theirs, 1e-12), theirs, np.sqrt(theirs))
    # Where there is no tie, the learnt weights are noise too, and double the variance that the jackknife sees.
    no_tie = p_above(tie[0] + np.sqrt(2) * (tie - tie[0]))
    return max(no_tie, p_above(kept * _fading(here, there, unit) * tie, left))


def fates(first: Side, second: Side, moved: np.ndarray) -> list[list[dict[str, Any]]]:
    """For each epoch, a row for each of its populations. ``moved`` marks the units whose moves are confirmed."""
    splits, merges = dict(_partings(first, second)), dict(_partings(second, first))
    return [
        list(_fates(first, second, moved, splits, merges, ("split", "merged", "dissolved"))),
        list(_fates(second, first, moved, merges, splits, ("merged", "split", "formed"))),
    ]


_Partings = dict[tuple[int, int, int], float]  # by a population and two of its parts' labels there, the p-value


def _partings(here: Side, there: Side) -> Iterator[tuple[tuple[int, int, int], float]]:
    """Parts of populations that are populations of their own there, and then predict each other much less."""
    others = there.populations()
    for label, members in here.populations().items():
        parts = {other: np.intersect1d(members, rows) for other, rows in others.items()}
        largest, *rest = sorted(parts, key=lambda other: -len(parts[other])) or [-1]
        for other in rest:
            if len(parts[other]) >= FEWEST_IN_PART and 2 * len(parts[other]) > len(others[other]):
                joined, parted = (_tie(side.predictor, parts[largest], parts[other]) for side in (here, there))
                if joined[0] - parted[0] >= LEAST_PARTING:
                    yield (label, largest, other), _corrected(p_above(joined, parted), here)


def _tie(predictor: Predictor, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The variance that two sets of units explain in each other, over that in themselves. Rates cancel in it."""
    across = predictor.correlation(one, other).mean(axis=1) + predictor.correlation(other, one).mean(axis=1)
    within = predictor.coherence(one) + predictor.coherence(other)
    return (across / np.maximum(within, across + 1e-6)) ** 2


def _fates(
    here: Side, there: Side, moved: np.ndarray, parting: _Partings, joining: _Partings, words: tuple[str, str, str]
) -> Iterator[dict[str, Any]]:
    others = there.populations()
    for label, members in here.populations().items():
        coherence = [side.predictor.coherence(members) for side in (here, there)]
        outsiders = np.flatnonzero((here.labels != label) & ~moved)
        distinct, left = (
            own - side.predictor.from_strangers(members, outsiders)
            for own, side in zip(coherence, (here, there), strict=True)
        )
        fading = _fading(here, there, members, members)
        faded = left[0] < KEPT_SHARE * fading * distinct[0]
        overlaps = [len(np.intersect1d(members, rows)) / len(np.union1d(members, rows)) for rows in others.values()]
        doubts = {
            words[0]: [p_value for key, p_value in parting.items() if key[0] == label],
            words[1]: [p_value for key, p_value in joining.items() if label in key[1:]],
        }
        if faded and max(overlaps, default=0) < _SAME_MEMBERS:
            # Members that another population has taken in are as coherent as ever, though no longer distinct.
            fallen = _corrected(p_above(fading * coherence[0], coherence[1]), here)
            doubts[words[2]] = [max(fallen, p_above(fading * distinct, left))]
        tested = {fate: min(p_values) for fate, p_values in doubts.items() if p_values}
        if confirmed := [fate for fate in tested if tested[fate] <= LEVEL]:
            fate, p_value = confirmed[0], tested[confirmed[0]]
        elif tested or faded or moved[members].mean() >= _MOST_LEAVING:
            fate, p_value = UNKNOWN, np.nan
        else:
            p_value = p_above(left)
            fate, p_value = ("kept", p_value) if p_value <= LEVEL / 2 else (UNKNOWN, np.nan)
        yield {
            "cluster": label,
            "fate": fate,
            "p_value": p_value,
            "n_units": len(members),
            "coherence": coherence[0][0],
            "other_coherence": coherence[1][0],
            "distinctness": distinct[0],
            "other_distinctness": left[0],
        }

"""What becomes of each population between two epochs. The fits propose changes, and the counts test them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...sampler.bands.held_out import Predictor
from .sides import KEPT_SHARE, LEVEL, Side, fading_of, p_above

FEWEST_IN_PART = 3  # a pair that parts from a population is two moves, and no split
LEAST_PARTING = 0.5  # by which the parts' prediction of each other must fall, as a share of that of themselves
_MOST_LEAVING = 1 / 3  # of the members of a population that is kept
_SAME_MEMBERS = 0.5  # Jaccard, from which the other fit has found the population again
UNKNOWN = "cannot tell"
CHANGES = ("split", "merged", "dissolved", "formed")


def _corrected(p_value: float, side: Side) -> float:
    """For all the units, and not only for those that were tested: the fits chose these from the same counts."""
    return min(1.0, p_value * len(side.labels))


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
        fading = fading_of(here, there, members) ** 2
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

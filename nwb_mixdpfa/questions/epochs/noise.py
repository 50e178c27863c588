"""How much of the difference between two epochs is noise, judged by sorting the units in their halves."""

from typing import NamedTuple

import numpy as np

from ...sampler.bands.held_out import Predictor

# The jackknife sees the luck of single units, but not that of whole clusters merging or splitting in one half.
# With hundreds of units its error is therefore too small, and a drop must also reach this size.
SMALLEST_DROP = 0.1
STANDARD_ERRORS = 2.0  # that a drop must exceed; fewer would find smaller changes, and more false ones
# Below this share of clustered units, what a fit found is stray pairs and not populations.
_FEWEST_CLUSTERED = 0.2
STATED_CHANGE = 0.25  # the share of units whose move stability rules out; a smaller one needs far longer epochs
LEAST_POWER = 0.8  # how often that move must have been seen; the customary figure
SAME_ARI = 0.9  # between whole epochs, which rules that move out by itself: it would leave about 0.55
_FAINTEST = 1 / 3  # of the median correlation of units with their predictions; a unit below it is left alone
_TRIES = 24


class Change(NamedTuple):
    """ARIs between halves. The change exceeds noise when ``across < ceiling - margin``."""

    ceiling: float  # what `across` would be if only noise differed
    across: float  # between halves of different epochs
    margin: float


def sorted_units(predictor: Predictor, populations: list[np.ndarray]) -> np.ndarray:
    """Labels for the members of some populations: the one that predicts each best, or its own if none does."""
    rows = np.concatenate(populations)
    correlations = np.array([predictor.correlation(members, rows)[0] for members in populations])
    best = correlations.max(axis=0)
    return np.where(best > _FAINTEST * np.median(best), correlations.argmax(axis=0), len(populations) + rows)


def is_empty(labels: np.ndarray) -> bool:
    """Whether a partition has no populations to speak of."""
    return bool(np.mean(np.bincount(labels)[labels] > 1) < _FEWEST_CLUSTERED)


def measure_change(first: np.ndarray, second: np.ndarray) -> Change:
    """Compare two epochs, each given as the (half, unit) labels of its two halves.

    Noise lowers the agreement between two measurements to the geometric mean of their reliabilities (Spearman's
    attenuation). That mean is the ceiling, so an epoch that is merely noisier does not count as changed.
    """
    empty = [all(map(is_empty, halves)) for halves in (first, second)]
    # Stray pairs never recur, which would make an epoch that is reliably without populations look unreliable.
    alone = np.tile(np.arange(first.shape[1]), (2, 1))
    first, second = (alone if none else halves for halves, none in zip((first, second), empty, strict=True))

    within = [np.clip(_ari_leaving_out(*halves), 0, None) for halves in (first, second)]
    ceiling = np.sqrt(within[0] * within[1])
    across = np.mean([_ari_leaving_out(one, other) for one in first for other in second], axis=0)
    left_out = (ceiling - across)[1:]
    error = np.sqrt((len(left_out) - 1) * left_out.var())
    return Change(float(ceiling[0]), float(across[0]), max(SMALLEST_DROP, STANDARD_ERRORS * float(error)))


def power_to_see(first: np.ndarray, second: np.ndarray) -> float:
    """How often a change would be declared, had the stated share of the units in populations moved between epochs.

    A unit that moves takes the place of a unit from elsewhere, in both halves of one epoch. So the halves are as
    noisy as they really were.
    """
    rng = np.random.default_rng(0)
    seen = 0
    for attempt in range(_TRIES):
        still, halves = (first, second) if attempt % 2 else (second, first)
        guide, moved = halves[attempt // 2 % 2], halves.copy()
        clustered = np.flatnonzero(np.bincount(guide)[guide] > 1)
        for unit in rng.permutation(clustered)[: round(STATED_CHANGE * len(clustered))]:
            elsewhere = clustered[guide[clustered] != guide[unit]]
            moved[:, unit] = halves[:, rng.choice(elsewhere)] if len(elsewhere) else halves.max() + 1 + unit
        change = measure_change(still, moved)
        seen += change.across < change.ceiling - change.margin
    return seen / _TRIES


def _ari_leaving_out(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The ARI of all units, followed by the ARI without each unit in turn."""

    def pairs(labels: np.ndarray) -> np.ndarray:
        ordered = np.sort(labels)
        partners = ordered.searchsorted(labels, "right") - ordered.searchsorted(labels) - 1.0
        return partners.sum() / 2 - np.concatenate([[0], partners])

    in_one, in_other, in_both = pairs(one), pairs(other), pairs(one * (other.max() + 1) + other)
    expected = in_one * in_other / pairs(np.zeros_like(one))
    room = (in_one + in_other) / 2 - expected
    # No room is left only when both are all singletons or both one cluster, which is full agreement.
    return np.divide(in_both - expected, room, out=np.ones_like(room), where=room > 0)

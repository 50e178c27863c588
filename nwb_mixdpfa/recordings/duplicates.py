"""Finding one neuron that was sorted twice, which would pass for a population of two."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.selection import some

# Two templates can place one spike this far apart. A spike that a synapse causes comes later.
SAME_SPIKE = 0.001
# Of the smaller unit's spikes, beyond chance. Neighbours in healthy sortings reach a third.
MIN_SHARE = 0.5
MIN_SHARED_SPIKES = 20
# Chance is what the pair shares at these lags, so that bursting together does not count.
_CONTROL_LAGS = (-0.005, 0.005)
# A larger recording is judged on the same part of each period, which is no multiple of a usual trial's length.
_MOST_SPIKES, _PERIOD = 500_000, 2.718281828


class Duplicate(NamedTuple):
    unit: Any  # the one with fewer spikes
    original: Any
    share: float  # of the spikes of ``unit``


class DuplicateFinder:
    """Takes in trains one at a time, and keeps a sample of bounded size."""

    def __init__(self) -> None:
        self._samples: dict[Any, np.ndarray] = {}
        self._sizes: dict[Any, int] = {}
        self._fraction, self._held = 1.0, 0

    def add(self, unit: Any, times: np.ndarray) -> None:
        self._sizes[unit], self._samples[unit] = len(times), self._thinned(times)
        self._held += len(self._samples[unit])
        while self._held > _MOST_SPIKES and self._fraction * _PERIOD > 20 * SAME_SPIKE:
            self._fraction /= 2
            self._samples = {key: self._thinned(sample) for key, sample in self._samples.items()}
            self._held = sum(map(len, self._samples.values()))

    def find(self, units: Iterable[Any]) -> list[Duplicate]:
        """The duplicates among these units, each beside the largest unit that it repeats."""
        ids = sorted((u for u in units if len(self._samples[u]) >= MIN_SHARED_SPIKES), key=lambda u: -self._sizes[u])
        trains = [self._samples[unit] for unit in ids]
        found: dict[Any, Duplicate] = {}
        for large, small in _candidates(trains) if len(ids) > 1 else ():
            if ids[small] not in found:
                share, *controls = (_share(trains[small] + lag, trains[large]) for lag in (0.0, *_CONTROL_LAGS))
                chance = float(np.mean(controls))
                if chance < 1 and share - chance >= MIN_SHARE * (1 - chance):
                    found[ids[small]] = Duplicate(ids[small], ids[large], share)
        return list(found.values())

    def _thinned(self, times: np.ndarray) -> np.ndarray:
        if self._fraction == 1:
            return times
        phase = times / _PERIOD
        phase -= np.floor(phase)
        return times[phase < self._fraction]


def _candidates(trains: list[np.ndarray]) -> list[tuple[int, int]]:
    """Pairs of trains, the earlier in the list first, that have enough spikes close together."""
    sizes = np.array([len(train) for train in trains])
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    times, owner = times[order], np.repeat(np.arange(len(trains)), sizes)[order]
    steps = np.diff(times)
    distinct = steps[steps > 1e-7]
    if len(distinct) and distinct.min() > 1.5 * SAME_SPIKE and np.median(distinct) < 1.5 * distinct.min():
        return []  # times that were rounded to bins coincide whatever the neurons do
    together = sparse.csr_matrix((len(trains), len(trains)), dtype=np.int64)
    near, distance = np.flatnonzero(steps <= SAME_SPIKE), 1
    while len(near):
        pair = owner[near], owner[near + distance]
        together += sparse.csr_matrix((np.ones(len(near), np.int64), pair), together.shape)
        distance += 1
        near = near[near + distance < len(times)]
        near = near[times[near + distance] - times[near] <= SAME_SPIKE]
    pairs = sparse.triu(together + together.T, 1, "coo")
    enough = pairs.data >= np.maximum(MIN_SHARE * sizes[pairs.col], MIN_SHARED_SPIKES)
    return sorted(zip(pairs.row[enough].tolist(), pairs.col[enough].tolist(), strict=True))


def _share(times: np.ndarray, others: np.ndarray) -> float:
    return float(np.mean(np.searchsorted(others, times + SAME_SPIKE) > np.searchsorted(others, times - SAME_SPIKE)))


def describe_duplicates(found: list[Duplicate]) -> str:
    pairs = (f"unit {pair.unit} shares {pair.share:.0%} of its spikes with unit {pair.original}" for pair in found)
    who = "One neuron seems" if len(found) == 1 else f"{len(found)} neurons seem"
    return (
        f"{who} to have been sorted twice, and would pass for a population: {some(pairs)}. "
        "Keep only the larger unit of a pair with drop_duplicates=True (--drop-duplicates)."
    )

"""Choose the shared signals, by the evidence that they and the populations beneath them have together."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.settings import Settings
from ...core.tuning import FACTORS_UNDER_SIGNALS, MOST_FACTORS, SIGNAL_LEAD
from ..priors import PartitionPrior
from ..sharing import Allowed
from .search import Search
from .sets import Fitted, Members, Moments, Sets
from .signals import Signals, refitted, with_more

_GAIN = Allowed(0, 1, one_sign=True)
_TURNS = 3  # between fitting the signals and the populations' parameters
_GROWTH = 1.5  # of the number of signals, from one try to the next
_RESTARTS = 3  # with signals added one by one, once they look worth keeping
_EXCHANGES = 6  # rounds of them; each tries the likeliest of either kind that has not been tried
_SAME = 0.7  # overlap, from which a set counts as tried


class _Reading(NamedTuple):
    """Signals, and populations in what they leave."""

    signals: Signals
    search: Search

    @property
    def merit(self) -> float:
        """The log evidence and prior, up to a constant."""
        return self.search.value + self.search.sets.alone.sum() - self.signals.cost


class Survey:
    """A search among backgrounds. With ``labels`` the populations are those, and only the signals are sought.

    It takes no seed, so that the same counts always get the same background.
    """

    def __init__(self, moments: Moments, settings: Settings, prior: PartitionPrior, labels: np.ndarray | None) -> None:
        self._moments, self._priors, self._prior, self._labels = moments, settings.priors, prior, labels
        self._allowed, self._rng = Allowed.by(settings), np.random.default_rng(0)
        self._most = self._allowed.most(len(moments.floor))
        self._factors = FACTORS_UNDER_SIGNALS  # the present limit

    def signals(self) -> Signals:
        """Those with the most merit, if that clearly leads both populations alone and signals alone.

        Where signals alone do as well, what the units share is left to the populations, unless one gain is all of it.
        The lead counts for less if most units are left alone, since such signals have taken the populations' place.
        """
        none = Signals.none(len(self._moments.floor))
        if not self._most:
            return none
        readings = self._ladder(FACTORS_UNDER_SIGNALS, _GROWTH)
        if self._allowed.least_signals:
            return self._perfected(readings[-1]).signals
        nothing = Sets(self._moments, self._priors, 0).alone.sum()
        best, rivals = readings[-1], [self._in_full(readings[0]) - nothing]
        if self._labels is None:
            most = min(self._allowed.most_signals, len(self._moments.floor) // 2)
            alone = self._path(_Reading(none, self._search(none, [])), most, _GROWTH, self._fitted)
            for first in alone[1:2]:
                if _GAIN.admits(first.signals.coupling) and first.merit - nothing > (1 - 2 * SIGNAL_LEAD) * rivals[0]:
                    return first.signals
            rivals.append(alone[-1].merit - nothing)
        if not self._admits(best):
            return none

        def leads(reading: _Reading, share: float) -> bool:
            own, search = self._in_full(reading) - nothing, reading.search
            lone = np.mean(search.labels >= len(search.found)) if self._labels is None else 0.0
            return (own - max(0.0, *rivals)) * (1 - lone**2) > share * abs(own)

        # Perfecting is costly, and adds a few hundredths at most.
        if leads(best, SIGNAL_LEAD / 2) and leads(best := self._perfected(best), SIGNAL_LEAD):
            return best.signals
        return none

    def _ladder(self, most_factors: int, growth: float) -> list[_Reading]:
        self._factors = most_factors
        return self._path(
            self._searched(Signals.none(len(self._moments.floor))), self._most, growth, self._settled_anew
        )

    def _perfected(self, best: _Reading) -> _Reading:
        """The best after exchanges, also under each lower limit on factors, which leaves more to the signals."""
        if self._labels is not None:
            return best
        rivals = [self._exchanged(best)]
        rivals += [
            self._exchanged(self._ladder(limit, 1.0)[-1]) for limit in [*range(1, FACTORS_UNDER_SIGNALS)] * _RESTARTS
        ]
        return max((own for own in rivals if own is rivals[0] or self._admits(own)), key=self._in_full)

    def _admits(self, reading: _Reading) -> bool:
        return bool(reading.signals.number) and self._allowed.admits(reading.signals.coupling)

    def _path(
        self, first: _Reading, most: int, growth: float, fitted: Callable[[Signals, Search], _Reading]
    ) -> list[_Reading]:
        """Readings with ever more signals, for as long as the merit rises."""
        readings = [first]
        while (number := (last := readings[-1]).signals.number) < most:
            further = min(max(math.ceil(growth * number), number + 1), most) - number
            reading = fitted(with_more(last.signals, last.search, further), last.search)
            if reading.merit <= last.merit and number >= self._allowed.least_signals:
                break
            readings.append(reading)
        return readings

    def _settled_anew(self, signals: Signals, search: Search) -> _Reading:
        return self._settled(*self._searched(self._fitted(signals, search).signals))

    def _search(self, signals: Signals, start: list[Fitted], most_factors: int | None = None) -> Search:
        limit = self._factors if most_factors is None else most_factors
        return Search(Sets(signals.removed_from(self._moments), self._priors, limit), self._prior, self._rng, start)

    def _searched(self, signals: Signals) -> _Reading:
        """From single units, since populations that formed along a signal would hide it."""
        search = self._search(signals, [], 0 if self._labels is None else None)
        if self._labels is None:
            return _Reading(signals, search.climb((self._factors - 1, self._factors)))
        search.replace([], search.sets.of(self._labels))
        return _Reading(signals, search)

    def _fitted(self, signals: Signals, search: Search) -> _Reading:
        """With the populations' members held."""
        for _ in range(_TURNS):
            signals = refitted(signals, self._moments, search)
            search = self._search(signals, search.found)
        return _Reading(signals, search)

    def _settled(self, signals: Signals, search: Search) -> _Reading:
        reading = self._fitted(signals, search)
        if self._labels is None:
            reading.search.climb([self._factors])
        return reading

    def _in_full(self, reading: _Reading) -> float:
        """The merit once populations may have as many factors as in the draws, and with no discount for size."""
        search = self._search(reading.signals, reading.search.found, MOST_FACTORS)
        search.climb([MOST_FACTORS] * (2 if self._labels is None else 0))
        return _Reading(reading.signals, search).merit + sum(fit.whole - fit.evidence for fit in search.found)

    def _exchanged(self, best: _Reading) -> _Reading:
        """Try the changes that a search under fixed signals cannot see.

        A population whose members have other places to go may do better as a signal. And a signal that only two
        populations follow may be what makes them one.
        """
        dissolved: list[Members] = []
        merged: list[Members] = []
        whole = Sets(self._moments, self._priors, self._factors)
        for _ in range(_EXCHANGES):
            for tried, candidates in ((dissolved, _overlapping), (merged, _bridged)):
                if not (old := _untried(candidates(best), tried)):
                    continue
                kept = [fit for fit in best.search.found if fit not in old]
                signals, search = best.signals, self._search(best.signals, kept)
                if len(old) > 1:
                    search.replace([], [whole.fit(tried[-1])])
                elif signals.number < self._most:
                    signals = with_more(signals, search, 1)
                rival = self._fitted(*self._settled(signals, search))
                rival.search.settle()
                best = max(best, rival, key=lambda reading: reading.merit)
        return best


def _untried(candidates: list[list[Fitted]], tried: list[Members]) -> list[Fitted]:
    """The first whose units are unlike any in ``tried``, to which they are added."""
    for fits in candidates:
        members = frozenset().union(*(fit.members for fit in fits))
        if all(len(members & other) < _SAME * len(members | other) for other in tried):
            tried.append(members)
            return fits
    return []


def _overlapping(reading: _Reading) -> list[list[Fitted]]:
    """The populations, by what their members would gain elsewhere."""
    search, everyone = reading.search, reading.search.sets.everyone
    offers, places = search.offers(search.found, everyone)
    offers[places, everyone] = 0.0
    elsewhere = offers.max(axis=0)
    order = np.argsort([-elsewhere[fit.units].sum() / math.sqrt(max(fit.evidence, 1.0)) for fit in search.found])
    return [[search.found[place]] for place in order]


def _bridged(reading: _Reading) -> list[list[Fitted]]:
    """Pairs of populations, by how far beyond chance the same signals rest on both."""
    found, floor = reading.search.found, reading.search.sets.moments.floor
    if len(found) < 2 or not reading.signals.number:
        return []
    basis = np.linalg.qr(reading.signals.coupling / np.sqrt(floor[:, :1]))[0]
    even = np.eye(basis.shape[1]) / len(basis)
    holds = np.array([basis[fit.units].T @ basis[fit.units] - len(fit) * even for fit in found]).reshape(-1, even.size)
    first, second = np.triu_indices(len(found), 1)
    order = np.argsort(-(holds @ holds.T)[first, second])
    return [[found[a], found[b]] for a, b in zip(first[order], second[order], strict=True)]

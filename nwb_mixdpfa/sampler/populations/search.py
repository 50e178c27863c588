"""A greedy search for the populations with the highest evidence and prior. A move is kept only if it raises that."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from ..priors import PartitionPrior
from .sets import NOBODY, Fitted, Sets

_MEMBERS_PER_RECRUIT = 3  # a growing set takes a third more at a time: fewer fits, but coarser stages
_SETBACKS = 4  # stages without gain that it bears, as a population may show only in several units; half once it gains
_JITTER = 0.1  # on the order of seeds and recruits, so that searches differ
_FAILED_SEEDS, _UNITS_PER_FAILED_SEED = 2, 10  # after which the weaker seeds are not tried
_DOUBTFUL_SEEDS = 6  # from which a set may also grow into other populations
_ROUNDS = 3  # of moving units together
_SMALL = 10  # members, up to which one unit changes a set so much that its move is tried by a refit
_WITHIN_REACH = 6.0  # nats of loss, beyond which a refit will not make a place worth having
_LARGE = 20  # members, beyond which a population pins its trajectories down, and does not get tangled with another


class Search:
    """Populations on their way up. The units that are in none count as one more class of the partition's prior."""

    def __init__(
        self, sets: Sets, prior: PartitionPrior, rng: np.random.Generator, start: Iterable[Fitted] = ()
    ) -> None:
        """``start`` may have been fitted to other moments."""
        self.sets, self.prior, self.rng = sets, prior, rng
        self.found: list[Fitted] = []
        self._loose = len(sets.everyone)
        self.replace([], [sets.fit(fit.members, fit) for fit in start])

    @property
    def labels(self) -> np.ndarray:
        """Each unit's place in ``found``, or a higher number of its own."""
        labels = self.sets.everyone + len(self.found)
        for label, fit in enumerate(self.found):
            labels[fit.units] = label
        return labels

    @property
    def value(self) -> float:
        """The log evidence and prior, relative to every unit being alone."""
        return -self._change(self.found, [])

    def climb(self, stages: Sequence[int]) -> "Search":
        """Go once through the moves under each of these limits on factors."""
        for stage, most_factors in enumerate(stages):
            self.sets.limit(most_factors)
            self.replace(self.found, [self.sets.fit(fit.members, fit) for fit in self.found])
            for fit in self.found:
                if len(fit) > _SMALL // 2 and fit.n_factors and (len(fit) <= 2 * _LARGE or not stage):
                    self._rebuild([fit])
            for one, other in self._neighbours(self.found, 1):
                if max(len(one), len(other)) <= _LARGE and one in self.found and other in self.found:
                    self._rebuild([one, other])
            self._regrow()
            self._found(self.sets.everyone[self.labels >= len(self.found)])
            self._reassign(self.sets.everyone)
            self._refit_small()
            self.settle()
        return self

    def borrow(self, labels: np.ndarray) -> "Search":
        """Try the small populations of another partition, singly and in pairs that share one of the present ones.

        A few units with several factors show only when all are together, which one search in a few comes upon.
        """
        offered = self.sets.of(labels, _LARGE)
        for fit in offered:
            self._impose([fit])
        for pair in combinations(offered, 2):
            if any(all(fit.members & own.members for own in pair) for fit in self.found):
                self._impose(list(pair))
        return self.settle()

    def settle(self) -> "Search":
        """The cheapest moves alone."""
        self._merge(self.sets.everyone)
        self._reassign(self.sets.everyone)
        for fit in self.found:
            self._attempt([fit], [])
        return self

    def replace(self, old: list[Fitted], new: list[Fitted]) -> None:
        """Swap some populations for others, whatever that does to the value."""
        new = [fit for fit in new if len(fit) > 1 and fit.evidence > -np.inf]
        self._loose += sum(map(len, old)) - sum(map(len, new))
        self.found = [fit for fit in self.found if fit not in old] + new

    def offers(self, found: list[Fitted], units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(place, unit) what each population and lastly solitude is worth to a unit, and its present place."""
        places = np.full(len(self.sets.everyone), len(found))
        for place, fit in enumerate(found):
            places[fit.units] = place
        sizes, places = np.array([*map(len, found), self._loose], float), places[units]
        others = sizes[:, None] - (np.arange(len(sizes))[:, None] == places)
        gains = np.array([*(self.sets.gains(fit, units) for fit in found), np.zeros(len(units))])
        gains += np.log(others + self.prior.gamma)
        return gains - gains[-1], places

    def _change(self, old: list[Fitted], new: list[Fitted]) -> float:
        log_size, count, loose = self.prior.log_size, len(self.found) + 1, self._loose
        change = -log_size[loose] - self.prior.log_v[count]
        for sign, fits in ((-1, old), (1, new)):
            for fit in fits:
                if (size := len(fit.members)) > 1:
                    change += sign * (fit.evidence + log_size[size])
                    count, loose = count + sign, loose - sign * size
        return float(change + log_size[loose] + self.prior.log_v[count])

    def _attempt(self, old: list[Fitted], new: list[Fitted]) -> bool:
        if better := self._change(old, new) > 1e-6:
            self.replace(old, new)
        return better

    def _among(self, units: np.ndarray) -> list[Fitted]:
        if units is self.sets.everyone:
            return self.found
        inside = set(units.tolist())
        return [fit for fit in self.found if fit.members <= inside]

    def _grow(self, seed: int, pool: np.ndarray) -> Fitted:
        """Grow a set by the units that fit it best, and give the stage with the most value for each member.

        Judged by its total, a set would go on to swallow other populations.
        """
        fit, pool, log_size = self.sets.fit(frozenset([seed])), pool[pool != seed], self.prior.log_size
        gains, choices, count = self.sets.pairs[seed, pool], len(pool) + 1, len(self.found) + 1
        opening = self.prior.log_v[count + 1] - self.prior.log_v[count] - log_size[choices]
        best, best_value, setbacks = NOBODY, 0.0, 0
        while len(pool):
            noise = _JITTER * (np.abs(gains) + _WITHIN_REACH) * self.rng.standard_normal(len(pool))
            pool, taken = pool[(noise - gains).argsort()], max(len(fit) // _MEMBERS_PER_RECRUIT, 1)
            fit, pool = self.sets.fit(fit.members.union(pool[:taken].tolist()), fit), pool[taken:]
            value = (fit.evidence + opening + log_size[len(fit)] + log_size[len(pool)]) / len(fit)
            best, best_value, setbacks = (fit, value, 0) if value > best_value else (best, best_value, setbacks + 1)
            if setbacks >= (_SETBACKS // 2 if best_value else _SETBACKS):
                break
            gains = self.sets.gains(fit, pool)
            if len(fit) < _SMALL // 2:  # too few to show all their trajectories
                gains += self.sets.pairs[fit.units].sum(axis=0)[pool] / (3 * len(fit))
        return best

    def _found(self, pool: np.ndarray) -> None:
        """Grow new populations among some lone units, from the best linked down."""
        links = np.sort(self.sets.pairs[pool][:, pool], axis=1)[:, -3:].sum(axis=1)
        seeds = pool[np.argsort(-links * np.exp(3 * _JITTER * self.rng.standard_normal(len(pool))))]
        patience, free = _FAILED_SEEDS + len(pool) // _UNITS_PER_FAILED_SEED, np.ones(len(self.sets.everyone), bool)
        for seed in seeds.tolist():
            if not (patience and free[seed]):
                continue
            if len(fit := self._grow(seed, pool[free[pool]])) and self._attempt([], [fit]):
                free[fit.units] = False
            else:
                patience -= 1

    def _regrow(self) -> None:
        """Grow sets from the units least sure of their places, taking members from all but large populations."""
        if not self.found:
            return
        everyone = self.sets.everyone
        offers, places = self.offers(self.found, everyone)
        own = offers[places, everyone]
        offers[places, everyone] = -np.inf
        lead = own - offers.max(axis=0) + _WITHIN_REACH * (self.rng.random(len(own)) - (places == len(self.found)))
        pool = np.flatnonzero(np.array([*map(len, self.found), 0])[places] <= _LARGE)
        for seed in pool[lead[pool].argsort()[:_DOUBTFUL_SEEDS]].tolist():
            self._impose([self._grow(seed, pool)])

    def _impose(self, new: list[Fitted]) -> None:
        """Try some populations, with their members taken from the present ones."""
        if any(not len(fit) or fit in self.found for fit in new):
            return
        taken, saved = frozenset().union(*(fit.members for fit in new)), self._saved()
        old = [fit for fit in self.found if fit.members & taken]
        self.replace(old, [*new, *(self.sets.fit(fit.members - taken, fit) for fit in old)])
        self._reassign(np.array(sorted(taken.union(*(fit.members for fit in old)))))
        self._keep_if_better(saved)

    def _rebuild(self, old: list[Fitted]) -> None:
        """Dissolve populations and assemble their members anew."""
        saved, units = self._saved(), np.concatenate([fit.units for fit in old])
        self.replace(old, [])
        self._found(units)
        self._reassign(units)
        self._merge(units)
        self._keep_if_better(saved)

    def _saved(self) -> tuple[float, list[Fitted], int]:
        return self.value, self.found, self._loose

    def _keep_if_better(self, saved: tuple[float, list[Fitted], int]) -> None:
        if not self.value > saved[0]:
            _, self.found, self._loose = saved

    def _reassign(self, units: np.ndarray) -> None:
        """Move units to their best places at once. Where that loses, a random half of them try."""
        for _ in range(_ROUNDS):
            found = self._among(units)
            offers, places = self.offers(found, units)
            if ((targets := offers.argmax(axis=0)) == places).all():
                return
            for chosen in (targets, np.where(self.rng.random(len(units)) < 0.5, targets, places)):
                new = [self.sets.fit(frozenset(units[chosen == k].tolist()), fit) for k, fit in enumerate(found)]
                if self._attempt(found, new):
                    break

    def _refit_small(self) -> None:
        """Try single moves into and out of small populations by refitting them."""
        found, everyone = [*self.found, NOBODY], self.sets.everyone
        offers, places = self.offers(self.found, everyone)
        needed, small = offers[places, everyone] - 2.5 * _WITHIN_REACH, np.array([0 < len(f) <= _SMALL for f in found])
        offers[places, everyone] = -np.inf
        worth = (offers > np.maximum(needed, -_WITHIN_REACH)) & (small[:, None] | small[places])
        for unit in self.rng.permutation(np.flatnonzero(worth.any(axis=0))).tolist():
            home = found[places[unit]]
            for place in np.argsort(-offers[:, unit])[:2].tolist():
                if not worth[place, unit]:
                    continue
                rest, target = self.sets.fit(home.members - {unit}, home), found[place]
                grown = self.sets.fit(target.members | {unit}, target) if len(target) else NOBODY
                if self._attempt([fit for fit in (home, target) if len(fit)], [rest, grown]):
                    found[places[unit]], found[place] = rest if len(rest) > 1 else NOBODY, grown
                    break

    def _neighbours(self, found: list[Fitted], each: int) -> list[tuple[Fitted, Fitted]]:
        """Every population with those that best explain its members, the closest pairs first."""
        if len(found) < 2:
            return []
        gains = np.maximum([self.sets.gains(fit, self.sets.everyone) + _WITHIN_REACH / 2 for fit in found], 0.0)
        closeness = np.array([gains[:, fit.units].sum(axis=1) for fit in found])
        closeness += closeness.T - 2 * np.diag(closeness.diagonal())
        nearest = np.argsort(-closeness, axis=1)[:, :each].tolist()
        pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if closeness[a, b] > 1 and a != b}
        return [(found[a], found[b]) for a, b in sorted(pairs, key=lambda pair: (-closeness[pair], pair))]

    def _merge(self, units: np.ndarray) -> None:
        merged = True
        while merged:
            merged = False
            for one, other in self._neighbours(self._among(units), 2):
                if one in self.found and other in self.found:
                    near = one if one.evidence > other.evidence else other
                    merged |= self._attempt([one, other], [self.sets.fit(one.members | other.members, near)])

"""Which terms the background has, judged by their evidence given one partition."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....core.settings import Settings
from .candidates import breadth, chance_strength, smoothed_activity, strongest_between, varimax
from .estimate import Estimate
from .spectrum import Spectrum
from .terms import MAX_COSINES, Background, drift_spectrum

MIN_EVIDENCE = 20.0  # nats that a term must gain; the evidence itself is good to a few nats in each cluster
MAX_SIGNALS = 8  # no two areas are quite independent, so a long recording would support ever more
_UNITS_PER_SIGNAL = 8  # fewer cannot tell a signal from a population
_MIN_BREADTH = 0.4  # normal couplings have 0.64, and normal couplings on half of the units 0.32
_DRIFT_VARIANCES = (0.002, 0.01, 0.05, 0.25)
_BINS_PER_COSINE = 25
_NEARLY_ALL = 0.9  # of the drift's evidence; further cosines would take the populations' slow part for little
_TIMES_CHANCE = 1.45  # lower, and signals start to be taken from the populations; higher, and real ones are missed
_MOST_LOSS = 0.9  # nats per unit, most of what the couplings cost; a signal that loses more only repeats populations
_NEARLY_EVEN = 0.4  # nats per unit; needless signals lose more than this, so they cost no search
_CLEAR_GAIN = 0.5  # nats per unit, about what two quick searches differ by
_SMOOTHED_BINS = 5.0  # over which a unit's noise is averaged, in judging how closely it follows a signal
_FIRST_SIZE = 0.3  # of a new signal, so that couplings of variance 1 are a wide prior
_ROUNDS = 3
_STRONG_SIGNALS = 3  # one beyond these changes the clusters little: it gets a round less, and no second try
_SETTLED = 2.0  # nats


class Allowed(NamedTuple):
    """What the user lets the background have."""

    drift: bool
    least_signals: int
    most_signals: int
    one_sign: bool  # a signal must be a gain

    @classmethod
    def by(cls, settings: Settings) -> "Allowed":
        """What a fit's settings allow."""
        if settings.shared is None:
            return cls(settings.drift, 0, int(settings.common_gain), True)
        if settings.shared == "auto":
            return cls(settings.drift, 0, MAX_SIGNALS, False)
        return cls(settings.drift, settings.shared, settings.shared, False)

    def most(self, n_units: int) -> int:
        """How many signals the evidence may choose among so many units."""
        return min(self.most_signals, max(n_units // _UNITS_PER_SIGNAL, 1))


def settled(estimate: Estimate, rounds: int = _ROUNDS, floor: float = -np.inf) -> Estimate:
    """Improve an estimate until that gains little, or until it is clear that it will not reach ``floor``."""
    best = estimate.improved()
    for remaining in range(rounds - 1, 0, -1):
        if (rival := best.improved()).score <= best.score:
            break
        rise, best = rival.score - best.score, rival
        if rise < _SETTLED or best.score + remaining * rise < floor:
            break
    return best


def likely_drift(estimate: Estimate) -> Background | None:
    """The estimate's background with the drift that looks best, its weights zero. None if none looks any good."""
    most = int(np.clip(estimate.model.data.n_bins // _BINS_PER_COSINE, 1, MAX_COSINES))
    widest = estimate.background.with_drift(most, 1.0)
    regression = estimate.regression(widest)

    def evidence(n_cosines: int, variance: float) -> float:
        prior = widest.prior_variance.copy()
        prior[:, widest.drift_columns] = np.where(np.arange(most) < n_cosines, variance * drift_spectrum(most), 1e-12)
        return regression.solve(widest.prior_mean, prior).evidence

    none = evidence(0, 1.0)
    best, variance = max((evidence(most, variance) - none, variance) for variance in _DRIFT_VARIANCES)
    if best < 0.25 * MIN_EVIDENCE:
        return None
    fewest = next(
        (n for n in (2, 3, 4, 6, 8, 12) if n < most and evidence(n, variance) - none > _NEARLY_ALL * best), most
    )
    return estimate.background.with_drift(fewest, variance)


def with_drift(estimate: Estimate, allowed: Allowed) -> Estimate:
    """Add drift if the evidence is for it."""
    if not allowed.drift or (drifting := likely_drift(estimate)) is None:
        return estimate
    needed = estimate.score + MIN_EVIDENCE
    rival = settled(estimate.under(estimate.regressed(drifting, drifting.drift_columns)), floor=needed)
    return rival if rival.score > needed else estimate


def with_signals(estimate: Estimate, allowed: Allowed) -> Estimate:
    """Add as many signals as this partition supports."""
    while (grown := with_another_signal(estimate, allowed)) is not None:
        estimate = grown
    return estimate


def with_another_signal(
    estimate: Estimate, allowed: Allowed, searched: Callable[[Estimate], Estimate] | None = None
) -> Estimate | None:
    """Add the signal that the clusters share most, or give None if they share none or it is too narrow.

    The first must raise the evidence. That of later ones is near zero even when they are real, since a cluster can
    take one up as a factor for little; so it is enough that clusters share them far beyond chance and lose little.
    Clusters can also have formed along a signal, and then hide it from both tests. So one that nearly breaks even is
    ``searched`` under, and judged with the clusters that it leads to. The first must be beyond chance for that.
    """
    n_signals, n_units = len(estimate.background.signals), estimate.model.n_units
    forced = n_signals < allowed.least_signals
    if not forced and n_signals >= allowed.most(n_units):
        return None
    clusters = [fit.members for fit in estimate.fits]
    if len(clusters) == 1 and not forced:
        return None
    activity = smoothed_activity(estimate.around, Spectrum(estimate.model.data))
    if len(clusters) == 1:
        clusters = list(np.arange(n_units)[:, None])
    path, strength = strongest_between(activity, clusters)
    beyond_chance = not forced and strength > _TIMES_CHANCE * chance_strength(
        activity, clusters, estimate.known.timeline
    )
    least_gain = -_MOST_LOSS * n_units if n_signals and beyond_chance else MIN_EVIDENCE
    needed = -np.inf if forced else estimate.score + least_gain
    grown = estimate.background.with_signal(_FIRST_SIZE * path, 0.0, 1.0)
    strong = n_signals < _STRONG_SIGNALS
    rounds = _ROUNDS if strong else _ROUNDS - 1
    second_try = searched and strong and (n_signals or beyond_chance)
    hopeful = estimate.score - _NEARLY_EVEN * n_units if second_try else np.inf
    rival = settled(estimate.under(estimate.regressed(grown, slice(-1, None))), rounds, min(needed, hopeful))
    if searched and hopeful < rival.score <= needed and _broad(rival):
        rival, needed = searched(rival), needed + _CLEAR_GAIN * n_units
    if forced or (rival.score > needed and (is_gain(rival.background) if allowed.one_sign else _broad(rival))):
        return rival
    return None


def _broad(estimate: Estimate) -> bool:
    """Whether no rotation confines a signal to a small part of the units, where it would be a population's."""
    background, around = estimate.background, estimate.around
    coupling = background.coupling * background.signals.std(axis=1)
    rest = around.own_log_rates().var(axis=1) + 1.0 / (_SMOOTHED_BINS * around.mean_curvature)
    correlation = coupling / np.sqrt((coupling**2).sum(axis=1) + rest)[:, None]
    return bool(breadth(correlation @ varimax(correlation)).min() >= _MIN_BREADTH)


def is_gain(background: Background) -> bool:
    """Whether there is one signal, and most units follow it in the same direction."""
    return len(background.signals) == 1 and bool(abs(background.coupling.mean()) >= background.coupling.std())

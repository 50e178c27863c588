"""The terms that the background could gain next, and whether one partition supports them."""

from typing import NamedTuple

import numpy as np

from ....core.settings import Settings
from ....core.tuning import BINS_PER_COSINE, MOST_COSINES, MOST_SIGNALS, NEARLY_ALL_DRIFT, TERM_COST, TIMES_CHANCE
from .candidates import smoothed_activity, strongest_between, times_chance
from .estimate import Estimate
from .spectrum import Spectrum
from .terms import Background, drift_spectrum

_DRIFT_VARIANCES = (0.002, 0.01, 0.05, 0.25)  # starts, from which each unit's own amount is learnt
_FIRST_SIZE = 0.3  # of a new signal, so that couplings of variance 1 are a wide prior
_ROUNDS = 3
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
            return cls(settings.drift, 0, MOST_SIGNALS, False)
        return cls(settings.drift, settings.shared, settings.shared, False)

    def most(self, n_units: int) -> int:
        """How many signals so many units may have. No more are sought than would leave as many units to each."""
        return max(min(self.most_signals, max(n_units // MOST_SIGNALS, 1)), self.least_signals)


def merit(estimate: Estimate) -> float:
    """The log evidence less a cost for the drift and for each signal. The whole background is chosen by this."""
    coupling = estimate.background.coupling
    # The cost is for letting units differ, so a gain that they all follow alike has next to none.
    alike = float((coupling @ np.linalg.lstsq(coupling, np.ones(len(coupling)), rcond=None)[0]).mean())
    n_terms = coupling.shape[1] - alike + (estimate.background.n_cosines > 0)
    return estimate.score - TERM_COST * n_terms * estimate.model.n_units


def settled(estimate: Estimate, rounds: int = _ROUNDS) -> Estimate:
    """Improve an estimate until that gains little."""
    best = estimate.improved()
    for _ in range(rounds - 1):
        if (rival := best.improved()).score <= best.score:
            break
        rise, best = rival.score - best.score, rival
        if rise < _SETTLED:
            break
    return best


def _likely_drift(estimate: Estimate) -> Background | None:
    """The estimate's background with the drift that looks best, its weights zero. None if none looks any good."""
    most = int(np.clip(estimate.model.data.n_bins // BINS_PER_COSINE, 1, MOST_COSINES))
    widest = estimate.background.with_drift(most, 1.0)
    regression = estimate.regression(widest)

    def evidence(n_cosines: int, variance: float) -> float:
        prior = widest.prior_variance.copy()
        prior[:, widest.drift_columns] = np.where(np.arange(most) < n_cosines, variance * drift_spectrum(most), 1e-12)
        return regression.solve(widest.prior_mean, prior).evidence

    none = evidence(0, 1.0)
    gain, variance = max((evidence(most, variance) - none, variance) for variance in _DRIFT_VARIANCES)
    if gain <= 0:
        return None
    enough = (number for number in range(1, most) if evidence(number, variance) - none >= NEARLY_ALL_DRIFT * gain)
    return estimate.background.with_drift(next(enough, most), variance)


def with_drift(estimate: Estimate, allowed: Allowed, rounds: int = _ROUNDS) -> Estimate:
    """Add drift if it has none and this partition supports it."""
    if not allowed.drift or estimate.background.n_cosines or (drifting := _likely_drift(estimate)) is None:
        return estimate
    rival = settled(estimate.under(estimate.regressed(drifting, drifting.drift_columns)), rounds)
    return max(estimate, rival, key=merit)


def with_signals(estimate: Estimate, allowed: Allowed) -> Estimate:
    """Add as many signals as this partition supports. One population of all units keeps them as its factors."""
    while (forced := len(estimate.background.signals) < allowed.least_signals) or len(estimate.fits) > 1:
        grown = with_another_signal(estimate, allowed)
        if grown is None or not (forced or merit(grown) > merit(estimate)):
            break
        estimate = grown
    return with_tied_signals(estimate, allowed)


def with_tied_signals(estimate: Estimate, allowed: Allowed) -> Estimate:
    """Beside signals that were kept, add any on which the evidence ties, if the clusters share them beyond chance.

    A weak signal gains nothing even when it is real, since each cluster can take it up as a factor for little.
    """
    while 0 < len(estimate.background.signals) < allowed.most(n_units := estimate.model.n_units):
        activity = smoothed_activity(estimate.around, Spectrum(estimate.model.data))
        if times_chance(activity, [fit.members for fit in estimate.fits], estimate.known.timeline) < TIMES_CHANCE:
            break
        grown = with_another_signal(estimate, allowed)
        if grown is None or grown.score < estimate.score - TERM_COST * n_units:
            break
        estimate = grown
    return estimate


def with_another_signal(estimate: Estimate, allowed: Allowed, rounds: int = _ROUNDS) -> Estimate | None:
    """Add the signal that the clusters share most, whatever its merit. None if it is not allowed."""
    n_units = estimate.model.n_units
    if len(estimate.background.signals) >= allowed.most(n_units):
        return None
    clusters = [fit.members for fit in estimate.fits] if len(estimate.fits) > 1 else list(np.arange(n_units)[:, None])
    path = strongest_between(smoothed_activity(estimate.around, Spectrum(estimate.model.data)), clusters)
    grown = estimate.background.with_signal(_FIRST_SIZE * path, 0.0, 1.0)
    rival = settled(estimate.under(estimate.regressed(grown, slice(-1, None))), rounds)
    coupling = rival.background.coupling
    return None if allowed.one_sign and abs(coupling.mean()) < coupling.std() else rival

"""The evidence that a set of units follows one trajectory, from their covariances in bands of frequency.

In band b the set's covariance is ``power[b]·wwᵀ + diag(private[b])``. The loadings w hold for all bands. Each unit's
private variance is free in each band, which takes in its drift, its bursts and its own dynamics at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, kernel, subroutine

_SWEEPS = 6  # over the members; each is an exact step for one unit, so few are needed
_SETTLED = 0.02  # root mean square change of loadings whose own is 1
_LEAST_POWER = 1e-3  # of what the members can tell from their noise


class Bands(NamedTuple):
    """Covariances, and the prior under which they are searched."""

    covariance: np.ndarray  # (unit, band, unit) float32
    variance: np.ndarray  # (unit, band) its diagonal
    sizes: np.ndarray  # (band,) the independent samples in each
    floor: np.ndarray  # (unit,) the least private variance
    log_size: np.ndarray  # (units + 1,) the log prior of a set of each size


class Fitted(NamedTuple):
    """A set of units, and what its members together say of its trajectory."""

    value: float  # the log evidence and prior, relative to every member being alone
    members: np.ndarray
    loadings: np.ndarray  # (member,) with a mean square of 1
    filters: np.ndarray  # (member, band) loading over private variance: its weight in the members' sum
    power: np.ndarray  # (band,) the trajectory's variance
    information: np.ndarray  # (band,) Σ loading × filter
    sum_variance: np.ndarray  # (band,) of the members' sum


@inline
def _loading_prior(loadings: np.ndarray) -> tuple[float, float]:
    """Mean and variance. Members that agree in sign make that sign likely for the next."""
    m = len(loadings)
    total = squares = 0.0
    for loading in loadings:
        total, squares = total + loading, squares + loading * loading
    mean = total / (m + 1)
    return mean, (squares - 2 * mean * total + m * mean * mean + 2 * squares / m) / (m + 2) + 1e-9


@subroutine
def _sight(fit: Fitted, member: int, variance: np.ndarray, with_sum: np.ndarray, out: np.ndarray) -> None:
    """How a unit meets the trajectory as the other members estimate it. ``member`` is its place, or −1.

    Writes for each band its covariance with that estimate, the estimate's variance, and the doubt that is left.
    """
    for b in range(len(variance)):
        own = fit.filters[member, b] if member >= 0 else 0.0
        doubt = 1.0 / (1.0 / fit.power[b] + max(fit.information[b] - own * fit.loadings[member], 0.0))
        out[0, b] = doubt * (with_sum[b] - own * variance[b])
        out[1, b] = doubt * doubt * max(fit.sum_variance[b] - own * (2 * with_sum[b] - own * variance[b]), 0.0)
        out[2, b] = doubt


@inline
def _residual(bands: Bands, unit: int, b: int, loading: float, sight: np.ndarray) -> tuple[float, float]:
    """The variance that a loading leaves of a unit, and what the model makes of it."""
    left = max(bands.variance[unit, b] + loading * (loading * sight[1, b] - 2 * sight[0, b]), 0.0)
    return left, max(left, bands.floor[unit] + loading * loading * sight[2, b])


@subroutine
def _regress(
    bands: Bands, unit: int, loading: float, sight: np.ndarray, mean: float, spread: float
) -> tuple[float, float]:
    """A better loading for a unit, and the information on it."""
    slope, curvature, information = mean / spread, 1.0 / spread, 0.0
    for b in range(len(bands.sizes)):
        left, modelled = _residual(bands, unit, b, loading, sight)
        weight = bands.sizes[b] / modelled
        slope += weight * sight[0, b]
        information += weight * sight[1, b]
        curvature += weight * sight[2, b] * (1.0 - left / modelled)
    return slope / (curvature + information), information


@inline
def _cost_of_loading(loading: float, information: float, mean: float, spread: float) -> float:
    return 0.5 * ((loading - mean) ** 2 / spread + math.log1p(information * spread))


@inline
def _misfit(variance: float, modelled: float, alone: float, floor: float) -> float:
    """−2 log-likelihood of one sample, less that of a unit whose ``alone`` variance is its own."""
    usual = max(alone, floor)
    return math.log(modelled / usual) + variance / modelled - alone / usual


@kernel
def fit_set(bands: Bands, members: np.ndarray, start: np.ndarray) -> Fitted:
    """Fit two or more units by coordinate ascent from rough loadings, and integrate by Laplace's method."""
    m, n_bands = len(members), len(bands.sizes)
    own = np.empty((m, n_bands, m), np.float32)
    for j in range(m):
        for b in range(n_bands):
            row = bands.covariance[members[j], b]
            for i in range(m):
                own[j, b, i] = row[members[i]]
    loadings, private, filters = start.copy(), np.empty((m, n_bands)), np.empty((m, n_bands))
    fit = Fitted(0.0, members, loadings, filters, np.empty(n_bands), np.empty(n_bands), np.empty(n_bands))
    with_sum, sight, column = np.empty((n_bands, m)), np.empty((3, n_bands)), np.empty(n_bands)
    information = np.zeros(m)
    for j in range(m):
        for b in range(n_bands):
            private[j, b] = max(bands.variance[members[j], b], bands.floor[members[j]])

    change = np.inf
    for sweep in range(_SWEEPS + 1):
        squares = 1e-30
        for j in range(m):
            squares += loadings[j] ** 2
        for j in range(m):
            loadings[j] /= math.sqrt(squares / m)
        for b in range(n_bands):
            told, scatter, diagonal, same = 1e-30, 0.0, 0.0, 0.0
            for i in range(m):
                with_sum[b, i] = 0.0
            for j in range(m):
                weight = loadings[j] / private[j, b]
                filters[j, b] = weight
                told += weight * loadings[j]
                diagonal += weight * weight * own[j, b, j]
                same += (weight * loadings[j]) ** 2
                for i in range(m):
                    with_sum[b, i] += weight * own[j, b, i]
            for j in range(m):
                scatter += filters[j, b] * with_sum[b, j]
            # The private variances start too high, so the first power comes from the covariances between units alone.
            power = (scatter - told) / told**2 if sweep else (scatter - diagonal) / (told**2 - same + 1e-9 * same)
            fit.power[b], fit.information[b], fit.sum_variance[b] = max(power, _LEAST_POWER / told), told, scatter
        mean, spread = _loading_prior(loadings)
        if sweep == _SWEEPS or (sweep > 1 and change < m * _SETTLED**2):
            break
        change = 0.0
        for j in range(m):
            unit = members[j]
            for b in range(n_bands):
                column[b] = with_sum[b, j]
            _sight(fit, j, bands.variance[unit], column, sight)
            loading, information[j] = _regress(bands, unit, loadings[j], sight, mean, spread)
            for b in range(n_bands):
                private[j, b] = _residual(bands, unit, b, loading, sight)[1] - loading * loading * sight[2, b]
                weight = loading / private[j, b]
                step = weight - filters[j, b]
                fit.information[b] += weight * loading - filters[j, b] * loadings[j]
                fit.sum_variance[b] += step * (2 * column[b] + step * own[j, b, j])
                filters[j, b] = weight
                for i in range(m):
                    with_sum[b, i] += step * own[j, b, i]
            change += (loading - loadings[j]) ** 2
            loadings[j] = loading

    value = bands.log_size[m] - 0.5 * math.log(m + 1.0)
    for b in range(n_bands):
        odds = fit.power[b] * fit.information[b]
        misfit = math.log1p(odds) - fit.sum_variance[b] * fit.power[b] / (1.0 + odds)
        for j in range(m):
            variance = bands.variance[members[j], b]
            misfit += _misfit(variance, private[j, b], variance, bands.floor[members[j]])
        cost_of_power = math.log1p(0.5 * bands.sizes[b] * (odds / (1.0 + odds)) ** 2)
        value -= 0.5 * (bands.sizes[b] * misfit + cost_of_power)
    for j in range(m):
        value -= _cost_of_loading(loadings[j], information[j], mean, spread)
    value = value if math.isfinite(value) else -np.inf
    return Fitted(value, members, loadings, filters, fit.power, fit.information, fit.sum_variance)


@subroutine
def screen(
    bands: Bands, fit: Fitted, wanted: np.ndarray, rough_below: float, gains: np.ndarray, loadings: np.ndarray
) -> None:
    """Write each ``wanted`` unit's log evidence for following a set's trajectory, itself left out, and its loading.

    An outsider's gain is only worked out to first order if that is below ``rough_below``.
    """
    n_units, n_bands = bands.variance.shape
    with_sum, place = np.zeros((n_bands, n_units), np.float32), np.full(n_units, -1)
    for j in range(len(fit.members)):
        place[fit.members[j]] = j
        for b in range(n_bands):
            weight, row = np.float32(fit.filters[j, b]), bands.covariance[fit.members[j], b]
            for i in range(n_units):
                with_sum[b, i] += weight * row[i]
    # To first order, and as if no unit were a member. That is near enough for the many that gain little.
    mean, spread = _loading_prior(fit.loadings)
    slopes, informations = np.zeros(n_units), np.zeros(n_units)
    variance, floor = bands.variance, bands.floor
    for b in range(n_bands):
        doubt = 1.0 / (1.0 / fit.power[b] + fit.information[b])
        along, across = bands.sizes[b] * doubt, bands.sizes[b] * doubt * doubt * fit.sum_variance[b]
        for unit in range(n_units):
            weight = 1.0 / max(variance[unit, b], floor[unit])
            slopes[unit] += along * weight * with_sum[b, unit]
            informations[unit] += across * weight
    sight, column = np.empty((3, n_bands)), np.empty(n_bands)
    for unit in range(n_units):
        if not wanted[unit]:
            continue
        information = informations[unit]
        loading = (slopes[unit] + mean / spread) / (information + 1.0 / spread)
        gain = loading * (slopes[unit] - 0.5 * loading * information)
        if place[unit] >= 0 or gain > rough_below:
            for b in range(n_bands):
                column[b] = with_sum[b, unit]
            _sight(fit, place[unit], variance[unit], column, sight)
            if place[unit] >= 0:
                loading = fit.loadings[place[unit]]
            loading, information = _regress(bands, unit, loading, sight, mean, spread)
            gain = 0.0
            for b in range(n_bands):
                left, modelled = _residual(bands, unit, b, loading, sight)
                gain -= 0.5 * bands.sizes[b] * _misfit(left, modelled, variance[unit, b], floor[unit])
        gains[unit], loadings[unit] = gain - _cost_of_loading(loading, information, mean, spread), loading


def fit_loadings(bands: Bands, members: np.ndarray) -> np.ndarray:
    """The loadings of a given set, from the leading direction of its correlations."""
    scale = np.sqrt(np.maximum(bands.variance[members], bands.floor[members, None]))
    correlation = bands.covariance[members][:, :, members] / scale[:, :, None] / scale.T
    pooled = np.tensordot(correlation, np.sqrt(bands.sizes), (1, 0)) * ~np.eye(len(members), dtype=bool)
    start = np.linalg.eigh(pooled)[1][:, -1] * np.median(scale, axis=1)
    fit = fit_set(bands, members, start)
    return fit.loadings if math.isfinite(fit.value) and np.any(fit.loadings) else np.ones(len(members))

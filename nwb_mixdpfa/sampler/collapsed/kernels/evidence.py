"""The evidence of a set of units: a variational bound over trajectories, and Laplace's method over the rest."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...jit import kernel, subroutine
from .lanes import WIDTH, rows, splat
from .laplace import Parameters, Slopes, Step, advance, free_column, integrate, unit_laplace
from .products import add_all, project_all, regress_all
from .residual import leading_factor
from .sites import Folded, add_sites, linearise, project, regress
from .smoother import Paths, expected_information, new_paths, smooth

_MAX_ROUNDS = 20  # bounds the time spent on a fit that swings
_TOLERANCE = 0.15  # nats that a further step may promise; less costs rounds, more adds noise to the scores
_UNITS_PER_TOLERANCE = 10  # a larger set is allowed more in proportion, so the precision per unit stays the same
_MISS_TOLERANCES = 3  # the last step must also have kept its promise this closely, or the next is not believed
_HOPE_GAINS, _HOPE_MARGIN = 4, 3.0  # a fit is given up if so many promised gains and nats would not reach the floor
_STALLED_SHARE = 0.7  # the score fell and this much of the promise is left: the fit swings
_KEPT_SHARE = 0.5  # a step that gains this much of its promise can be lengthened
_DAMPING_CUT, _DAMPING_RECOVERY = 0.5, 1.5  # the cut is the stronger, so that a swing dies out
_LEAST_DAMPING = 0.2  # shorter steps would not arrive within the rounds allowed
_BLOCKED = 5  # from this many trajectories, one pass over all members beats a pass for each

# When another number of factors is worth a fit, in nats. Loose limits cost time, and tight ones miss the best number.
_FACTOR_COST_PER_UNIT, _FACTOR_COST = 1.5, 3.0  # the least that a factor's loadings and dynamics take from the evidence
_WEAK_PROMISE_SCALE, _STRONG_PROMISE_SCALE = 3.0, 1.5  # a factor can outdo its promise, and a weak one by more
_MOST_COST_PER_UNIT, _MOST_COST = 3.0, 10.0  # the most that they take; a factor worth more is never tried without
_REFUND_PER_UNIT = 2.0  # what dropping a factor can be hoped to give back for each loading


class Solution(NamedTuple):
    """One cluster fitted with a given number of factors."""

    score: float
    rounds: int
    parameters: Parameters
    paths: Paths
    sites: np.ndarray  # (n, step, 2, lane)
    step: Step


@subroutine
def ar_slopes(log_timescale: np.ndarray) -> np.ndarray:
    """The AR coefficient of each trajectory."""
    slopes = np.empty(len(log_timescale))
    for k in range(len(slopes)):
        slopes[k] = 1.0 / (1.0 + math.exp(-log_timescale[k]))
    return slopes


@subroutine
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    """Copy one array of vectors into another."""
    for index in range(source.size // WIDTH):
        rows(target)[index] = rows(source)[index]


@subroutine
def _clear(array: np.ndarray) -> None:
    for index in range(array.size // WIDTH):
        rows(array)[index] = splat(0.0)


@subroutine
def _update_sites(
    data: Folded,
    members: np.ndarray,
    parameters: Parameters,
    anchor: np.ndarray,
    paths: Paths,
    sites: np.ndarray,
    slopes: Slopes,
) -> float:
    """Renew the sites and the information, around the log rates that ``anchor`` gives. Return the sites' constant."""
    constant, work = 0.0, np.empty((sites.shape[1], 2, WIDTH), np.float32)
    blocked = len(parameters.spread) >= _BLOCKED
    _clear(paths.information)
    if blocked:
        project_all(anchor, paths.moments, sites)
    for i in range(len(members)):
        if not blocked:
            project(parameters.spread, anchor[i], paths.moments, sites[i])
        own, slope, held, free = linearise(
            data, members[i], parameters.log_dispersion[i], parameters.weights[i, 0], sites[i], work
        )
        # The trajectories have yet to answer the last change in dispersion. The slope is corrected for when they do.
        slopes.dispersion[i, 0] = slope - (held - free) * math.expm1(-slopes.dispersion[i, 2])
        slopes.dispersion[i, 1] = free
        constant += own
        if not blocked:
            add_sites(parameters.spread, parameters.weights[i], sites[i], 1.0, paths.information)
    if blocked:
        add_all(parameters.weights, sites, paths.information)
    return constant


@subroutine
def _optimise(
    data: Folded, members: np.ndarray, parameters: Parameters, newcomers: np.ndarray, rounds: int, floor: float
) -> Solution:
    """Fit ``parameters`` in place, or with ``rounds`` above 0 only find the trajectories that go with them."""
    weights, shape = parameters.weights, parameters.spread
    n, d, n_steps = len(members), len(shape), data.counts.shape[1]
    paths = new_paths(d, n_steps)
    sites = np.empty((n, n_steps, 2, WIDTH), np.float32)
    slopes = Slopes(np.empty((n, d + 1)), np.empty((n, d + 1, d + 1)), np.zeros((n, 3)), np.empty(d))

    _clear(paths.information)
    for i in range(n):
        if newcomers[i]:
            _clear(sites[i])
        elif d < _BLOCKED:
            add_sites(shape, weights[i], data.own_sites[members[i]], 1.0, paths.information)
        else:
            copy_rows(data.own_sites[members[i]], sites[i])
    if d >= _BLOCKED:
        add_all(weights, sites, paths.information)
    smooth(ar_slopes(parameters.log_timescale), data.links, paths, slopes.dynamics)
    factor, change = np.empty((d, d)), np.empty(d)
    for i in range(n):
        if newcomers[i]:
            regress(
                shape, weights[i], data.own_sites[members[i]], paths.moments, slopes.weights[i], slopes.curvature[i]
            )
            unit_laplace(weights[i], shape, slopes.weights[i], slopes.curvature[i], factor, change)
            for j in range(d):
                weights[i, free_column(j)] += change[j]

    anchor, last = weights.copy(), np.zeros(d * d + 1 + d)
    damping, previous, promised, done = 1.0, -np.inf, np.inf, 0
    while True:
        done += 1
        constant = _update_sites(data, members, parameters, anchor, paths, sites, slopes)
        score = constant + smooth(ar_slopes(parameters.log_timescale), data.links, paths, slopes.dynamics)
        if d >= _BLOCKED:
            regress_all(weights, sites, paths.moments, slopes.weights, slopes.curvature)
        else:
            for i in range(n):
                regress(shape, weights[i], sites[i], paths.moments, slopes.weights[i], slopes.curvature[i])
        volume, gain, step = integrate(data, parameters, slopes)
        score += volume
        if not math.isfinite(score + gain):
            return Solution(-np.inf, done, parameters, paths, sites, step)
        if rounds:
            if done == rounds:
                return Solution(score, done, parameters, paths, sites, step)
            continue

        miss = abs(score - previous - promised) if done > 1 else np.inf
        tolerance = _TOLERANCE * max(1.0, n / _UNITS_PER_TOLERANCE)
        settled = gain < tolerance and miss < _MISS_TOLERANCES * tolerance
        hopeless = done > 1 and score + _HOPE_GAINS * gain + miss + _HOPE_MARGIN < floor
        if settled or hopeless:
            return Solution(score + min(gain, tolerance), done, parameters, paths, sites, step)
        if done == _MAX_ROUNDS:
            # The sites can flatter a fit that still swings. With the likelihood in their place the bound is true.
            score -= constant + expected_information(d, paths)
            score += _update_sites(data, members, parameters, weights, paths, sites, slopes)
            return Solution(score + expected_information(d, paths), done, parameters, paths, sites, step)
        if done > 2 and score < previous and gain > _STALLED_SHARE * promised:
            damping = max(_DAMPING_CUT * damping, _LEAST_DAMPING)
        elif score > previous + _KEPT_SHARE * promised:
            damping = min(_DAMPING_RECOVERY * damping, 1.0)
        previous, promised = score, gain
        for i in range(n):
            if done == 1:  # trajectories found from the units' own sites say little of dispersion
                step.dispersion[i] = 0.0
            slopes.dispersion[i, 2] = damping * step.dispersion[i]
        advance(parameters, step, damping, anchor, last)


@subroutine
def _with_factors(parameters: Parameters, dropped: int, added: int) -> Parameters:
    """A copy without trajectory ``dropped``, and with room for ``added`` more."""
    n, d = len(parameters.weights), len(parameters.spread)
    kept = d - (dropped < d)
    size = kept + added
    copy = Parameters(np.empty((n, size + 1)), parameters.log_dispersion.copy(), np.empty(size), np.empty(size))
    for i in range(n):
        copy.weights[i, 0] = parameters.weights[i, 0]
    for k in range(kept):
        source = k + (k >= dropped)
        copy.log_timescale[k], copy.spread[k] = parameters.log_timescale[source], parameters.spread[source]
        for i in range(n):
            copy.weights[i, 1 + k] = parameters.weights[i, 1 + source]
    return copy


@kernel
def fit_cluster(
    data: Folded,
    members: np.ndarray,
    parameters: Parameters,
    newcomers: np.ndarray,
    log_prior: np.ndarray,
    rounds: int,
    floor: float,
) -> tuple[Any, ...]:
    """Score a set of units, adding or dropping factors while the evidence rises.

    Args:
        data: the recording.
        members: the units.
        parameters: where to start. They are overwritten.
        newcomers: which units' offsets and loadings are only placeholders.
        log_prior: of each number of factors that may be tried, from 0 up. Empty keeps the number as it is.
        rounds: above 0, hold the parameters and run this many rounds on the trajectories alone.
        floor: a score below which precision is of no use.

    Returns:
        The log evidence, the rounds spent, the four parts of the parameters, the trajectories' information and
        moments, the sites, and the Cholesky factor of the information along the gauge.
    """
    n, nobody = len(members), np.zeros(len(members), np.bool_)
    best = _optimise(data, members, parameters, newcomers, rounds, floor)
    score, spent = best.score, best.rounds
    if len(log_prior) and math.isfinite(score):
        score += log_prior[len(parameters.spread) - 1]
        rising, moved = True, False
        while True:
            d = len(best.parameters.spread)
            if rising:
                promise, trial = -np.inf, best.parameters
                if d < len(log_prior):
                    trial = _with_factors(best.parameters, d, np.intp(1))
                    promise = leading_factor(data, best.parameters.weights, best.paths.moments, best.sites, trial)
                hoped = min(_WEAK_PROMISE_SCALE * promise, _MOST_COST_PER_UNIT * n + _STRONG_PROMISE_SCALE * promise)
                worth_trying = promise > _FACTOR_COST_PER_UNIT * n + _FACTOR_COST and score + hoped > floor
            else:
                weakest = 1
                for k in range(2, d):
                    if best.step.worth[k] < best.step.worth[weakest]:
                        weakest = k
                worth_trying = (
                    d > 1
                    and best.step.worth[weakest] < _MOST_COST_PER_UNIT * n + _MOST_COST
                    and score + _REFUND_PER_UNIT * n + _MOST_COST > floor
                )
                trial = _with_factors(best.parameters, np.intp(weakest), np.intp(0))
            if worth_trying:
                prior = log_prior[len(trial.spread) - 1]
                rival = _optimise(
                    data, members, trial, nobody, rounds, max(score, floor - _MOST_COST_PER_UNIT * n) - prior
                )
                spent += rival.rounds
                if rival.score + prior > score:
                    best, score, moved = rival, rival.score + prior, True
                    continue
            if moved or not rising:
                break
            rising = False
    weights, log_dispersion, log_timescale, spread = best.parameters  # a plain tuple returns to Python faster
    fitted = (weights, log_dispersion, log_timescale, spread)
    return score, spent, fitted, best.paths.information, best.paths.moments, best.sites, best.step.factor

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

_MAX_ROUNDS = 20
_TOLERANCE = 0.15  # nats
_BLOCKED = 5  # from this many trajectories, one pass over all members beats a pass for each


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
        tolerance = _TOLERANCE * max(1.0, n / 10)
        settled = gain < tolerance and miss < 3 * tolerance
        hopeless = done > 1 and score + 4 * gain + miss + 3.0 < floor
        if settled or hopeless:
            return Solution(score + min(gain, tolerance), done, parameters, paths, sites, step)
        if done == _MAX_ROUNDS:
            # The sites can flatter a fit that still swings. With the likelihood in their place the bound is true.
            score -= constant + expected_information(d, paths)
            score += _update_sites(data, members, parameters, weights, paths, sites, slopes)
            return Solution(score + expected_information(d, paths), done, parameters, paths, sites, step)
        if done > 2 and score < previous and gain > 0.7 * promised:
            damping = max(0.5 * damping, 0.2)
        elif score > previous + 0.5 * promised:
            damping = min(1.5 * damping, 1.0)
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
                    trial = _with_factors(best.parameters, d, 1)
                    promise = leading_factor(data, best.parameters.weights, best.paths.moments, best.sites, trial)
                worth_trying = promise > 1.5 * n + 3.0 and score + min(3.0 * promise, 3.0 * n + 1.5 * promise) > floor
            else:
                weakest = 1
                for k in range(2, d):
                    if best.step.worth[k] < best.step.worth[weakest]:
                        weakest = k
                worth_trying = d > 1 and best.step.worth[weakest] < 3.0 * n + 10.0 and score + 2.0 * n + 10.0 > floor
                trial = _with_factors(best.parameters, weakest, 0)
            if worth_trying:
                prior = log_prior[len(trial.spread) - 1]
                rival = _optimise(data, members, trial, nobody, rounds, max(score, floor - 3.0 * n) - prior)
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

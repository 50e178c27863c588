"""How well a unit fits a cluster, without refitting that cluster."""

import math
from typing import Any

import numpy as np

from ...jit import kernel, subroutine
from .dense import factorise, solve
from .evidence import ar_slopes, copy_rows
from .lanes import WIDTH, exp, maximum, minimum, rows
from .laplace import Parameters, dispersion_laplace, free_column, unit_laplace
from .sites import Folded, add_sites, linearise, project, regress
from .smoother import log_normaliser, new_paths, smooth


@kernel
def screen(data: Folded, units: np.ndarray, moments: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The evidence of each unit's own sites under a regression on a cluster's mean trajectories.

    The weights have independent normal priors of the given ``mean`` and ``variance``. Each unit's result is comparable
    between clusters, up to a constant of its own.
    """
    size = len(mean)
    shape, zero, slope, curvature = np.empty(size - 1), np.zeros(size), np.empty(size), np.empty((size, size))
    constant = 0.0
    for j in range(size):
        constant -= 0.5 * (mean[j] ** 2 / variance[j] + math.log(variance[j]))
    scores = np.empty(len(units))
    for index in range(len(units)):
        regress(shape, zero, data.own_sites[units[index]], moments, slope, curvature)
        for j in range(size):
            slope[j] += mean[j] / variance[j]
            curvature[j, j] += 1.0 / variance[j]
        log_determinant = factorise(curvature)
        scores[index] = constant + 0.5 * (solve(curvature, slope) - log_determinant)
    return scores


@kernel
def join(
    data: Folded,
    unit: int,
    parameters: Parameters,
    information: np.ndarray,
    moments: np.ndarray,
    without: float,
    held: np.ndarray,
    settle: bool,
) -> tuple[Any, ...]:
    """What one unit adds to a cluster's log evidence. The trajectories adapt; the other units' sites stay as they are.

    Args:
        data: the recording.
        unit: the unit.
        parameters: the cluster's, with one row, the unit's. That row is fitted in place.
        information: what the cluster's members say of its trajectories.
        moments: the posterior that follows from it.
        without: its log normaliser, or NaN to have it computed.
        held: the unit's sites if it is a member, to be taken out of ``information``; otherwise empty.
        settle: whether to refit the unit to the adapted trajectories. If not, ``moments`` comes back unchanged.

    Returns:
        The gain; the information and log normaliser without the unit; the same with it; the moments; its sites.
    """
    weights, shape = parameters.weights[0], parameters.spread
    d, n_steps = len(shape), data.counts.shape[1]
    slopes, paths, others = ar_slopes(parameters.log_timescale), new_paths(d, n_steps), information
    sites, work = np.empty((n_steps, 2, WIDTH), np.float32), np.empty((n_steps, 2, WIDTH), np.float32)
    slope, curvature, factor, step = np.empty(d + 1), np.empty((d + 1, d + 1)), np.empty((d, d)), np.empty(d)
    unused = np.empty(d)
    if len(held):
        others = information.copy()
        add_sites(shape, weights, held, -1.0, others)
    else:
        regress(shape, weights, data.own_sites[unit], moments, slope, curvature)
        unit_laplace(weights, shape, slope, curvature, factor, step)
        for j in range(d):
            weights[free_column(j)] += step[j]
    if math.isnan(without):
        copy_rows(others, paths.information)
        without = log_normaliser(slopes, data.links, paths)

    # The unit's own parameters are fitted on the trajectories as they stand, which needs no smoothing.
    score = normaliser = previous = -np.inf
    for _ in range(6):
        for inner in range(8):
            project(shape, weights, moments, sites)
            score, dispersion_slope, dispersion_information, _ = linearise(
                data, unit, parameters.log_dispersion[0], weights[0], sites, work
            )
            regress(shape, weights, sites, moments, slope, curvature)
            volume, gain = unit_laplace(weights, shape, slope, curvature, factor, step)
            score, change = score + volume, 0.0
            if data.overdispersed:
                volume, more, change = dispersion_laplace(
                    parameters.log_dispersion[0], dispersion_slope, dispersion_information
                )
                score, gain = score + volume + more, gain + more
            if not gain > 0.2 or inner == 7:
                break
            longest = 1.0
            for j in range(d):
                longest = max(longest, abs(step[j]))
            for j in range(d):
                weights[free_column(j)] += step[j] / longest
            parameters.log_dispersion[0] += change

        copy_rows(others, paths.information)
        add_sites(shape, weights, sites, 1.0, paths.information)
        if not settle:
            normaliser = log_normaliser(slopes, data.links, paths)
            score += normaliser - without + min(gain, 0.2)
            break
        normaliser, moments = smooth(slopes, data.links, paths, unused), paths.moments
        regress(shape, weights, sites, moments, slope, curvature)
        gain = unit_laplace(weights, shape, slope, curvature, factor, step)[1]
        score += normaliser - without + gain
        if not gain > 0.3 or abs(score - previous) < 0.3:
            break
        previous = score
    if not math.isfinite(score):
        score = -np.inf
    return score, others, without, paths.information, normaliser, moments, sites


@kernel
def predict(data: Folded, members: np.ndarray, parameters: Parameters, moments: np.ndarray) -> np.ndarray:
    """The posterior mean count of each member in each bin, as (member, step, lane)."""
    n_steps = data.counts.shape[1]
    rates = np.empty((len(members), n_steps, WIDTH), np.float32)
    log_rate = np.empty((n_steps, 2, WIDTH), np.float32)
    for i in range(len(members)):
        project(parameters.spread, parameters.weights[i], moments, log_rate)
        _exponentiate(log_rate, data.background[members[i]], data.ceiling[members[i]], rates[i])
    return rates


@subroutine
def _exponentiate(log_rate: np.ndarray, background: np.ndarray, ceiling: float, out: np.ndarray) -> None:
    for step in range(len(out)):
        value = rows(log_rate)[2 * step] + 0.5 * rows(log_rate)[2 * step + 1] + rows(background)[step]
        rows(out)[step] = exp(maximum(minimum(value, ceiling), -20.0))

"""Kalman smoothing of independent AR(1) trajectories with unit variance, under Gaussian information per bin.

Time is folded: each of the eight lanes holds one eighth of the recording, and a *step* is one bin in every lane.
A lane starts from a guess of what its neighbour hands over, and passes are repeated from the true hand-over until
they meet the stored values. The filter forgets its start, so that takes a few dozen steps, and eight passes at worst.

Information and moments have one row per step: a vector of d entries, then the lower triangle of a d × d matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ...jit import inline, subroutine
from .addresses import by_dimension
from .lanes import (
    WIDTH,
    absolute,
    any_above,
    from_next_lane,
    from_previous_lane,
    log1p,
    maximum,
    rows,
    scratch,
    splat,
    total,
    wide_add,
    wide_zero,
)

_HANDOVER_TOLERANCE = 1e-3


class Paths(NamedTuple):
    """The input, output and working space of the smoother."""

    information: np.ndarray  # h and J of the factor exp(h·z − z·Jz/2) in each bin
    moments: np.ndarray  # posterior mean and covariance; the last row is the hand-over from the next lane
    filtered: np.ndarray  # the same given the past alone; the first row is the hand-over from the previous lane
    precision: np.ndarray  # of each one-step prediction
    terms: np.ndarray  # each step's share of the slopes in the AR coefficients, then of the log normaliser


_PASS = types.boolean(
    types.float64[::1], types.float32[:, ::1], types.NamedUniTuple(types.float32[:, :, ::1], 5, Paths), types.boolean
)


@inline
def row_length(d: int) -> int:
    """Vectors in a row of information or moments."""
    return d + d * (d + 1) // 2


@inline
def packed(i: int, j: int) -> int:
    """The place of an entry of a symmetric matrix in its lower triangle."""
    row = max(i, j)
    return (row * (row + 1) >> 1) + min(i, j)


@subroutine
def new_paths(d: int, n_steps: int) -> Paths:
    """Space for smoothing d trajectories."""
    shape = (n_steps + 1, row_length(d), WIDTH)
    paths = Paths(
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
        np.empty(shape, np.float32),
        np.empty((n_steps, d + 1, WIDTH), np.float32),
    )
    for entry in range(shape[1]):
        for lane in range(WIDTH):
            paths.filtered[0, entry, lane] = paths.moments[n_steps, entry, lane] = 0.0
    for k in range(d):
        for lane in range(WIDTH):
            paths.filtered[0, d + packed(k, k), lane] = paths.moments[n_steps, d + packed(k, k), lane] = 0.1
    return paths


@inline
def invert(d: int, matrix: Any, pivots: Any, column: Any) -> None:
    """Invert a packed positive definite matrix in place, and multiply its pivots into ``pivots``."""
    for k in range(d):
        pivot = matrix[packed(k, k)]
        pivots[k] *= pivot
        reciprocal = 1.0 / pivot
        for i in range(d):
            column[i] = matrix[packed(i, k)]
        for i in range(d):
            scaled = column[i] * reciprocal
            for j in range(i + 1):
                matrix[(i * (i + 1) >> 1) + j] -= scaled * column[j]
        for i in range(d):
            matrix[packed(i, k)] = column[i] * reciprocal
        matrix[packed(k, k)] = 0.0 - reciprocal
    for entry in range(d * (d + 1) // 2):
        matrix[entry] = 0.0 - matrix[entry]


@inline
def _replace(length: int, stored: Any, fresh: Any, compare: bool) -> bool:
    """Overwrite a row, and say whether it was already as good."""
    gap = splat(0.0)
    for entry in range(length):
        if compare:
            gap = maximum(gap, absolute(fresh[entry] - stored[entry]))
        stored[entry] = fresh[entry]
    return compare and not any_above(gap, _HANDOVER_TOLERANCE)


@inline
def _add_product(d: int, vector: Any, matrix: Any, strides: tuple[int, int], count: int, out: Any) -> None:
    """out[j] += Σₖ vector[k] · matrix[k, j] for j below ``count``, four sums at a time so that none waits on itself."""
    for j in range(0, count, 4):
        j1, j2, j3 = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
        s0, s1, s2, s3 = out[j], out[j1], out[j2], out[j3]
        for k in range(d):
            row = matrix + k * strides[0]
            s0, s1 = s0 + vector[k] * row[j * strides[1]], s1 + vector[k] * row[j1 * strides[1]]
            s2, s3 = s2 + vector[k] * row[j2 * strides[1]], s3 + vector[k] * row[j3 * strides[1]]
        out[j], out[j1], out[j2], out[j3] = s0, s1, s2, s3


@by_dimension(0, _PASS)
def _forward(shape: Any, slopes: np.ndarray, links: np.ndarray, paths: Paths, again: bool) -> bool:
    d = np.intp(len(shape))
    length = row_length(d)
    slope, predicted, surprise = scratch(shape), scratch(shape), scratch(shape)
    pivots, column, mean = scratch(shape), scratch(shape), scratch(shape)
    covariance = mean + d
    for step in range(paths.terms.shape[0]):
        before = rows(paths.filtered) + step * length
        linear = rows(paths.information) + step * length
        precision = rows(paths.precision) + step * length
        for i in range(d):
            slope[i] = rows(links)[step] * slopes[i]
            predicted[i] = slope[i] * before[i]
            pivots[i] = splat(1.0)
            for j in range(i + 1):
                covariance[packed(i, j)] = slope[i] * slope[j] * before[d + packed(i, j)]
            covariance[packed(i, i)] += 1.0 - slope[i] * slope[i]
        invert(d, covariance, pivots, column)
        for entry in range(length - d):
            precision[entry] = covariance[entry]
            covariance[entry] += linear[d + entry]
        invert(d, covariance, pivots, column)

        twice = splat(0.0)
        for i in range(d):
            value = linear[i]
            for j in range(d):
                value -= linear[d + packed(i, j)] * predicted[j]
            surprise[i] = value
        ratio = splat(1.0)
        for i in range(d):
            move = splat(0.0)
            for j in range(d):
                move += covariance[packed(i, j)] * surprise[j]
            mean[i] = predicted[i] + move
            twice += (linear[i] + surprise[i]) * predicted[i] + surprise[i] * move
            ratio *= pivots[i]
            if i % 4 == 3 or i == d - 1:  # a longer product could overflow
                twice -= log1p(ratio - 1.0)
                ratio = splat(1.0)
        rows(paths.terms)[step * (d + 1) + d] = 0.5 * twice
        if _replace(length, before + length, mean, again):
            return True
    return False


@by_dimension(1, _PASS)
def _backward(shape: Any, slopes: np.ndarray, links: np.ndarray, paths: Paths, again: bool) -> bool:
    d = np.intp(len(shape))
    length = row_length(d)
    slope, surprise, mean = scratch(shape), scratch(shape), scratch(shape)
    carried, gain, excess = scratch(shape), scratch(shape), scratch(shape)
    whole_precision, whole_after, covariance = scratch(shape), scratch(shape), mean + d
    for step in range(paths.terms.shape[0] - 1, -1, -1):
        filtered = rows(paths.filtered) + (step + 1) * length
        after = rows(paths.moments) + (step + 1) * length
        precision = rows(paths.precision) + (step + 1) * length
        link = rows(links)[step + 1]
        for i in range(d):
            slope[i] = link * slopes[i]
            surprise[i] = after[i] - slope[i] * filtered[i]
            for j in range(i + 1):
                whole_precision[i * d + j] = whole_precision[j * d + i] = precision[packed(i, j)]
                whole_after[i * d + j] = whole_after[j * d + i] = after[d + packed(i, j)]
        for i in range(d):
            for j in range(d):
                carried[j] = filtered[d + packed(i, j)] * slope[j]
                gain[i * d + j], excess[j] = splat(0.0), 0.0 - carried[j]
            _add_product(d, carried, whole_precision, (d, 1), d, gain + i * d)
            position = filtered[i]
            for j in range(d):
                position += gain[i * d + j] * surprise[j]
            mean[i] = position
            _add_product(d, gain + i * d, whole_after, (d, 1), d, excess)
            for j in range(i + 1):
                covariance[packed(i, j)] = filtered[d + packed(i, j)]
            _add_product(d, excess, gain, (1, d), i + 1, covariance + packed(i, 0))

            # Fisher's identity for the slope in a, the innovation's variance being 1 − a².
            a, own = slope[i], covariance[packed(i, i)]
            lagged = excess[i] + carried[i]
            innovation = after[i] - a * position
            square = innovation * innovation + after[d + packed(i, i)] + a * (a * own - 2.0 * lagged)
            product = innovation * position + lagged - a * own
            inverse = 1.0 / (1.0 - slopes[i] * slopes[i])
            rows(paths.terms)[step * (d + 1) + i] = link * inverse * (product + a * (1.0 - square * inverse))
        if _replace(length, rows(paths.moments) + step * length, mean, again):
            return True
    return False


@subroutine
def expected_information(d: int, paths: Paths) -> float:
    """The expected log of the factors in ``paths.information`` under ``paths.moments``."""
    running = wide_zero()
    for step in range(paths.terms.shape[0]):
        linear, mean = rows(paths.information) + step * row_length(d), rows(paths.moments) + step * row_length(d)
        for i in range(d):
            value = linear[i] * mean[i]
            for j in range(d):
                value -= 0.5 * linear[d + packed(i, j)] * (mean[d + packed(i, j)] + mean[i] * mean[j])
            running = wide_add(running, value)
    return total(running)


@subroutine
def log_normaliser(slopes: np.ndarray, links: np.ndarray, paths: Paths) -> float:
    """Filter, and return the log of the prior expectation of all the factors in ``paths.information``.

    Args:
        slopes: the AR coefficient of each trajectory.
        links: (step + 1, lane), 1 where a bin continues the one before and 0 where the dynamics restart.
            The last row repeats the first row of the next lane.
        paths: where the information is, and where the results go.
    """
    d, n_steps = len(slopes), paths.terms.shape[0]
    filtered, length = rows(paths.filtered), row_length(d)
    for attempt in range(WIDTH):
        if _forward(slopes, slopes, links, paths, attempt > 0):
            break
        for entry in range(length):
            filtered[entry] = from_previous_lane(filtered[n_steps * length + entry], 0.0)
    running = wide_zero()
    for step in range(n_steps):
        running = wide_add(running, rows(paths.terms)[step * (d + 1) + d])
    return total(running)


@subroutine
def smooth(slopes: np.ndarray, links: np.ndarray, paths: Paths, gradient: np.ndarray) -> float:
    """Fill ``paths.moments``. Return the log normaliser, and put its slope in each AR coefficient in ``gradient``."""
    value = log_normaliser(slopes, links, paths)
    d, n_steps = len(slopes), paths.terms.shape[0]
    moments, precision, length = rows(paths.moments), rows(paths.precision), row_length(d)
    for entry in range(length - d):
        precision[n_steps * length + entry] = from_next_lane(precision[entry], 0.0)
    for attempt in range(WIDTH):
        if _backward(slopes, slopes, links, paths, attempt > 0):
            break
        for entry in range(length):
            moments[n_steps * length + entry] = from_next_lane(moments[entry], 0.0)
    for k in range(d):
        running = splat(0.0)
        for step in range(n_steps):
            running += rows(paths.terms)[step * (d + 1) + k]
        gradient[k] = total(running)
    return value

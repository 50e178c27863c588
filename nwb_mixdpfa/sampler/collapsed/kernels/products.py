"""The passes of ``sites`` for all of a cluster's members at once, as matrix products blocked to stay in registers.

A block that overhangs an edge repeats the last row or column, which is then written twice with one value.
"""

from typing import Any

import numpy as np
from numba import types

from ...jit import subroutine
from .addresses import by_address
from .lanes import WIDTH, rows, scratch, splat, total
from .sites import MATRIX, ROWS, SITES
from .smoother import packed, row_length

_HEIGHT, _BREADTH = 4, 3  # twelve sums and their operands fill sixteen registers
_BLOCK = (0, 0, 0)  # asks ``scratch`` for sixteen vectors
_TILE = 64  # steps whose products stay in the cache


@subroutine
def _multiply(
    matrix: np.ndarray, source: Any, reading: tuple[int, int], target: Any, writing: tuple[int, int], n_steps: int
) -> None:
    """target[i, step] += Σⱼ matrix[i, j] · source[j, step], given the strides of each."""
    sums, last = scratch(_BLOCK), len(matrix) - 1
    for step in range(0, n_steps, _BREADTH):
        for i in range(0, len(matrix), _HEIGHT):
            for a in range(_HEIGHT):
                for b in range(_BREADTH):
                    sums[a * _BREADTH + b] = target[
                        min(i + a, last) * writing[0] + min(step + b, n_steps - 1) * writing[1]
                    ]
            for j in range(matrix.shape[1]):
                for a in range(_HEIGHT):
                    factor = splat(matrix[np.uintp(min(i + a, last)), np.uintp(j)])
                    for b in range(_BREADTH):
                        sums[a * _BREADTH + b] += (
                            factor * source[j * reading[0] + min(step + b, n_steps - 1) * reading[1]]
                        )
            for a in range(_HEIGHT):
                for b in range(_BREADTH):
                    target[min(i + a, last) * writing[0] + min(step + b, n_steps - 1) * writing[1]] = sums[
                        a * _BREADTH + b
                    ]


@subroutine
def _correlate(left: Any, strides: tuple[int, int], right: Any, length: int, n_steps: int, out: np.ndarray) -> None:
    """out[i, j] += Σ left[i, step] · right[step, j] over steps and lanes. Rows of ``right`` are ``length`` apart."""
    sums, (n, m) = scratch(_BLOCK), out.shape
    for i in range(0, n, _HEIGHT):
        for j in range(0, m, _BREADTH):
            for entry in range(_HEIGHT * _BREADTH):
                sums[entry] = splat(0.0)
            for step in range(n_steps):
                for a in range(_HEIGHT):
                    factor = left[min(i + a, n - 1) * strides[0] + step * strides[1]]
                    for b in range(_BREADTH):
                        sums[a * _BREADTH + b] += factor * right[step * length + min(j + b, m - 1)]
            for a in range(_HEIGHT):
                for b in range(_BREADTH):
                    if i + a < n and j + b < m:
                        out[i + a, j + b] += total(sums[a * _BREADTH + b])


@subroutine
def _loadings(weights: np.ndarray) -> np.ndarray:
    loadings = np.empty((len(weights), weights.shape[1] - 1), np.float32)
    for i in range(len(weights)):
        for k in range(loadings.shape[1]):
            loadings[i, k] = weights[i, 1 + k]
    return loadings


@subroutine
def project_means(weights: np.ndarray, moments: Any, out: Any, spacing: int, n_steps: int) -> None:
    """Write the mean of η, for each unit and step, to every ``spacing``-th vector of ``out``."""
    for i in range(len(weights)):
        for step in range(n_steps):
            out[(i * n_steps + step) * spacing] = splat(weights[i, 0])
    length = row_length(weights.shape[1] - 1)
    _multiply(_loadings(weights), moments, (1, length), out, (n_steps * spacing, spacing), n_steps)


@by_address(2, types.void(MATRIX, ROWS, SITES))
def project_all(weights: np.ndarray, moments: np.ndarray, out: np.ndarray) -> None:
    """``project`` for each row of ``weights``."""
    n, d, n_steps = len(weights), weights.shape[1] - 1, out.shape[1]
    project_means(weights, rows(moments), rows(out), np.intp(2), n_steps)
    pairs = np.empty((n, row_length(d) - d), np.float32)
    for i in range(n):
        for k in range(d):
            for m in range(k + 1):
                pairs[i, packed(k, m)] = (1 + (m < k)) * weights[i, 1 + k] * weights[i, 1 + m]
        for step in range(n_steps):
            rows(out)[2 * (i * n_steps + step) + 1] = splat(0.0)
    _multiply(pairs, rows(moments) + d, (1, row_length(d)), rows(out) + 1, (2 * n_steps, 2), n_steps)


@by_address(3, types.void(MATRIX, SITES, ROWS))
def add_all(weights: np.ndarray, sites: np.ndarray, information: np.ndarray) -> None:
    """``add_sites`` for each row of ``weights``."""
    n, d, n_steps = len(weights), weights.shape[1] - 1, sites.shape[1]
    linear, quadratic = np.empty((d, n), np.float32), np.empty((row_length(d), n), np.float32)
    for i in range(n):
        for k in range(d):
            linear[k, i], quadratic[k, i] = weights[i, 1 + k], -weights[i, 0] * weights[i, 1 + k]
            for m in range(k + 1):
                quadratic[d + packed(k, m), i] = weights[i, 1 + k] * weights[i, 1 + m]
    _multiply(linear, rows(sites), (2 * n_steps, 2), rows(information), (1, row_length(d)), n_steps)
    _multiply(quadratic, rows(sites) + 1, (2 * n_steps, 2), rows(information), (1, row_length(d)), n_steps)


@subroutine
def _regress_tile(
    weights: np.ndarray,
    sites: Any,
    stride: int,
    moments: Any,
    n_steps: int,
    residuals: np.ndarray,
    features: np.ndarray,
    slope: np.ndarray,
    sums: np.ndarray,
) -> None:
    n, d, length = len(weights), weights.shape[1] - 1, features.shape[1]
    covariance = row_length(d) + 1  # where it follows the products of 1 and the means
    for step in range(n_steps):
        row, out = moments + step * row_length(d), rows(features) + step * length
        out[0] = splat(1.0)
        for k in range(d):
            out[1 + k] = row[k]
            for m in range(k + 1):
                out[1 + d + packed(k, m)], out[covariance + packed(k, m)] = row[k] * row[m], row[d + packed(k, m)]
    project_means(weights, moments, rows(residuals), np.intp(1), n_steps)
    for i in range(n):
        own, residual = sites + i * stride, rows(residuals) + i * n_steps
        for step in range(n_steps):
            residual[step] = own[2 * step] - own[2 * step + 1] * residual[step]
    _correlate(rows(residuals), (n_steps, 1), rows(features), length, n_steps, slope)
    _correlate(sites + 1, (stride, 2), rows(features), length, n_steps, sums)


@by_address(4, types.void(MATRIX, SITES, ROWS, MATRIX, types.float64[:, :, ::1]))
def regress_all(
    weights: np.ndarray, sites: np.ndarray, moments: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> None:
    """``regress`` for each row of ``weights``."""
    n, d, n_steps = len(weights), weights.shape[1] - 1, sites.shape[1]
    length = 2 * row_length(d) - d + 1
    residuals, features = np.empty((n, _TILE, WIDTH), np.float32), np.empty((_TILE, length, WIDTH), np.float32)
    first, sums = np.zeros((n, d + 1)), np.zeros((n, length))
    for start in range(0, n_steps, _TILE):
        own_sites, own_moments = rows(sites) + 2 * start, rows(moments) + start * row_length(d)
        steps = min(_TILE, n_steps - start)
        _regress_tile(weights, own_sites, 2 * n_steps, own_moments, steps, residuals, features, first, sums)
    for i in range(n):
        for k in range(d + 1):
            slope[i, k] = first[i, k]
            curvature[i, k, 0] = curvature[i, 0, k] = sums[i, k]
        for k in range(d):
            for m in range(d):
                curvature[i, 1 + k, 1 + m] = sums[i, 1 + d + packed(k, m)]
                slope[i, 1 + k] -= sums[i, 1 + row_length(d) + packed(k, m)] * weights[i, 1 + m]

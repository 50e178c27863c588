"""Forward filtering and backward sampling in information form, for states whose dynamics are diagonal."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...jit import kernel

_LARGEST_UNROLLED = 5


class PathGaussian(NamedTuple):
    """A Gaussian over paths with log density −½ x′Jx + h′x, where J is block tridiagonal in time."""

    precision: np.ndarray  # (dimension, dimension, time) the diagonal blocks of J; only the lower triangle is read
    coupling: np.ndarray  # (dimension, time) minus the entry of J between a bin and the one before; 0 in bin 0
    linear: np.ndarray  # (dimension, time) h


def sample_path(gaussian: PathGaussian, noise: np.ndarray) -> np.ndarray:
    """Turn (dimension, time) standard normal noise into a draw. Zero noise gives the mean."""
    size = len(noise)
    # A tuple's length is part of its type, so each small size is compiled, and cached, with its loops unrolled.
    axes = (0,) * size if size <= _LARGEST_UNROLLED else np.empty(size)
    return _sample_path(axes, *gaussian, noise)


@kernel
def _sample_path(
    axes: Any, precision: np.ndarray, coupling: np.ndarray, linear: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    size, n_bins = len(axes), noise.shape[1]
    path = np.empty((size, n_bins))
    # Flat arrays let every index be a constant once the size is one.
    square = size * size
    covariances = np.empty(n_bins * square)  # of each state given the past and the next state
    work = np.zeros(2 * square + 2 * size)
    mean_at, pull_at = 2 * square, 2 * square + size

    for t in range(n_bins):
        for i in range(size):
            work[pull_at + i] = linear[i, t] + coupling[i, t] * work[mean_at + i]
            for j in range(size):
                if j <= i:
                    work[i * size + j] = (
                        precision[i, j, t] - coupling[i, t] * coupling[j, t] * work[square + i * size + j]
                    )
        for i in range(size):
            work[mean_at + i] = noise[i, t]
        # Invert by bordering, one row at a time. Each row's regression on the earlier ones also colours the noise.
        for i in range(size):
            path[i, t] = 0.0
            remainder = work[i * size + i]
            for j in range(i):
                slope = 0.0
                for k in range(i):
                    slope += work[square + j * size + k] * work[i * size + k]
                work[square + i * size + j] = slope
                remainder -= slope * work[i * size + j]
            variance = 1 / remainder
            shock = math.sqrt(variance) * work[mean_at + i]
            path[i, t] = shock
            for j in range(i):
                slope = work[square + i * size + j]
                path[j, t] -= slope * shock
                for k in range(i):
                    work[square + j * size + k] += slope * variance * work[square + i * size + k]
            for j in range(i):
                work[square + i * size + j] *= -variance
                work[square + j * size + i] = work[square + i * size + j]
            work[square + i * size + i] = variance
        for i in range(size):
            mean = 0.0
            for j in range(size):
                mean += work[square + i * size + j] * work[pull_at + j]
                covariances[np.uint64(t * square + i * size + j)] = work[square + i * size + j]
            work[mean_at + i] = mean
            path[i, t] += mean

    for back in range(1, n_bins):
        later = np.uint64(n_bins - back)
        now = np.uint64(n_bins - back - 1)
        for i in range(size):
            work[i] = coupling[i, later] * path[i, later]
        for i in range(size):
            total = path[i, now]
            for j in range(size):
                total += covariances[np.uint64((n_bins - back - 1) * square + i * size + j)] * work[j]
            path[i, now] = total
    return path

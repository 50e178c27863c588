"""Small positive definite systems, where a call into LAPACK would cost more than the arithmetic."""

import math

import numpy as np

from ...jit import subroutine


@subroutine
def factorise(matrix: np.ndarray) -> float:
    """Overwrite the lower triangle with its Cholesky factor, and return the log determinant.

    A pivot that rounding has emptied is raised to a small share of its diagonal entry.
    """
    log_determinant, product = 0.0, 1.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value / matrix[j, j]
            else:
                value = max(value, 1e-7 * matrix[i, i], 1e-30)
                matrix[i, i] = math.sqrt(value)
                product *= value
        if i % 8 == 7:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return log_determinant + math.log(product)


@subroutine
def solve(factor: np.ndarray, vector: np.ndarray) -> float:
    """Overwrite b with A⁻¹b, given A's Cholesky factor, and return b·A⁻¹b."""
    size, square = len(vector), 0.0
    for i in range(size):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value / factor[i, i]
        square += vector[i] * vector[i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]
    return square


@subroutine
def inverse_diagonal(factor: np.ndarray, index: int, work: np.ndarray) -> float:
    """One diagonal entry of A⁻¹, given A's Cholesky factor."""
    square = 0.0
    for i in range(index, len(factor)):
        value = 1.0 if i == index else 0.0
        for k in range(index, i):
            value -= factor[i, k] * work[k]
        work[i] = value / factor[i, i]
        square += work[i] * work[i]
    return square

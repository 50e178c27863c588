"""P-values corrected for the number of tests."""

import numpy as np


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values corrected for their number, by Holm's method."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return corrected.clip(max=1.0)


def family_wise(statistics: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds and p-values by the largest standardised statistic (Westfall and Young 1993).

    ``statistics`` is (test, surrogate), and its first column is what was observed.
    """
    mean, spread = statistics.mean(axis=1, keepdims=True), statistics.std(axis=1, keepdims=True).clip(min=1e-6)
    scores = (statistics - mean) / spread
    return (mean + spread * np.quantile(scores.max(axis=0), 1 - level))[:, 0], tail_of_largest(scores)


def tail_of_largest(scores: np.ndarray) -> np.ndarray:
    """For each row of (test, surrogate) scores, how often the largest of any test reaches its first."""
    return np.mean(scores.max(axis=0, initial=-np.inf) >= scores[:, :1] - 1e-9, axis=1)

"""Bins in which most units fire at once, as under a knock or a lick.

A true burst of the whole network looks the same. So such bins are only kept from joining units, and stay in all else
unless the user masks them.
"""

import numpy as np

from .tuning import ARTEFACT_BREADTH, ARTEFACT_DEVIATIONS, ARTEFACT_SHARE


def artefact_bins(counts: np.ndarray, most: float = ARTEFACT_SHARE) -> np.ndarray:
    """Mark the bins of (unit, time) counts in which most units are active, and far more than usual.

    Where they are more than the share ``most`` of the bins, the largest are marked.
    """
    total, raised, seen = np.zeros((3, counts.shape[1]))
    for own in counts:
        known = np.isfinite(own)
        if known.any() and (mean := own[known].mean()) > 0:
            total[known] += (own[known] - mean) / np.sqrt(mean)
            raised += own > mean
            seen += known
    marked, bins = np.zeros(len(seen), bool), np.flatnonzero(seen)
    if len(bins):
        size, share = total[bins] / np.sqrt(seen[bins]), raised[bins] / seen[bins]
        size -= np.median(size)
        deviation = max(1.4826 * np.median(np.abs(size)), 1.0)  # Poisson noise alone gives 1
        odd = (size > ARTEFACT_DEVIATIONS * deviation) & (
            share >= ARTEFACT_BREADTH + (1 - ARTEFACT_BREADTH) * np.median(share)
        )
        marked[bins[odd][np.argsort(-size[odd], kind="stable")[: int(np.ceil(most * len(bins)))]]] = True
    return marked

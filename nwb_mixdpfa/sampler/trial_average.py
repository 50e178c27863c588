"""Each unit's mean response over trials, as a term of its log rate."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core.timeline import Timeline

_NEIGHBOUR_BINS = 2.0  # how far the mean response is smoothed, to stand in where a bin has few spikes
_NEIGHBOUR_SPIKES = 2.0  # and how many spikes that smoothed mean counts for


def mean_log_response(counts: np.ndarray, timeline: Timeline) -> np.ndarray:
    """(unit, time) the log of each unit's mean count at the same place in all trials, centred."""
    place = timeline.place
    spikes = np.array([np.bincount(place, np.nan_to_num(own)) for own in counts])
    seen = np.array([np.bincount(place, ~np.isnan(own)) for own in counts])
    mean = (spikes.sum(axis=1, keepdims=True) + 0.5) / (seen.sum(axis=1, keepdims=True) + 0.5)
    near_spikes, near_seen = gaussian_filter1d(np.array([spikes, seen]), _NEIGHBOUR_BINS)
    smoothed = (near_spikes + 0.5) / (near_seen + 0.5 / mean)
    log_rates = np.log((spikes + _NEIGHBOUR_SPIKES) / (seen + _NEIGHBOUR_SPIKES / smoothed))[:, place]
    return (log_rates - log_rates.mean(axis=1, keepdims=True)).astype(np.float32)

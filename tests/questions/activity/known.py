"""Counts whose populations, tuning and links are known, and fits of them with the true labels held."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import nwb_mixdpfa as mx

BIN = 0.1


def ar1(rng, *shape, timescale=5.0):
    """Stationary, of unit variance, along the last axis."""
    a = np.exp(-1 / timescale)
    return lfilter([np.sqrt(1 - a * a)], [1, -a], rng.normal(size=(*shape[:-1], shape[-1] + 200)))[..., 200:]


def spikes(rng, log_rates, trial_length=None):
    n_units, n_bins = log_rates.shape
    bins = np.arange(n_bins)
    segment = bins // (trial_length or n_bins)
    coords = {"unit": 100 + np.arange(n_units), "time": (bins + 0.5) * BIN + segment, "segment": ("time", segment)}
    return xr.DataArray(rng.poisson(np.exp(log_rates)).astype(float), coords, ("unit", "time"), attrs={"bin_size": BIN})


def log_rates(paths, labels, loadings):
    """From (population, 2, time) baselines and factors."""
    return paths[labels, 0] + loadings[:, None] * paths[labels, 1]


def held_fit(counts, labels, **options):
    return mx.fit(counts, labels=labels, chains=1, warmup=1, draws=2, progress=False, cores=1, **options)

"""Between (unit, time) arrays and the folded layout of the kernels."""

import numpy as np
from scipy.special import digamma, gammaln

from ..interface import Observations
from .kernels.lanes import WIDTH
from .kernels.sites import LOG_DISPERSION_GRID, Folded


def fold(series: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """From (..., time) to (..., step, lane), padded at the end."""
    n_steps = -(-series.shape[-1] // WIDTH)
    padded = np.full((*series.shape[:-1], WIDTH * n_steps), fill, np.float32)
    padded[..., : series.shape[-1]] = series
    return np.ascontiguousarray(padded.reshape(*series.shape[:-1], WIDTH, n_steps).swapaxes(-1, -2))


def unfold(folded: np.ndarray, n_bins: int) -> np.ndarray:
    """From (..., step, lane) to (..., time)."""
    return folded.swapaxes(-1, -2).reshape(*folded.shape[:-2], -1)[..., :n_bins]


def fold_observations(observations: Observations, overdispersed: bool) -> Folded:
    """The recording without a background, and with a first guess for each unit's own sites."""
    n_units, n_bins = observations.counts.shape
    counts = fold(np.nan_to_num(observations.counts, nan=-1.0), fill=-1.0)
    links = fold(~observations.restarts)
    segment_length = n_bins / observations.restarts.sum()

    sites = np.zeros((n_units, counts.shape[1], 2, WIDTH), np.float32)
    for unit, own in enumerate(counts):
        seen = own >= 0
        mean = (own[seen].sum() + 0.5) / (seen.sum() + 0.5)
        rate = mean + (own - mean) * seen * (mean / (mean + 2.0))
        curvature = seen * rate / (1.0 + 0.3 * overdispersed * rate)
        sites[unit, :, 0], sites[unit, :, 1] = curvature * (np.log(rate) + (own - rate) / rate), curvature

    return Folded(
        counts=counts,
        links=np.vstack([links, np.append(links[0, 1:], 0.0)]).astype(np.float32),
        background=np.zeros_like(counts),
        ceiling=np.log(np.maximum(counts.max(axis=(1, 2)), 0.0).astype(float) + 1.0) + 1.5,
        count_terms=np.array([_count_terms(own) for own in counts]),
        own_sites=sites,
        frequencies=_frequencies(n_bins, segment_length),
        overdispersed=overdispersed,
        n_bins=float(n_bins),
        segment_length=float(segment_length),
    )


def with_background(data: Folded, background: np.ndarray) -> Folded:
    """The recording with these (unit, time) log rates in place of the background that it has."""
    folded, own_sites = fold(background), data.own_sites.copy()
    own_sites[:, :, 0] -= own_sites[:, :, 1] * (folded - data.background)
    return data._replace(background=folded, own_sites=own_sites)


def _count_terms(counts: np.ndarray) -> np.ndarray:
    """Σ log[Γ(y + 1/φ) φʸ / (Γ(1/φ) y!)] and its slope in log φ, on the grid."""
    start, spacing, points = LOG_DISPERSION_GRID
    size = np.exp(-(start + spacing * np.arange(points)))[:, None]
    values, times = np.unique(counts[counts > 0].astype(float), return_counts=True)
    terms = gammaln(values + size) - gammaln(size) - values * np.log(size) - gammaln(values + 1)
    slopes = values - size * (digamma(values + size) - digamma(size))
    return np.stack([(terms * times).sum(axis=1), (slopes * times).sum(axis=1)], axis=1)


def _frequencies(n_bins: int, segment_length: float) -> np.ndarray:
    """Zero, which stands for each segment's mean, then nodes evenly spaced in log frequency."""
    edges = np.geomspace(0.5 * np.pi / segment_length, np.pi, WIDTH)
    nodes = np.sqrt(edges[:-1] * edges[1:])
    shares = np.append(1.0, nodes / nodes.sum() * (segment_length - 1.0)) / segment_length
    return np.array([1.0 - np.cos(np.append(0.0, nodes)), shares * n_bins], np.float32)

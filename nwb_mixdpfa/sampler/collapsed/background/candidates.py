"""First guesses at shared signals, from the covariance between clusters. Within one, it is the population's own."""

import numpy as np
from scipy.fft import dct, idct
from scipy.sparse import csr_matrix

from ....core.nulls import shift
from ....core.timeline import Timeline
from ...cores import in_parallel
from .linearised import Linearised
from .spectrum import Spectrum

_ITERATIONS = 25
_RANK = 3  # the weaker components keep the strongest from being a blend
_SPACINGS = (0.618034, 0.414214, 0.302776)  # shares of the recording whose multiples spread evenly over it
_TURN = 0.732051  # the same of a trial, so that clusters which land on one trial still lie apart


def smoothed_activity(around: Linearised, spectrum: Spectrum) -> np.ndarray:
    """(unit, time) each unit's log rate beyond the background, smoothed and scaled to unit length."""
    scale = np.sqrt(around.mean_curvature).astype(np.float32)[:, None]
    fitted = dct(around.own_log_rates() * scale, norm="ortho")
    activity = fitted + dct(around.slope / scale, norm="ortho")
    activity[:, 0] = 0.0
    # Each band counts by the share of it that the fits take for signal.
    share = spectrum.power(fitted).sum(axis=0) / (spectrum.power(activity).sum(axis=0) + 1e-9)
    activity *= np.sqrt(share.clip(max=1.0))[spectrum.band]
    return idct(activity / (np.linalg.norm(activity, axis=1, keepdims=True) + 1e-9), norm="ortho")


def between_clusters(activity: np.ndarray, clusters: list[np.ndarray], rank: int) -> np.ndarray:
    """The (unit, component) loadings, strongest first, that best fit the correlations between clusters."""
    sizes = [len(members) for members in clusters]
    order = np.concatenate(clusters)
    starts, cluster = np.cumsum(sizes) - sizes, np.empty(len(order), int)
    cluster[order] = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.concatenate([np.repeat(members, len(members)) for members in clusters])
    columns = np.concatenate([np.tile(members, len(members)) for members in clusters])
    values = np.concatenate([(activity[members] @ activity[members].T).ravel() for members in clusters])
    within = csr_matrix((values, (rows, columns)), shape=(len(order), len(order)))

    gram = activity @ activity.T if len(activity) < activity.shape[1] else None  # cheaper than two products each time

    def correlate(vectors: np.ndarray) -> np.ndarray:
        """Times the correlation matrix, with the present low rank in place of each cluster's own block."""
        overlap = np.add.reduceat(loadings[order, :, None] * vectors[order, None, :], starts)[cluster]
        single = vectors.astype(np.float32)
        whole = activity @ (activity.T @ single) if gram is None else gram @ single
        return whole - within @ vectors + np.einsum("ik,ikm->im", loadings, overlap)

    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((len(order), rank)))[0]
    loadings = np.zeros_like(basis)
    for _ in range(_ITERATIONS):
        span = np.linalg.qr(np.hstack([basis, correlate(basis)]))[0]
        strengths, directions = np.linalg.eigh(span.T @ correlate(span))
        basis = span @ directions[:, ::-1][:, :rank]
        loadings = basis * np.sqrt(strengths[::-1][:rank].clip(min=0.0))
    return loadings


def strongest_between(activity: np.ndarray, clusters: list[np.ndarray]) -> np.ndarray:
    """The time course that different clusters share most, with unit variance."""
    loadings = between_clusters(activity, clusters, min(_RANK, len(activity) // 2))
    path = np.linalg.lstsq(loadings, activity, rcond=1e-3)[0][0]
    return path / (path.std() + 1e-12)


def times_chance(activity: np.ndarray, clusters: list[np.ndarray], timeline: Timeline) -> float:
    """The correlation between clusters that one time course explains, over that when each has a lag of its own."""

    def strength(spacing: float) -> float:
        moved = activity.copy()
        for number, members in enumerate(clusters if spacing else ()):
            moved[members] = activity[members][:, shift(timeline, number * spacing % 1.0, number * _TURN % 1.0)]
        loadings = between_clusters(moved, clusters, min(_RANK, len(activity) // 2))[:, 0]
        squares = np.array([loadings[members] @ loadings[members] for members in clusters])
        return float(np.sqrt(max(squares.sum() ** 2 - squares @ squares, 0.0)))

    real, *chance = in_parallel(strength, (0.0, *_SPACINGS))
    return real / (float(np.mean(chance)) + 1e-12)

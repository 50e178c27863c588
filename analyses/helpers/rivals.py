"""Simpler ways to cluster units. Each takes counts, the true number of clusters and a seed, and gives labels."""

from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import diags
from scipy.stats import zscore
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.decomposition import FastICA
from sklearn.preprocessing import normalize

Traces = Callable[[np.ndarray], np.ndarray]


def smoothed(counts: np.ndarray, width: float = 5.0) -> np.ndarray:
    """Square-root counts, smoothed by a Gaussian whose standard deviation is ``width`` bins, and standardised."""
    return np.nan_to_num(zscore(gaussian_filter1d(np.sqrt(np.asarray(counts, float)), width), axis=1))


def band_passed(counts: np.ndarray) -> np.ndarray:
    """Lightly smoothed and without drift, which suits quick assemblies."""
    roots = np.sqrt(np.asarray(counts, float))
    return np.nan_to_num(zscore(gaussian_filter1d(roots, 1.0) - gaussian_filter1d(roots, 100.0), axis=1))


def k_means(counts: np.ndarray, k: int, seed: int, traces: Traces = smoothed) -> np.ndarray:
    return KMeans(k, n_init=20, random_state=seed).fit_predict(traces(counts))


def ward(counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    return fcluster(linkage(smoothed(counts), "ward"), k, "maxclust")


def spectral(counts: np.ndarray, k: int, seed: int, traces: Traces = smoothed) -> np.ndarray:
    """The affinity is the squared correlation, since units of one population can load with opposite signs."""
    affinity = np.corrcoef(traces(counts)) ** 2
    return SpectralClustering(k, affinity="precomputed", random_state=seed).fit_predict(affinity)


def average_linkage(counts: np.ndarray, k: int | None = None, seed: int = 0, width: float = 5.0) -> np.ndarray:
    """Cut at a correlation distance of 0.45. It makes no use of k."""
    return fcluster(linkage(smoothed(counts, width), "average", metric="correlation"), 0.45, "distance")


def ica(counts: np.ndarray, k: int, seed: int, traces: Traces = smoothed) -> np.ndarray:
    """Assemblies as Lopes-dos-Santos and colleagues (2013) find them, in unsmoothed counts and without k.

    A unit goes to the pattern in which it weighs most, if that is twice the typical weight, and is otherwise alone.
    """
    scores = np.nan_to_num(zscore(np.asarray(counts, float), axis=1))
    n, n_bins = scores.shape
    number = max(int(np.sum(np.linalg.svd(scores, compute_uv=False) > np.sqrt(n_bins) + np.sqrt(n))), 1)
    patterns = np.abs(normalize(FastICA(number, random_state=seed).fit(scores.T).components_))
    return np.where(patterns.max(axis=0) > 2 / np.sqrt(n), patterns.argmax(axis=0), number + np.arange(n))


def rastermap(counts: np.ndarray, k: int, seed: int, traces: Traces = smoothed, nodes: int | None = None) -> np.ndarray:
    """Rastermap gives an order. Ward's rule, joining only neighbours in that order, cuts it into k stretches."""
    from rastermap import Rastermap

    rows = traces(counts).astype(np.float32)
    n = len(rows)
    if nodes is None and n > 100:  # ordering 150 single units takes it over ten minutes
        nodes = min(n // 2, 100)
    model = Rastermap(n_clusters=nodes, n_PCs=min(200, n - 1), random_state=seed, verbose=False)
    order = model.fit(rows).isort
    neighbours = diags([1.0, 1.0], [-1, 1], shape=(n, n))
    return AgglomerativeClustering(k, connectivity=neighbours).fit_predict(rows[order])[np.argsort(order)]


RIVALS = {
    "k-means": k_means,
    "ward": ward,
    "spectral": spectral,
    "average-linkage": average_linkage,
    "rastermap": rastermap,
}

"""Simpler ways to cluster units. Each takes counts, the true number of clusters and a seed, and gives labels."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import diags
from scipy.stats import zscore
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralClustering


def smoothed(counts: np.ndarray, width: float = 5.0) -> np.ndarray:
    """Square-root counts, smoothed by a Gaussian whose standard deviation is ``width`` bins, and standardised."""
    return np.nan_to_num(zscore(gaussian_filter1d(np.sqrt(np.asarray(counts, float)), width), axis=1))


def k_means(counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    return KMeans(k, n_init=20, random_state=seed).fit_predict(smoothed(counts))


def ward(counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    return fcluster(linkage(smoothed(counts), "ward"), k, "maxclust")


def spectral(counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    """The affinity is the squared correlation, since units of one population can load with opposite signs."""
    affinity = np.corrcoef(smoothed(counts)) ** 2
    return SpectralClustering(k, affinity="precomputed", random_state=seed).fit_predict(affinity)


def average_linkage(counts: np.ndarray, k: int | None = None, seed: int = 0, width: float = 5.0) -> np.ndarray:
    """Cut at a correlation distance of 0.45. It makes no use of k."""
    return fcluster(linkage(smoothed(counts, width), "average", metric="correlation"), 0.45, "distance")


def rastermap(counts: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Rastermap gives an order. Ward's rule, joining only neighbours in that order, cuts it into k stretches."""
    from rastermap import Rastermap

    traces = smoothed(counts).astype(np.float32)
    n = len(traces)
    nodes = min(n // 2, 100) if n > 100 else None  # ordering 150 single units takes it over ten minutes
    model = Rastermap(n_clusters=nodes, n_PCs=min(200, n - 1), random_state=seed, verbose=False)
    order = model.fit(traces).isort
    neighbours = diags([1.0, 1.0], [-1, 1], shape=(n, n))
    return AgglomerativeClustering(k, connectivity=neighbours).fit_predict(traces[order])[np.argsort(order)]


RIVALS = {
    "k-means": k_means,
    "ward": ward,
    "spectral": spectral,
    "average-linkage": average_linkage,
    "rastermap": rastermap,
}

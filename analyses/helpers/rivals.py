"""Simpler ways to cluster units. Each takes prepared traces, a number of clusters and a seed, and gives labels."""

from collections.abc import Iterable, Iterator
from itertools import groupby, product

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import diags
from scipy.stats import zscore
from sklearn.cluster import AgglomerativeClustering, SpectralClustering
from sklearn.decomposition import FastICA
from sklearn.preprocessing import normalize

DRIFT_BINS = 100.0


def prepared(counts: np.ndarray, ways: Iterable[tuple[float, bool, int]]) -> Iterator[np.ndarray]:
    """Standardised square-root counts, in each of several ways.

    A way is the width of the smoothing in bins, whether drift is taken out, and how many of the strongest components.
    """
    roots = np.sqrt(np.asarray(counts, float))
    slow = gaussian_filter1d(roots, DRIFT_BINS)
    for (width, drift), alike in groupby(ways, lambda way: way[:2]):
        traces = _standard((gaussian_filter1d(roots, width) if width else roots) - (slow if drift else 0))
        components = np.linalg.eigh(traces @ traces.T)[1][:, ::-1]
        for *_, shared in alike:
            yield _standard(traces - components[:, :shared] @ (components[:, :shared].T @ traces))


def _standard(traces: np.ndarray) -> np.ndarray:
    return np.nan_to_num(zscore(traces, axis=1))


def ward(traces: np.ndarray, k: int, seed: int) -> np.ndarray:
    return fcluster(linkage(traces, "ward"), k, "maxclust")


def spectral(traces: np.ndarray, k: int, seed: int) -> np.ndarray:
    """The affinity is the squared correlation, since units of one population can load with opposite signs."""
    affinity = (traces @ traces.T / traces.shape[1]) ** 2
    return SpectralClustering(k, affinity="precomputed", random_state=seed).fit_predict(affinity)


def ica(traces: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Assemblies as Lopes-dos-Santos and colleagues (2013) find them, without k.

    A unit goes to the pattern in which it weighs most, if that is twice the typical weight, and is otherwise alone.
    """
    n, n_bins = traces.shape
    number = max(int(np.sum(np.linalg.svd(traces, compute_uv=False) > np.sqrt(n_bins) + np.sqrt(n))), 1)
    patterns = np.abs(normalize(FastICA(number, random_state=seed).fit(traces.T).components_))
    return np.where(patterns.max(axis=0) > 2 / np.sqrt(n), patterns.argmax(axis=0), number + np.arange(n))


def rastermap(traces: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Rastermap gives an order. Ward's rule, joining only neighbours in that order, cuts it into k stretches."""
    from rastermap import Rastermap

    rows, n = traces.astype(np.float32), len(traces)
    nodes = min(n // 2, max(50, 2 * k))  # its time grows steeply with their number
    order = Rastermap(n_clusters=nodes, n_PCs=min(200, n - 1), random_state=seed, verbose=False).fit(rows).isort
    neighbours = diags([1.0, 1.0], [-1, 1], shape=(n, n))
    return AgglomerativeClustering(k, connectivity=neighbours).fit_predict(rows[order])[np.argsort(order)]


RIVALS = {"Ward": ward, "Spectral": spectral, "ICA": ica, "Rastermap": rastermap}
_SHARED = (0, 1, 3, 6)
_SMOOTHED = [(5.0, False, 0), *product((1.0, 2.5, 5.0), [True], _SHARED)]
# The ways in which each rival's counts are prepared. ICA's bound holds only without smoothing, and Rastermap is slow.
PREPARATIONS = {
    "Ward": _SMOOTHED,
    "Spectral": _SMOOTHED,
    "ICA": [(0.0, False, 0), *product([0.0], [True], _SHARED[:3])],
    "Rastermap": [(5.0, False, 0), (1.0, True, 0), (2.0, True, 3)],
}

"""From sampled partitions to one reported partition and the doubt around it, on plain arrays."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import linkage
from scipy.linalg import eigh
from scipy.sparse import csr_matrix
from scipy.spatial.distance import squareform

from ..core.tuning import LEAST_TOGETHER

_EXHAUSTIVE_UNITS = 8  # 4,140 partitions: trying them all is quicker than searching
_DRAWS_TRIED = 32  # scored as starts for the climb; each costs a pass over the similarity matrix
_SEARCH_BUDGET = 400  # units × draws from which to climb; more starts escape more local optima, and take longer
_ROUNDING = 1e-9  # a smaller difference is rounding, and must not decide a tie


def by_size(labels: ArrayLike) -> np.ndarray:
    """Number the clusters from 0, the largest first. Ties go by first unit, so equal partitions get equal labels."""
    _, first, codes, sizes = np.unique(np.asarray(labels), return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[codes].astype(np.int64)


def set_apart(labels: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Give each of the masked units a cluster of its own."""
    return by_size(np.where(units, -1 - np.arange(len(labels)), by_size(labels)))


def pairs_together(labels: ArrayLike) -> float:
    """The share of all pairs of units that are in one cluster."""
    codes = by_size(labels)
    return _pairs(np.bincount(codes)) / max(_pairs(len(codes)), 1)


def adjusted_rand_index(first: ArrayLike, second: ArrayLike) -> float:
    """Agreement between two partitions (Hubert and Arabie 1985): 1 when they are equal, 0 on average by chance."""
    a, b = (np.unique(np.asarray(labels), return_inverse=True)[1] for labels in (first, second))
    if len(a) != len(b):
        raise ValueError(f"The partitions have {len(a)} and {len(b)} units.")
    both = _pairs(np.unique(a * len(a) + b, return_counts=True)[1])
    return float(_adjust(both, _pairs(np.bincount(a)), _pairs(np.bincount(b)), _pairs(len(a))))


def best_match(members: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """The Jaccard overlap of some units with the population of a partition that is most like them, and its mask."""
    sizes = np.bincount(labels)
    common = np.bincount(labels[members], minlength=len(sizes))
    overlaps = (common > 1) * common / (members.sum() + sizes - common)  # one unit in common is no match
    return float(overlaps.max()), (labels == overlaps.argmax()) & overlaps.any()


def similarity_matrix(draws: np.ndarray) -> np.ndarray:
    """How often each pair of units shares a cluster in (draw, unit) labels."""
    together = np.zeros((draws.shape[1],) * 2, np.min_scalar_type(len(draws)))
    for labels, repeats in zip(*np.unique(draws, axis=0, return_counts=True), strict=True):
        together += (labels[:, None] == labels) * together.dtype.type(repeats)
    return together / len(draws)


def expected_ari(labels: np.ndarray, similarity: np.ndarray) -> float:
    """PEAR, the posterior expected adjusted Rand index of a partition (Fritsch and Ickstadt 2009)."""
    n = len(labels)
    both = (np.sum(similarity, where=labels[:, None] == labels) - n) / 2
    return float(_adjust(both, _pairs(np.bincount(labels)), (similarity.sum() - n) / 2, _pairs(n)))


def max_pear(similarity: np.ndarray, draws: np.ndarray | None = None) -> np.ndarray:
    """The partition with the highest PEAR, with any number of clusters.

    Exact up to eight units. Above that, the best cuts of two trees and the best of some draws are each improved
    until no move of a unit, merger or dissolution helps.
    """
    n = len(similarity)
    if np.all((similarity == 0) | (similarity == 1)):  # every draw was the same partition
        return by_size(similarity.argmax(axis=1))
    if n <= _EXHAUSTIVE_UNITS:
        partitions, together = _all_partitions(n)
        pairs = squareform(similarity, checks=False)
        scores = _adjust((together * pairs).sum(axis=1), together.sum(axis=1), pairs.sum(), len(pairs))
        return by_size(partitions[scores.argmax()])

    starts = [_best_cut(similarity, rule) for rule in ("average", "complete")]
    if draws is not None:
        tried = [by_size(labels) for labels in draws[:: -(-len(draws) // _DRAWS_TRIED)]]
        tried.sort(key=lambda labels: -expected_ari(labels, similarity))
        starts += tried[: max(_SEARCH_BUDGET // n, 1)]
    optima = [_improve(labels, similarity) for labels in np.unique(starts, axis=0)]
    return max(optima, key=lambda labels: expected_ari(labels, similarity))


def point_estimate(draws: np.ndarray, similarity: np.ndarray | None = None, cut: bool = False) -> np.ndarray:
    """The reported partition: maxPEAR, less the units that are rarely with their cluster or more often alone.

    maxPEAR by itself joins the likeliest pair however unlikely it is, and cuts one cluster of all units, whose ARI is
    0, wherever a few draws do. So clusters that most draws join are merged. With ``cut``, groups that most do not
    join are parted too, as a link that rests on one block of time is in half of the draws.
    """
    if similarity is None:
        similarity = similarity_matrix(draws)
    labels = _merged_by_majority(max_pear(similarity, draws), similarity)
    labels = _cut_by_majority(labels, similarity) if cut else labels
    needed = np.maximum(LEAST_TOGETHER, sum(np.bincount(draw)[draw] == 1 for draw in draws) / len(draws))
    while True:
        clustered = np.bincount(labels)[labels] > 1
        margin = np.where(clustered, confidence(labels, similarity) - needed, np.inf)
        if margin.min() > -_ROUNDING:
            return labels
        # Only the weakest of each cluster leaves, since the others may fit well once it has gone.
        order = np.argsort(margin, kind="stable")
        weakest = np.isin(np.arange(len(labels)), order[np.unique(labels[order], return_index=True)[1]])
        labels = set_apart(labels, weakest & (margin <= -_ROUNDING))


def _merged_by_majority(labels: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    while True:
        sizes = np.bincount(labels)
        between = np.triu(_cluster_totals(labels, _cluster_totals(labels, similarity).T) / np.outer(sizes, sizes), 1)
        if between.max() <= 0.5 + _ROUNDING:
            return labels
        kept, merged = np.unravel_index(between.argmax(), between.shape)
        labels = by_size(np.where(labels == merged, kept, labels))


def _cut_by_majority(labels: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Make the normalised cut of each cluster, unless most draws join its two sides."""
    labels, waiting = labels.copy(), [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    while waiting:
        units = waiting.pop()
        if len(units) < 4 or (own := similarity[np.ix_(units, units)]).min() > 0.5 + _ROUNDING:
            continue
        scale = np.sqrt(own.sum(axis=1))
        side = eigh(own / scale / scale[:, None], subset_by_index=[len(units) - 2] * 2)[1][:, 0] > 0
        if 1 < side.sum() < len(units) - 1 and own[np.ix_(side, ~side)].mean() <= 0.5 + _ROUNDING:
            labels[units[side]] = labels.max() + 1
            waiting += [units[side], units[~side]]
    return by_size(labels)


def confidence(labels: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Per unit, its mean similarity to the rest of its cluster.

    For a unit that is alone, one minus its mean similarity to the cluster that it is closest to.
    """
    units, sizes = np.arange(len(labels)), np.bincount(labels)
    totals = _cluster_totals(labels, similarity)
    inside = (totals[labels, units] - 1) / np.maximum(sizes[labels] - 1, 1)
    totals[labels, units] = 0
    return np.clip(np.where(sizes[labels] > 1, inside, 1 - (totals / sizes[:, None]).max(axis=0)), 0, 1)


def _pairs(sizes: ArrayLike) -> float:
    sizes = np.asarray(sizes, float)
    return float(np.sum(sizes * (sizes - 1)) / 2)


def _adjust(both: ArrayLike, first: ArrayLike, second: float, n_pairs: float) -> np.ndarray:
    """The adjusted Rand index from the numbers of pairs joined in both partitions, in the first and in the second."""
    first = np.asarray(first, float)
    chance = first * second / max(n_pairs, 1)
    room = (first + second) / 2 - chance
    # There is no room only when both are all singletons or both are one cluster, and then they are equal.
    return np.where(room > _ROUNDING, (np.asarray(both) - chance) / np.maximum(room, _ROUNDING), 1.0)


@cache
def _all_partitions(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Every partition of n units, and which pairs each one joins."""
    rows = [[0]]
    for _ in range(n - 1):
        rows = [[*row, label] for row in rows for label in range(max(row) + 2)]
    partitions = np.array(rows)
    first, second = np.triu_indices(n, 1)
    return partitions, partitions[:, first] == partitions[:, second]


def _cluster_totals(labels: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Sum a matrix's rows by cluster."""
    return csr_matrix((np.ones(len(labels)), (labels, np.arange(len(labels))))) @ matrix


def _best_cut(similarity: np.ndarray, rule: str) -> np.ndarray:
    """The level of a linkage tree with the highest PEAR. Each pair is added once, so all levels cost n² together."""
    n = len(similarity)
    merges = linkage(1 - squareform(similarity, checks=False), rule)[:, :2].astype(int)
    members = {unit: [unit] for unit in range(n)}
    joined = np.zeros((n, 2))
    for level, (a, b) in enumerate(merges):
        left, right = members.pop(a), members.pop(b)
        joined[level + 1] = similarity[np.ix_(left, right)].sum(), len(left) * len(right)
        members[n + level] = left + right
    both, pairs = joined.cumsum(axis=0).T
    levels = int(_adjust(both, pairs, both[-1], pairs[-1]).argmax())
    root = np.arange(2 * n - 1)
    for level in reversed(range(levels)):
        root[merges[level]] = root[n + level]
    return by_size(root[:n])


def _improve(labels: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Climb to a local optimum of PEAR.

    PEAR is a ratio. A partition beats the present one exactly when it has a larger sum, over the pairs that it joins,
    of similarity minus a threshold that follows from the present PEAR. That sum is cheap to update.
    """
    n = len(labels)
    density = (similarity.sum() - n) / (n * (n - 1))
    while True:
        gain = similarity - (density + expected_ari(labels, similarity) * (0.5 - density))
        np.fill_diagonal(gain, 0)
        moved = _move_units(labels, gain)
        if np.array_equal(moved, labels):
            moved = _move_clusters(labels, gain)
        if np.array_equal(moved, labels):
            return labels
        labels = moved


def _move_units(labels: np.ndarray, gain: np.ndarray) -> np.ndarray:
    labels = labels.copy()
    for unit, row in enumerate(gain):
        pull = np.bincount(labels, row, minlength=labels.max() + 2)  # the last cluster is a new one
        if pull.max() > pull[labels[unit]] + _ROUNDING:
            labels[unit] = pull.argmax()
    return by_size(labels)


def _move_clusters(labels: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Merge the best two clusters, or else share one out among the others, if either helps."""
    pull = _cluster_totals(labels, gain)
    between = _cluster_totals(labels, pull.T)
    within = between.diagonal() / 2
    np.fill_diagonal(between, 0)
    if between.max() > _ROUNDING:
        a, b = np.unravel_index(between.argmax(), between.shape)
        return by_size(np.where(labels == a, b, labels))
    for cluster in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == cluster)
        offers = pull[:, members]
        offers[cluster] = 0
        homes = np.where(offers.max(axis=0) > 0, offers.argmax(axis=0), len(labels) + members)
        kept = gain[np.ix_(members, members)][homes[:, None] == homes].sum() / 2
        if offers.max(axis=0).sum() + kept > within[cluster] + _ROUNDING:
            labels = labels.copy()
            labels[members] = homes
            return by_size(labels)
    return labels

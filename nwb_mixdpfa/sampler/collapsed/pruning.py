"""Cut the consensus wherever a link is no better than chance.

The evidence alone does not see to that. Real units have rare events and slow swings that coincide more often than the
model allows, and two groups that burst at different times can share a baseline and a factor at no cost.

So clusters are cut where next to nothing links two parts, and what is left is tested. A member's *support* is the
search's log Bayes factor for its place. Its *surprise* is minus the log p-value of how well the others' leading
components predict it, against the same after shifts in time.
"""

import math

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.fft import dct, idct
from scipy.linalg import eigh
from scipy.spatial.distance import squareform
from scipy.special import gammaincc

from ...core.nulls import shift, turn
from ...core.timeline import Timeline
from ...core.tuning import BEST_EPISODE, COMPONENTS, EPISODES, FAINT, FEWEST_BEYOND_COINCIDENCE, LEVEL, MANY_LOADINGS
from ..band_weight import band_weight
from ..cores import in_parallel
from ..priors import sparse_log_sizes

_SHIFTS = 48  # give the mean and variance of the null, to which a gamma distribution is matched
_MEMBERS_TESTED = 15  # of a large population, from the least correlated to the most, to find the typical one
_FEWEST_COSINES = 8  # the slowest octaves are one band, so that its variance can be estimated
_TINY = 1e-12


def prune(
    labels: np.ndarray,
    support: np.ndarray,
    n_factors: np.ndarray,
    counts: np.ndarray,
    log_rates: np.ndarray,
    timeline: Timeline,
) -> np.ndarray:
    """Labels for the parts that remain.

    Args:
        labels: the consensus.
        support: (unit,) as the runs found it.
        n_factors: (unit,) in its cluster, as the runs found them.
        counts: (unit, time), negative where missing.
        log_rates: (unit, time) the background.
        timeline: of the counts.
    """
    shifts, episodes = _shifts(timeline), np.flatnonzero(np.diff(timeline.blocks(EPISODES))) + 1
    activity, chance = _activity(np.array([*map(_residual, counts, log_rates)]), labels)
    needed, corrected, pruned = -math.log(LEVEL), math.log(len(labels) / LEVEL), np.arange(len(labels))

    def test(members: np.ndarray) -> None:
        members = members[support[members] > corrected * min(n_factors[members].sum() / MANY_LOADINGS, 1.0) ** 3]
        if (n := len(members)) < 2:
            return
        few = n < FEWEST_BEYOND_COINCIDENCE
        surprise = np.median(surprises(activity[members], shifts, episodes if few else None))
        # The search picked this set among all of its size, and each member among all units.
        stands = surprise >= max(needed, (needed - sparse_log_sizes(len(labels))[n]) / (n - 1))
        if not few:  # slow activity has too few swings for shifts, but the evidence is keen there
            stands |= (surprise + np.median(support[members])) / 2 >= corrected
        if stands:
            pruned[members] = members[0]

    parts, waiting = [], [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    while waiting:
        members = waiting.pop()
        if (side := _faint_side(activity[members], episodes, chance)) is None:
            parts.append(members)
        else:
            waiting += [members[side], members[~side]]
    in_parallel(test, parts)
    return pruned


def surprises(activity: np.ndarray, shifts: np.ndarray, episodes: np.ndarray | None = None) -> np.ndarray:
    """Minus the log p-value of a series' link to the others, by Wilks' lambda and a gamma null from the shifts.

    Given the bins at which further ``episodes`` begin, the one that adds most to a link is left out of it.
    """
    gram, n = (activity @ activity.T).astype(float), len(activity)
    tested = np.argsort((gram**2).sum(axis=1))[np.linspace(0, n - 1, min(n, _MEMBERS_TESTED)).round().astype(int)]
    found = np.zeros(len(tested))
    for place, unit in enumerate(tested):
        own, others = activity[unit], np.delete(np.arange(len(gram)), unit)
        leading = [max(len(others) - COMPONENTS, 0), len(others) - 1]
        values, vectors = eigh(gram[np.ix_(others, others)], subset_by_index=leading)
        weights = np.insert(vectors / np.sqrt(values.clip(min=0.0) + 1e-6), unit, 0.0, axis=0).astype(np.float32)
        components, series = activity.T @ weights, np.vstack([own, own[shifts]])
        if episodes is not None:
            best = np.add.reduceat(own * (components @ (own @ components)), np.append(0, episodes)).argmax()
            np.split(series[0], episodes)[best][:] = 0.0
        explained = ((series @ components) ** 2).sum(axis=1, dtype=float)
        link, *null = -np.log1p(-explained.clip(max=0.9999))
        if (variance := np.var(null)) > 0:
            rate = np.mean(null) / variance
            found[place] = -math.log(gammaincc(np.mean(null) * rate, link * rate) + 1e-300)
    return found


def _faint_side(activity: np.ndarray, episodes: np.ndarray, chance: float) -> np.ndarray | None:
    """One side of the faintest cut into two groups, if the dependence across it is a small share of that on its sides.

    Dependence is the mean squared correlation, since members can load with either sign. Across the cut, each pair's
    best episode counts less. No link can be shown to be fainter than ``chance``, which in slow activity is high.
    """
    if (n := len(activity)) < 4:
        return None
    whole, best = (activity @ activity.T).astype(float), np.zeros((n, n))
    for episode in np.split(activity, episodes, axis=1):
        best = np.maximum(best, (episode @ episode.T) * np.sign(whole))
    dependence, lasting = ((np.abs(whole) - less) ** 2 * (1 - np.eye(n)) for less in (0, (1 - BEST_EPISODE) * best))
    sides = _candidate_sides(dependence)
    size, others = sides.sum(axis=1), 1.0 - sides
    own, rest = (
        (side @ dependence * side).sum(axis=1) / (m * (m - 1)) for side, m in ((sides, size), (others, n - size))
    )
    across = np.maximum((sides @ lasting * others).sum(axis=1) / (size * (n - size)), chance)
    share = across / (np.sqrt(own * rest) + _TINY)
    return sides[share.argmin()] > 0 if share.min(initial=1.0) < FAINT else None


def _candidate_sides(dependence: np.ndarray) -> np.ndarray:
    """(cut, unit) ones for each branch of a tree, as it is and after every unit has taken its nearer side."""
    n = len(dependence)
    tree = linkage(squareform(1.0 - np.sqrt(dependence).clip(max=1.0), checks=False), "average")
    sides = np.vstack([np.eye(n), np.zeros((n - 2, n))])
    for node, (left, right) in enumerate(tree[:-1, :2].astype(int)):
        sides[n + node] = sides[left] + sides[right]
    groups, size = sides[n:], sides[n:].sum(axis=1, keepdims=True)
    inside, outside = groups @ dependence / (size - groups), (1.0 - groups) @ dependence
    sides = np.vstack([groups, inside * (n - size - 1.0 + groups).clip(min=1.0) > outside])
    sides = np.unique(np.where(sides.sum(axis=1, keepdims=True) > n / 2, 1.0 - sides, sides), axis=0)
    return sides[sides.sum(axis=1) > 1]


def _residual(counts: np.ndarray, log_rates: np.ndarray) -> np.ndarray:
    """The roots of a unit's counts less what the background says of them, and zero where they are missing."""
    left, seen = np.zeros(len(counts), np.float32), counts >= 0
    if seen.any() and np.ptp(own := counts[seen].astype(float)):
        rates = np.exp(level := log_rates[seen] - log_rates[seen].mean())
        design = np.column_stack([np.ones(len(own)), level, np.sqrt(rates * own.mean() / rates.mean() + 0.25)])
        roots = np.sqrt(own + 0.25)
        left[seen] = roots - design @ np.linalg.lstsq(design, roots, rcond=1e-6)[0]
    return left


def _activity(series: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float]:
    """The series filtered and of unit length, and the mean squared correlation of two such that are independent.

    Each octave counts by the correlations within all the clusters. Those of one would favour its coincidences.
    """
    spectra, n_bins = dct(series, norm="ortho", overwrite_x=True), series.shape[1]
    spectra[:, 0] = 0.0
    edges = [n_bins >> octave for octave in range(1, n_bins.bit_length()) if n_bins >> octave >= _FEWEST_COSINES]
    weights, sizes = [], np.diff([1, *edges[::-1], n_bins])
    for band in np.split(spectra, np.cumsum([1, *sizes[:-1]]), axis=1)[1:]:
        band /= np.sqrt((band**2).mean(axis=1, keepdims=True) + _TINY)
        weights.append(band_weight(band.T, labels[:, None] == labels))
        band *= math.sqrt(weights[-1])
    activity = idct(spectra, norm="ortho", overwrite_x=True)
    activity /= np.linalg.norm(activity, axis=1, keepdims=True) + _TINY
    return activity, float(np.square(weights) @ sizes / (weights @ sizes) ** 2)


def _shifts(timeline: Timeline) -> np.ndarray:
    """(shift, time) the source of each bin. Each segment is also turned, since a shared response is a link."""
    rng, sources = np.random.default_rng(0), np.empty((_SHIFTS, len(timeline)), np.int32)
    for share, source in zip(np.linspace(0.1, 0.9, _SHIFTS), sources, strict=True):
        source[:] = shift(timeline, (share + rng.uniform(-0.4, 0.4) / _SHIFTS))
        if timeline.n_segments > 1:
            source[:] = source[turn(timeline, rng.random(timeline.n_segments))]
    return sources

"""The order of a population's units by their loadings, in which sequences and rings show."""

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.spatial.distance import pdist, squareform

from ...core.counts import timeline_of
from ...core.nulls import shift
from ...core.result import Fit
from ...core.timeline import BINS_IN_HALF, Timeline
from ..corrections import family_wise
from ..provenance import signed
from .members import Members, check_fit, check_level, populations_of, shared_terms
from .pattern import background_patterns, fluctuations, main_couplings, without
from .residuals import Trends

_NEIGHBOURS = 0.2  # of the members; fewer follow finer folds, and more are steadier against noise
_TESTED_DIMENSIONS = 2  # a ring needs two, and more add noise in half of the data
_FEWEST_ON_CIRCLE = 4  # three units are in the same order whichever way round
_FEWEST_TESTED = 6  # members; fewer have too few orders to beat
_OUTNUMBERED = 2  # other units for each member; what fewer share with a population is no broad signal
_SHIFTS = 20  # in time, none of which may correlate as strongly with the other units
_MOST_MISSED = 2  # signals; each takes a part of a true order away
_PERMUTATIONS = 1999
_FIGURES = ["neighbour_correlation", "chance", "p_value"]


@signed
def order_units(fit: Fit, *, level: float = 0.01, seed: int = 0) -> pd.DataFrame:
    """Put each population's units in an order in which neighbours have like loadings.

    Any units can be sorted, and a sorted raster of noise still looks like a sequence. So the order is also tested:
    one found from the correlations in the first half of the time must hold in the second. Drift, the mean response
    over trials and shared signals are left out of that test, so a sequence that is the same in every trial is drawn
    in order but is not ``ordered``.

    Args:
        fit: one epoch's fit.
        level: the accepted chance that any population is falsely called ordered.
        seed: for the random orders.

    Returns:
        A row for each unit, in the raster's order, with the unclustered ones last. ``position`` counts from 0 in each
        ``cluster``. With two or more factors the order closes on itself, and ``angle`` is the place on that circle in
        radians; its start and direction mean nothing. The other columns are the population's:
        ``neighbour_correlation`` in the second half, its mean in random orders (``chance``), ``p_value``, which is
        corrected for the populations, and ``ordered``. One without factors, or of fewer than six units, is not tested,
        and nor is an epoch of under 40 bins.

    Examples:
        >>> order = mx.order_units(fit)
        >>> order.query("cluster == 0")["position"].tolist()[:4]
        [0, 1, 2, 3]
    """
    check_fit(fit)
    check_level(level)
    table = fit.units[["cluster"]].assign(position=0, angle=np.nan, **dict.fromkeys(_FIGURES, np.nan))
    for population in (populations := populations_of(fit)):
        order, angle = _arrange(_places(population))
        units = table.index[population.rows]
        table.loc[units, "position"], table.loc[units, "angle"] = np.argsort(order), angle
    timeline = timeline_of(fit.counts)
    long_enough = timeline.observed.sum() >= 2 * BINS_IN_HALF
    tested = [own for own in populations if long_enough and len(own.paths) > 1 and len(own.rows) >= _FEWEST_TESTED]
    if tested:
        figures = _test_all(fit, timeline, tested, level, np.random.default_rng(seed))
        for population, own in zip(tested, figures, strict=True):
            table.loc[table.index[population.rows], _FIGURES] = own
    table = table.assign(ordered=table["p_value"] <= level).iloc[raster_rows(fit)]
    too_short = f"Cannot tell whether an order holds: the test needs {2 * BINS_IN_HALF} observed bins."
    table.attrs = {"level": level, "n_tested": len(tested), "finding": _finding(table) if long_enough else too_short}
    return table


def raster_rows(fit: Fit) -> np.ndarray:
    """The rows of the counts by population and then by loadings, with the unclustered units last."""
    rows = [population.rows[_arrange(_places(population))[0]] for population in populations_of(fit)]
    return np.concatenate([*rows, np.flatnonzero(~fit.units["clustered"].to_numpy(bool))])


def _places(population: Members) -> np.ndarray:
    """(member, dimension) points whose cosines are the correlations between the fitted rates.

    Rates say when a unit fires. Log rates would give as much weight to how deeply it is silenced. With fewer than two
    factors, the loadings themselves serve.
    """
    if len(population.paths) < 3 or len(population.rows) < _FEWEST_ON_CIRCLE:
        return population.loadings[:, -1:] if len(population.paths) < 3 else population.loadings[:, 1:2]
    variances, directions = np.linalg.eigh(np.nan_to_num(np.corrcoef(population.relative_rates())))
    return directions * np.sqrt(variances.clip(min=0.0))


def _arrange(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of points and, in two or more dimensions, their angles in a spectral embedding."""
    n, dimensions = points.shape
    if dimensions < 2 or n < _FEWEST_ON_CIRCLE:
        return np.argsort(points[:, -1], kind="stable") if dimensions else np.arange(n), np.full(n, np.nan)
    # How strongly a unit is modulated says nothing of when it fires.
    directions = points / np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-12)
    distances = squareform(pdist(directions))
    reach = np.median(np.sort(distances, axis=1)[:, max(2, round(_NEIGHBOURS * n))])
    affinity = np.exp(-0.5 * (distances / max(reach, distances.max() / 4, 1e-12)) ** 2)
    density = affinity.sum(axis=1)
    affinity /= np.outer(density, density)  # so that crowded parts of a ring do not stretch (Coifman and Lafon 2006)
    second, first = eigh(affinity, np.diag(affinity.sum(axis=1)), subset_by_index=(n - 3, n - 2))[1].T
    angle = np.arctan2(second, first)
    around = np.sort(angle)
    start = around[np.diff(around, prepend=around[-1] - 2 * np.pi).argmax()]  # a sequence's ends lie at the widest gap
    angle = (angle - start) % (2 * np.pi)
    return np.argsort(angle, kind="stable"), angle


def _test_all(
    fit: Fit, timeline: Timeline, populations: list[Members], level: float, rng: np.random.Generator
) -> np.ndarray:
    """(population, figure) the neighbours' correlation, its chance level and its corrected p-value."""
    # Detrended together, the halves would be left with mirror images of the same drift.
    early, late = timeline.halves()
    halves = [fluctuations(fit.counts.values[:, span], Trends(fit.counts[:, span])) for span in (early, late)]
    coupling = np.column_stack([np.ones(len(fit.units)), main_couplings(*shared_terms(fit))])
    tests = []
    for _, rows, _, paths in populations:
        shared = np.hstack([coupling[rows], _shared_outside(halves, timeline[early.start : late.stop], rows)])
        tests.append(_test(halves, shared, rows, min(len(paths) - 1, _TESTED_DIMENSIONS), rng))
    figures, nulls = zip(*tests, strict=True)
    return np.column_stack([figures, family_wise(np.array(nulls), level)[1]])


def _test(
    halves: list[tuple[np.ndarray, np.ndarray]],
    coupling: np.ndarray,
    rows: np.ndarray,
    dimensions: int,
    rng: np.random.Generator,
) -> tuple[tuple[float, float], np.ndarray]:
    """The second half's correlation between the first half's neighbours, with its chance level.

    Then the same beyond the background, in the found order and in random ones.
    """
    n = len(rows)
    pairs = np.triu_indices(n, 1)
    correlations = [(scores[rows] @ scores[rows].T)[pairs] / scores.shape[1] for scores, _ in halves]
    early, late = (
        without(own, background_patterns(coupling, sensitivity[rows], pairs))
        for own, (_, sensitivity) in zip(correlations, halves, strict=True)
    )
    strengths, vectors = eigh(squareform(early), subset_by_index=(n - dimensions, n - 1))
    position = np.argsort(_arrange(vectors * np.sqrt(strengths.clip(min=0.0)))[0])
    steps = np.abs(position[pairs[0]] - position[pairs[1]])
    near = (np.minimum(steps, n - steps) if dimensions > 1 else steps) <= max(1, round(_NEIGHBOURS * n))
    one, other, matrix = pairs[0][near], pairs[1][near], squareform(late)
    orders = np.tile(np.arange(n), (1 + _PERMUTATIONS, 1))
    orders[1:] = rng.permuted(orders[1:], axis=1)
    parts = np.array_split(orders, _PERMUTATIONS // 50)  # all at once, a large population would fill the memory
    means = np.concatenate([matrix[part[:, one], part[:, other]].mean(axis=1) for part in parts])
    observed = correlations[1][near].mean()
    return (observed, observed - means[0] + late.mean()), means


def _shared_outside(halves: list[tuple[np.ndarray, np.ndarray]], timeline: Timeline, rows: np.ndarray) -> np.ndarray:
    """(member, direction) couplings to what the other units have too: signals that the fit missed, or saw roughly."""
    scores, sensitivity = np.hstack([own for own, _ in halves]), np.mean([own[rows] for _, own in halves], axis=0)
    own, others = scores[rows], np.delete(scores, rows, axis=0)
    if len(others) < _OUTNUMBERED * len(rows):
        return np.empty((len(rows), 0))
    sources = (shift(timeline, share, seen=own.any(axis=0)) for share in np.linspace(0.1, 0.9, _SHIFTS))
    by_chance = max(np.linalg.norm(own[:, source] @ others.T, 2) for source in sources)
    directions, sizes, _ = np.linalg.svd(own @ others.T, full_matrices=False)
    return directions[:, sizes > by_chance][:, :_MOST_MISSED] / sensitivity.clip(min=1e-9)[:, None]


def _finding(table: pd.DataFrame) -> str:
    tested = table.dropna(subset="p_value").drop_duplicates("cluster")
    if tested.empty:
        return "No population has both factors and enough units for its order to be tested."
    found = [
        f"population {row.cluster} (neighbours correlate at {row.neighbour_correlation:.2f}, "
        f"chance {round(row.chance, 2) + 0:.2f})"
        for row in tested[tested["ordered"]].itertuples()
    ]
    if not found:
        return "No population shows an order of its units that holds from the first half of the time to the second."
    return f"An order of the units holds from the first half of the time to the second in {', '.join(found)}."

"""Whether a population's pattern of correlations is present in other counts."""

from typing import Literal, overload

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.fft import irfft, rfft
from scipy.stats import pearson3, t

from ...core.counts import on_bins
from ...core.errors import InputError
from ...core.result import Fit
from ..corrections import holm
from ..provenance import signed
from .members import Members, check_fit, check_level, matching_counts, populations_of, shared_terms
from .pattern import background_patterns, fluctuations, main_couplings, without
from .residuals import Trends

_FEWEST_BINS = 20
_MEMORIES_PER_BLOCK = 12  # shorter blocks of time give the first null power, and longer ones keep it honest
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 24
_FLIPS = 32  # independent signs that it needs in all, to reach a small p-value
_LEAST_LEFT = (
    0.1  # of a pattern's sum of squares; with less it cannot be told from the gain or signal that is taken out
)
_FEWEST_SIGNS = 16  # members; with one sign for each, fewer could not reach a small p-value
_PERMUTATIONS = 999
_MOST_PERMUTED = 60  # members that stand for a larger population in the second null
_SAME_PATTERN = 0.8  # cosine from which a pattern laid on other units is still itself
_COLUMNS = ["strength", "chance", "fitted_strength", "p_value"]


@overload
def reactivation(
    fit: Fit,
    counts: xr.DataArray | ArrayLike,
    *,
    over_time: Literal[False] = False,
    by: str | None = None,
    level: float = 0.01,
    seed: int = 0,
) -> pd.DataFrame: ...
@overload
def reactivation(
    fit: Fit,
    counts: xr.DataArray | ArrayLike,
    *,
    over_time: Literal[True],
    by: str | None = None,
    level: float = 0.01,
    seed: int = 0,
) -> xr.Dataset: ...
@signed
def reactivation(
    fit: Fit,
    counts: xr.DataArray | ArrayLike,
    *,
    over_time: bool = False,
    by: str | None = None,
    level: float = 0.01,
    seed: int = 0,
) -> pd.DataFrame | xr.Dataset:
    """Test whether each population's members vary together in other counts as the fit says they do.

    Drift and the mean response over trials are taken out first. The pattern must then beat independent units, what
    a gain or the fit's shared signals could cause, and itself when it is laid on other units.

    A pattern that is present after an experience was not caused by it unless it was weaker before, so test both. The
    order of events is not looked at: this is no test of replay. Counts that were fitted pass by construction.

    Args:
        fit: one epoch's fit.
        counts: as for ``transform``.
        over_time: also give the strength in each bin.
        by: a trial column of ``counts``. The mean response is then taken out for each of its values.
        level: the accepted chance that one population is falsely called present.
        seed: for the choice of other units.

    Returns:
        A row for each population. ``strength`` is the mean correlation between members, each pair weighted by the
        correlation that the fit predicts, with its sign. ``chance`` is the part that a gain or shared signals account
        for, and ``fitted_strength`` the strength in the fit's own counts. Then ``p_value`` and ``present``. With
        ``over_time``, a Dataset of these and ``time_course`` (cluster, time), whose mean is strength less chance.

    Examples:
        >>> early = mx.fit(counts["rest_1"][:, :250], labels=fit.labels)
        >>> mx.reactivation(early, counts["rest_1"][:, 250:])["present"].tolist()
        [True, True, True]
    """
    check_fit(fit)
    check_level(level)
    counts = matching_counts(fit, counts)
    if (n_bins := int(counts.notnull().any("unit").sum())) < _FEWEST_BINS:
        raise InputError(f"The counts have {n_bins} observed bins, and the test needs {_FEWEST_BINS}. Give more time.")
    trends = Trends(counts, by)
    scores, sensitivity = fluctuations(counts.values, trends)
    fitted_scores, _ = fluctuations(fit.counts.values, Trends(fit.counts, by if by in fit.counts.coords else None))
    correlations = scores @ scores.T / scores.shape[1]
    coupling, rng = main_couplings(*shared_terms(fit)), np.random.default_rng(seed)

    populations = populations_of(fit)
    figures, courses = np.full((len(populations), 5), np.nan), np.full((len(populations), scores.shape[1]), np.nan)
    for place, population in enumerate(populations):
        rows, covariance = population.rows, _rate_covariance(population)
        pattern = covariance * np.outer(sensitivity[rows], sensitivity[rows])
        if not pattern.any():  # at most one member fires
            continue
        pattern /= np.abs(pattern).sum()
        contrast, beyond = _without_background(pattern, correlations[rows], rows, coupling, sensitivity)
        own, outside = contrast[:, rows], np.delete(np.arange(len(scores)), rows)
        drive = contrast[:, outside] @ scores[outside]
        courses[place] = (scores[rows] * (own @ scores[rows] + drive)).sum(axis=0)
        strength = (pattern * correlations[np.ix_(rows, rows)]).sum()
        figures[place] = (
            strength,
            strength - courses[place].mean(),
            (fitted_scores[rows] * (pattern @ fitted_scores[rows])).sum(axis=0).mean(),
            _against_independence(scores[rows], own, drive, trends),
            max(
                _against_other_units(covariance, rows, correlations, sensitivity, rng),
                _against_lucky_pairs(pattern * beyond[:, rows]),
            ),
        )
    tested = np.isfinite(figures[:, 3])
    figures[tested, 3] = np.maximum(holm(figures[tested, 3]), figures[tested, 4])
    labels = pd.Index([population.label for population in populations], name="cluster", dtype=int)
    table = pd.DataFrame(figures[:, :4], labels, _COLUMNS).assign(present=figures[:, 3] <= level)
    table.attrs = {"level": level, "finding": _finding(table)}
    if not over_time:
        return table
    courses = np.where(counts.notnull().any("unit").values, courses * n_bins / counts.sizes["time"], np.nan)
    result = on_bins(table.to_xarray().assign(time_course=(("cluster", "time"), courses)), counts)
    return result.assign_attrs(table.attrs, **{k: v for k, v in counts.attrs.items() if k in ("epoch", "bin_size")})


def _rate_covariance(population: Members) -> np.ndarray:
    """(member, member) of the fitted rates relative to their means, with a diagonal of zero."""
    covariance = np.cov(population.relative_rates())
    np.fill_diagonal(covariance, 0.0)
    return covariance


def _without_background(
    pattern: np.ndarray, correlations: np.ndarray, rows: np.ndarray, coupling: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray:
    """(2, member, unit) the pattern and the correlations, less what a gain or shared signals could cause.

    The members' correlations with other units, of which the pattern predicts none, show how strong those are.
    """
    both = np.array([np.zeros_like(correlations), correlations])
    both[0][:, rows] = pattern
    member, unit = np.nonzero(rows[:, None] != np.arange(len(sensitivity)))
    pairs, whole = (rows[member], unit), both[:, member, unit]
    signals, gain = (background_patterns(own, sensitivity, pairs) for own in (coupling, np.ones((len(coupling), 1))))
    for patterns in (np.hstack([signals, gain]), signals):
        left = without(whole.T, patterns).T
        if left[0] @ left[0] >= _LEAST_LEFT * whole[0] @ whole[0]:
            both[:, member, unit] = left
            break
    return both


def _cumulants(form: np.ndarray) -> tuple[float, float, float]:
    """The sum of a symmetric matrix with an empty diagonal, and its variance and third cumulant under random signs."""
    return form.sum(), 2 * (form**2).sum(), 8 * (form @ form * form).sum()


def _tail(total: float, variance: float, third: float) -> float:
    return float(pearson3.sf(total / np.sqrt(variance), max(third / variance**1.5, 0.0))) if variance > 0 else 1.0


def _against_lucky_pairs(form: np.ndarray) -> float:
    """The p-value when each member has one random sign throughout. Among many pairs, a few agree all along by luck."""
    return _tail(*_cumulants(form)) if np.count_nonzero(form.any(axis=1)) >= _FEWEST_SIGNS else 0.0


def _against_independence(scores: np.ndarray, own: np.ndarray, drive: np.ndarray, trends: Trends) -> float:
    """The p-value of the better of two tests on blocks of time.

    The first draws each member's sign at random in each block, which keeps every unit's bursts and slow swings. The
    other units, which give the ``drive``, count as one more member. The statistic is a quadratic form in the signs, so
    its first three cumulants are known exactly. Random signs also stop a strong shared signal from cancelling, which
    costs power. So the second is a t-test of the blocks' own sums.
    """
    likeness = irfft((np.abs(rfft(scores, 2 * scores.shape[1])) ** 2).sum(axis=0))[: scores.shape[1] // _FEWEST_BLOCKS]
    memory = 2 * (likeness**2).sum() / max(likeness[0] ** 2, 1e-300)  # bins for which a product of two units lasts
    n_blocks = min(int(scores.shape[1] / max(_MEMORIES_PER_BLOCK * memory, 1.0)), _MOST_BLOCKS)
    n_blocks = max(n_blocks, _FEWEST_BLOCKS, _FLIPS // (len(scores) - 1))
    edges = np.flatnonzero(np.diff(trends.timeline.blocks(n_blocks))) + 1
    cumulants, n_blocks, freedom = [], len(edges) + 1, trends.freedom
    for part, push in zip(np.split(scores, edges, 1), np.split(drive, edges, 1), strict=True):
        form = np.pad(own * (part @ part.T), (0, 1))
        form[-1, :-1] = form[:-1, -1] = (part * push).sum(axis=1) / 2
        cumulants.append(_cumulants(form))
    sums, (total, variance, third) = np.array(cumulants)[:, 0], np.sum(cumulants, axis=0)
    by_signs = _tail(total * np.sqrt(freedom), variance, third)
    by_sums = t.sf(total * np.sqrt(freedom / n_blocks / max(sums.var(ddof=1), 1e-300)), n_blocks - 1)
    return float(min(2 * by_signs, 2 * by_sums, 1.0))


def _against_other_units(
    covariance: np.ndarray,
    rows: np.ndarray,
    correlations: np.ndarray,
    sensitivity: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """How often the pattern fits as well when it is laid on units drawn at random.

    The fit is a weighted correlation over all pairs that have one of those units, so that a faint population is not
    outdone by a mixture of strong ones. Draws that leave the pattern much as it is are no rivals.
    """
    chosen = np.flatnonzero(sensitivity[rows] > 0)
    chosen = rng.permutation(chosen)[:_MOST_PERMUTED]
    firing = np.setdiff1d(np.flatnonzero(sensitivity > 0), np.delete(rows, chosen))
    pattern, own = covariance[np.ix_(chosen, chosen)], np.searchsorted(firing, rows[chosen])
    scale = np.outer(sensitivity[firing], sensitivity[firing])
    np.fill_diagonal(scale, 0.0)
    observed = correlations[np.ix_(firing, firing)] * (scale > 0)
    weight, weighted, placed = scale**2, scale * observed, np.zeros_like(scale)
    placed[np.ix_(own, own)] = pattern
    sums = np.array([weight.sum(axis=1), weighted.sum(axis=1), (observed**2).sum(axis=1)])

    draws = np.array([own, *(rng.permutation(len(firing))[: len(own)] for _ in range(_PERMUTATIONS))])
    pairs = draws[:, :, None] * len(firing) + draws[:, None, :]
    weights, (total, sum_y, sum_yy) = weight.take(pairs), sums[:, draws].sum(axis=2)
    sum_x, sum_xx, sum_xy, overlap = (
        np.tensordot(values, template, 2)
        for values, template in (
            (weights, pattern),
            (weights, pattern**2),
            (weighted.take(pairs), pattern),
            (weights * placed.take(pairs), pattern),
        )
    )
    spread = (sum_xx - sum_x**2 / total) * (sum_yy - sum_y**2 / total)
    match = (sum_xy - sum_x * sum_y / total) / np.sqrt(spread.clip(min=1e-300))
    rival = overlap < _SAME_PATTERN * np.sqrt(sum_xx * sum_xx[0])
    return float(1 + np.sum(rival & (match >= match[0]))) / len(draws)


def _finding(table: pd.DataFrame) -> str:
    if table.empty:
        return "The fit has no population to look for."
    found = [
        f"population {row.Index} (strength {row.strength:.2f}, chance {round(row.chance, 2) + 0:.2f}, "
        f"fitted {row.fitted_strength:.2f})"
        for row in table[table["present"]].itertuples()
    ]
    if not found:
        return (
            "No population's pattern is shown to be present beyond drift, the mean trial response and shared signals."
        )
    rest = ", ".join(map(str, table.index[~table["present"]]))
    present = f"Present: {', '.join(found)}."
    return f"{present} Not shown to be present: {rest}." if rest else present

"""Which populations are found again when the two halves of their epoch are fitted apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.counts import timeline_of
from ...core.errors import InputError
from ...core.result import Fit, is_fine, see_assemblies
from ...core.timeline import BINS_IN_HALF, DRIFT_COSINES, TRIALS_TO_AVERAGE
from ...core.words import of_assemblies
from ...fitting.covariates import TRIAL_AVERAGE
from ...fitting.job import check_whole
from ...fitting.partitions import best_match
from ...sampler.runner import generator
from ..activity.members import population_rows
from ..provenance import signed
from .controls import control_labels, effort_for_half, refit_freely, share_more_than_drift, shift_units

LEAST_OVERLAP = 0.5  # up to here, the match could as well be with one of two equal parts, or with two merged
FEWEST_UNITS = 4  # pairs and triples recur even among shifted units, when their lags are alike, and from split units
LEVEL = 0.05  # the accepted chance that any population of the epoch repeats by luck
CORE_SIMILARITY = 0.8  # higher gives smaller cores, whose pairs are more often joined again in new data
_NEARLY_ALL = 0.8  # of the units; any two such sets overlap, so permuting units says nothing about them
_PERMUTATIONS = 1999
_COLUMNS = {
    "cluster": int,
    "n_units": int,
    "overlap": float,
    "first_half": float,
    "second_half": float,
    "between_halves": float,
    "chance": float,
    "p_value": float,
    "repeats": bool,
    "n_core": int,
    "core": object,
}


@signed
def replicate(fit: Fit, *, seed: int = 0, progress: bool = True, cores: int | None = None) -> pd.DataFrame:
    """Find out which populations repeat, by fitting the earlier and the later half of the epoch apart.

    The halves, and a control in which one of them keeps only its drift, are fitted with the fit's settings, but
    freely even if it had ``labels``.

    A half has half the evidence, so a faint population can be real and not repeat. One that repeats may still owe
    that to a stimulus: ``assess`` says so.

    Args:
        fit: the result of ``fit``.
        seed: for the control and the permutations.
        progress: whether to show the refits' progress on standard error.
        cores: the most cores to use.

    Returns:
        A row for each population, indexed by ``cluster``. ``first_half`` and ``second_half`` are its Jaccard overlaps
        with its best match in each half, and ``overlap`` is the lower. ``chance`` is what the control or permuted
        units reach, whichever is more. ``between_halves`` is the overlap of the two matches with each other, and
        ``p_value`` tests it, corrected for the number of populations. One of four or more units ``repeats`` if
        ``overlap`` is above 0.5 and ``p_value`` at most 0.05. If the control finds it too, its members must also be
        correlated beyond their drift in each half. ``core`` holds the ids of the ``n_core`` units that stay together
        in every fit, and is empty unless it repeats.

    Examples:
        >>> table = mx.replicate(fit)
        >>> table["repeats"].tolist()
        [True, True, True]
        >>> steady = fit.units.loc[list(table.loc[0, "core"])]
    """
    if not isinstance(fit, Fit):
        raise InputError(f"replicate takes the Fit of one epoch, not a {type(fit).__name__}. Call it once per epoch.")
    seed = check_whole("seed", seed, 0, 2**63 - 1)
    if cores is not None:
        check_whole("cores", cores, 1)
    populations = population_rows(fit)
    if not populations:
        return _table([])
    spans = halves_of(fit)
    halves = [
        refit_freely(
            fit,
            fit.counts.isel(time=span),
            f"half {number}",
            span,
            progress=progress,
            cores=cores,
            **effort_for_half(fit),
        )
        for number, span in enumerate(spans, 1)
    ]
    # Burstiness, or a drift that runs on through both halves, would bring the same units together twice.
    drifting = shift_units(fit.counts.isel(time=spans[1]), seed, keep_cosines=DRIFT_COSINES // 2)
    control = control_labels(fit, drifting, "half 2, drift alone", spans[1], progress=progress, cores=cores)
    return judge_halves(fit, halves, control, generator(seed, 5))


def halves_of(fit: Fit) -> tuple[slice, slice]:
    """The bins of the earlier and the later half of what was observed. No trial is cut in two."""
    timeline = timeline_of(fit.counts)
    if (n_observed := timeline.observed.sum()) < 2 * BINS_IN_HALF:
        raise InputError(
            f"Halves need at least {2 * BINS_IN_HALF} observed bins between them, and the fit has {n_observed}. "
            "Use a longer epoch or smaller bins."
        )
    for span in (spans := timeline.halves()):
        if not (fit.counts[:, span] > 0).any():
            raise InputError("One half of the epoch has no spikes. Fit a window in which the units were recorded.")
        if TRIAL_AVERAGE in (fit.settings.get("covariates") or ()) and timeline[span].n_segments < TRIALS_TO_AVERAGE:
            raise InputError(
                f"Half of this epoch has fewer than the {TRIALS_TO_AVERAGE} trials that a trial average needs. Use "
                "more trials, or fit without that covariate."
            )
    return spans


def judge_halves(fit: Fit, halves: Sequence[Fit], control: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The table of ``replicate``, from the fits of the halves and the labels of the control."""
    rows = []
    for label in population_rows(fit):
        members = fit.labels.values == label
        (first, in_first), (second, in_second) = (best_match(members, half.labels.values) for half in halves)
        overlap, chance, p_value = min(first, second), best_match(members, control)[0], np.nan
        common = np.sum(in_first & in_second)
        between = common / np.sum(in_first | in_second) if common > 1 else 0.0  # as in ``best_match``
        repeats = overlap > LEAST_OVERLAP and members.sum() >= FEWEST_UNITS
        if repeats and chance > LEAST_OVERLAP:
            repeats = all(share_more_than_drift(half.counts[members], rng) for half in halves)
        if members.mean() < _NEARLY_ALL:
            early, late = halves
            p_value = max(_p_value(in_first, early, late, between, rng), _p_value(in_second, late, early, between, rng))
            nulls = [_chance_overlaps(int(members.sum()), half.labels.values, rng) for half in halves]
            chance, repeats = max(chance, float(np.mean(nulls))), repeats and p_value <= LEVEL
        core = _core(np.flatnonzero(members & in_first & in_second & repeats), [fit, *halves])
        ids = tuple(fit.units.index[core].tolist())
        rows.append((label, members.sum(), overlap, first, second, between, chance, p_value, repeats, len(ids), ids))
    table = _table(rows)
    if 2 * table["n_units"][table["repeats"]].sum() < table["n_units"].sum() and (advice := see_assemblies(fit)):
        table.attrs["advice"] = advice
    return table


def _chance_overlaps(size: int, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The best overlaps of random sets of so many units with a partition's populations."""
    sizes = np.bincount(labels)
    sizes = sizes[sizes > 1]
    common = rng.multivariate_hypergeometric([*sizes, len(labels) - sizes.sum()], size, _PERMUTATIONS)[:, :-1]
    return ((common > 1) * common / (size + sizes - common)).max(axis=1, initial=0.0)


def _p_value(match: np.ndarray, half: Fit, other: Fit, overlap: float, rng: np.random.Generator) -> float:
    """The chance that any population of one half overlaps so far with one of the other, if units are interchangeable.

    The whole epoch's population has seen both halves, and so matches each better than random units do even in noise.
    Its match in one half owes nothing to the other, except for being picked among that half's populations.
    """
    null = _chance_overlaps(int(match.sum()), other.labels.values, rng)
    tail = (1 + np.sum(null >= overlap - 1e-12)) / (1 + len(null))
    return min(1.0, max(len(population_rows(half)), 1) * float(tail))


def _core(rows: np.ndarray, fits: Sequence[Fit]) -> np.ndarray:
    """These units, less the least faithful one after another, until each is nearly always with the rest."""
    together = np.min([fit.similarity.values[np.ix_(rows, rows)] for fit in fits], axis=0)
    kept, totals = np.ones(len(rows), bool), together.sum(axis=1) - 1
    while kept.sum() > 1:
        weakest = np.where(kept, totals, np.inf).argmin()
        if totals[weakest] >= CORE_SIMILARITY * (kept.sum() - 1):
            return rows[kept]
        kept[weakest] = False
        totals -= together[weakest]
    return rows[:0]


def _table(rows: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS).set_index("cluster")


def replication_finding(table: pd.DataFrame) -> str:
    """The table of ``replicate`` in words."""
    text = _finding(table) + table.attrs.get("advice", "")
    return of_assemblies(text) if is_fine(table) else text


def _finding(table: pd.DataFrame) -> str:
    if table.empty:
        return "There is no population that could repeat."
    lasting, small = table[table["repeats"]], table["n_units"] < FEWEST_UNITS
    listed = ", ".join(f"{row.Index} ({row.n_units} units, core of {row.n_core})" for row in lasting.itertuples())
    if lasting.empty:
        subject = "The one population is not" if len(table) == 1 else f"None of the {len(table)} populations is"
        text = f"{subject} shown to repeat in both halves of the epoch. Do not rely on which units go together."
    elif len(lasting) == len(table):
        subject = "The one population repeats" if len(table) == 1 else f"All {len(table)} populations repeat"
        text = f"{subject} in both halves of the epoch: {listed}."
    else:
        verb = "repeats" if len(lasting) == 1 else "repeat"
        text = f"{len(lasting)} of {len(table)} populations {verb} in both halves of the epoch: {listed}."
        if len(rest := table.index[~table["repeats"] & ~small]):
            text += f" Not found again beyond chance: {', '.join(map(str, rest))}."
    if small.any():
        text += f" Too small to judge, with under {FEWEST_UNITS} units: {', '.join(map(str, table.index[small]))}."
    return text

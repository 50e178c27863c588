"""From spike times to counts, epoch by epoch."""

import sys
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.intervals import TOLERANCE, in_order, overlapping, rounding, shared_time
from ..core.limits import MAX_BINS, MAX_COUNTS, check_limit
from ..core.selection import Condition, Conditions, check_spelling, parse_conditions, select_rows, some
from ..core.session import Session, printable
from .artefacts import screen_artefacts
from .duplicates import DuplicateFinder, describe_duplicates
from .epochs import Epoch, resolve_epochs, trial_coords
from .silence import MIN_SILENCE, REMEDY, Activity, describe_absences, describe_joint

WHOLE_RECORDING = "recording"

# Columns of these names have always had a prefix in the counts, and keep it. A new result needs no entry here:
# `core.counts.on_bins` keeps its variables apart from any column.
_RESERVED = {
    *("time", "trial_time", "segment", "unit", "other_unit", "chain", "draw", "cluster", "factor", "epoch"),
    *("other_epoch", "label", "labels", "counts", "clustered", "confidence", "offset", "loadings", "dispersion"),
    *("similarity", "n_factors", "n_clusters", "n_units", "log_density", "baseline", "factors"),
}
_RESERVED_OVER_TIME = {
    *("baseline_low", "baseline_high", "own_baseline", "expected_counts", "signal", "signals", "coupling", "variance"),
    *("covariate", "covariates", "covariate_weight", "reactivation", "region", "population_share", "private_share"),
    *("signal_share", "drift_share", "covariate_share"),
}


class _Bins(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    centre: np.ndarray
    segment: np.ndarray
    intervals: list[list[float]]


def bin_spikes(
    session: Session,
    epochs: str | Iterable[str] | Mapping[str, Any] | None = None,
    *,
    duration: float | None = None,
    offset: float = 0.0,
    align: str | None = None,
    window: tuple[float, float] | None = None,
    relative: bool = False,
    bin_size: float = 0.1,
    min_rate: float = 1.0,
    regions: str | Iterable[str] | None = None,
    where: Conditions | None = None,
    units: Iterable[Any] | None = None,
    mask_silence: bool = False,
    mask_artefacts: bool = False,
    drop_duplicates: bool = False,
    quiet: bool = False,
) -> dict[str, xr.DataArray]:
    """Count each unit's spikes in half-open bins, ``[left, right)``, for each epoch.

    A unit must pass ``min_rate`` in every epoch, so asking for one more epoch can remove units from the others.

    Args:
        session: from ``load``.
        epochs: names from ``session.epochs``, or trials such as ``"trials[response = correct]"``, or a mapping from
            names of your own to a (start, stop) pair, a list of such pairs or an epoch's name. A pynapple
            ``IntervalSet`` or a Neo ``Epoch`` is one epoch, and so is a name without its number, such as "NREM".
            By default, the epochs of the ``epochs_file`` or ``trials_file``, and without one the whole recording.
        duration: seconds to take from each epoch. In an epoch of several intervals, the gaps do not count.
        offset: seconds to skip at the start of each epoch.
        align: for epochs that name trials, the column of times from which ``window`` is measured.
        window: seconds from that event, or from the trial's start, to the start and the stop of what is binned.
        relative: the times in ``align`` count from each trial's start.
        bin_size: in seconds. What is left of an interval after its last whole bin is not used.
        min_rate: keep units above this rate, in Hz, in every epoch. 0 keeps all, silent ones too.
        regions: keep units in these areas.
        where: keep units that meet these conditions on ``session.units``, such as ``"snr > 3"``.
        units: keep the units with these ids.
        mask_silence: make bins missing where all units fall silent at once, or one unit does for long. By default
            such silences give a warning and count as zeros, since they may be real.
        mask_artefacts: make bins missing in which most of the kept units fire at once, and far more than usual. By
            default they give a warning and stay, since a true burst of the network looks the same.
        drop_duplicates: of two units that share most of their spikes, keep only the one with more. By default both
            are kept, with a warning.
        quiet: do not say on standard error how many units each filter removed.

    Returns:
        For each epoch in the order asked, counts over (unit, time), with the same units in each. ``time`` holds bin
        centres and ``segment`` numbers the intervals. A bin that a unit was not observed throughout is NaN.
        Trials also give ``trial_time``, the ``trial``'s id and each of their columns, as coordinates over time.

    Examples:
        >>> binned = mx.bin_spikes(session, {"early": (0, 20), "late": (80, 100)}, bin_size=0.25)
        >>> binned["early"].shape
        (24, 80)
    """
    if not isinstance(session, Session):
        raise InputError(f"bin_spikes needs a Session, not {type(session).__name__}. Call load on the source first.")
    _check_number("bin_size", bin_size, "seconds", positive=True)
    _check_number("min_rate", min_rate, "Hz")
    _check_number("offset", offset, "seconds")
    if duration is not None:
        _check_number("duration", duration, "seconds", positive=True)
    bin_size = (
        float(str(bin_size)) if isinstance(bin_size, np.floating) else bin_size
    )  # 0.1 in single precision is more
    table, removed = _choose_units(session, regions, where, units)

    alignment: dict[str, Any] = {}
    if align is not None or window is not None or relative:
        alignment = {"align": align or "start_time", "window": window, "relative": relative}
        epochs = "trials" if epochs is None else epochs
    if epochs is None and not session._default_epochs:
        whole = _whole_recording(session, table.index, bin_size)
        chosen = {WHOLE_RECORDING: Epoch(whole, slack=rounding(whole, bin_size))}
    else:
        chosen = resolve_epochs(session, session._default_epochs if epochs is None else epochs, alignment, bin_size)
    chosen = {name: _cut(name, epoch, offset, duration, bin_size) for name, epoch in chosen.items()}
    total = sum(_bins_in(epoch, bin_size).sum() for epoch in chosen.values())
    check_limit(total, MAX_BINS, "bins", "Use a larger bin size or shorter epochs, and give times in seconds.")
    check_limit(total * len(table), MAX_COUNTS, "counts (units × bins)", "Use fewer units or larger bins.")
    bins = {name: _lay_bins(name, epoch, bin_size) for name, epoch in chosen.items()}
    for name, grid in bins.items():
        if (short := len(chosen[name].spans) - len(grid.intervals)) and not offset and duration is None:
            session._note(
                f"{short} of {len(chosen[name].spans)} intervals of {name!r} are shorter than a bin, and left out."
            )

    counts, activity, finder = _count(session, table.index, bins)
    absences = _mask(session, table.index, bins, counts, activity, mask_silence)
    keep = np.ones(len(table), bool)
    if min_rate > 0:
        rates = np.array([[_rate(row, bin_size) for row in block] for block in counts.values()])
        slowest = rates.min(axis=0)
        keep = slowest > min_rate * (1 + 1e-12)
        if unseen := int(np.isnan(slowest).sum()):
            removed["observed in every epoch"] = unseen
        removed[f"rate > {min_rate:g} Hz"] = int((~keep).sum()) - unseen
        if not keep.any():
            best = f"The best reaches {np.nanmax(slowest):.3g} Hz. " if unseen < len(keep) else ""
            raise InputError(
                f"No unit fires above {min_rate:g} Hz in every epoch. {best}Lower the minimum rate, or change epochs."
            )
    if duplicates := finder.find(table.index[keep]):
        if drop_duplicates:
            keep &= ~table.index.isin([pair.unit for pair in duplicates])
            removed["not a duplicate"] = len(duplicates)
        else:
            session._note(describe_duplicates(duplicates))
    if absent := [(unit, absences[unit]) for unit in table.index[keep] if unit in absences]:
        session._note(f"{describe_absences(absent)} {'Those bins are missing.' if mask_silence else REMEDY}")
    if not quiet:
        print(printable(describe_removed(int(keep.sum()), removed)), file=sys.stderr)

    attrs = {"bin_size": float(bin_size), "min_rate": float(min_rate), "removed": removed}
    attrs |= _provenance(session) | {"spike_span": [float(activity.first), float(activity.last)]}
    coords = _unit_coords(table[keep])
    taken = {*_RESERVED, *_RESERVED_OVER_TIME, *coords}
    trials = {name: trial_coords(chosen[name].rows, grid.centre, taken) for name, grid in bins.items()}
    aligned = {name: {"align": align} if align and trials[name] else {} for name in bins}
    binned = {
        name: xr.DataArray(
            counts.pop(name)[keep],
            dims=("unit", "time"),
            coords={**coords, "time": grid.centre, "segment": ("time", grid.segment), **trials[name]},
            attrs={"epoch": name, "intervals": grid.intervals, **attrs, **aligned[name]},
            name="counts",
        )
        for name, grid in bins.items()
    }
    for name, epoch in binned.items():
        binned[name] = screen_artefacts(epoch, session._note, mask=mask_artefacts)
    return binned


def describe_removed(n_kept: int, removed: Mapping[str, int]) -> str:
    text = f"Kept {n_kept} of {n_kept + sum(removed.values())} units."
    failures = ", ".join(f"{condition} ({n})" for condition, n in removed.items() if n)
    return f"{text} Removed for not meeting: {failures}." if failures else text


def _provenance(session: Session) -> dict[str, Any]:
    """What lets results be tied to this recording later. Local folder names stay out of files that get shared."""
    known = {
        "source": session.source if "://" in session.source else PurePath(session.source).name or session.source,
        "identifier": session.identifier,
        "units_path": session.units_path,
        "start_time": session.start_time and session.start_time.isoformat(),
        "time_scale": None if session._time_scale == 1 else session._time_scale,
    }
    return {key: value for key, value in known.items() if value is not None}


def _check_number(name: str, value: Any, unit: str, positive: bool = False) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or (positive and value == 0):
        raise InputError(f"{name} must be a number of {unit}, {'above 0' if positive else '0 or more'}, not {value!r}.")


def _choose_units(
    session: Session, regions: str | Iterable[str] | None, where: Conditions | None, ids: Iterable[Any] | None
) -> tuple[pd.DataFrame, dict[str, int]]:
    table, removed = session.units, dict(session.removed)
    conditions = parse_conditions(where)
    if regions is not None:
        conditions.insert(0, Condition("region", "=", (regions,) if isinstance(regions, str) else tuple(regions)))
    check_spelling(table, conditions, "unit")
    if ids is not None:
        ids = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
        if unknown := [unit for unit in ids if unit not in table.index]:
            raise InputError(f"There is no unit {some(unknown)}. The ids are {some(table.index)}.")
        table = table[table.index.isin(ids)]
        removed["id among those listed"] = len(session.units) - len(table)
    table, failed = select_rows(table, conditions, "The units table")
    for condition, n in failed.items():
        removed[condition] = removed.get(condition, 0) + n
    if not len(table):
        raise InputError(f"{describe_removed(0, removed)} Loosen the selection.")
    return table, removed


def _whole_recording(session: Session, unit_ids: pd.Index, bin_size: float) -> np.ndarray:
    if session._recorded is not None:
        return session._recorded
    ends = [time for train in session._trains(unit_ids) if len(train.times) for time in train.times[[0, -1]]]
    if not ends:
        raise InputError("The chosen units have no spikes. Check the source, or choose other units.")
    # Whole multiples of the bin size, widened where rounding would leave a spike just outside.
    first, last = np.floor(np.array([min(ends), max(ends)]) / bin_size + 1e-9)
    return np.array([[min(first * bin_size, min(ends)), (last + 1) * bin_size]])


def _cut(name: str, epoch: Epoch, offset: float, duration: float | None, bin_size: float) -> Epoch:
    """The part of the intervals from offset to offset + duration, on a clock that stops between them."""
    spans = epoch.spans
    lengths = np.maximum(spans[:, 1] - spans[:, 0], bin_size * _bins_in(epoch, bin_size))
    end = np.inf if duration is None else offset + duration
    if offset >= lengths.sum() or (duration is not None and end > lengths.sum() + 100 * TOLERANCE):
        asked = [f"{what} of {s:g} s" for what, s in (("an offset", offset), ("a duration", duration)) if s]
        raise InputError(
            f"The epoch {name!r} lasts {lengths.sum():.6g} s, too short for {' and '.join(asked)}. "
            "Ask for less, or choose a longer epoch."
        )
    before = np.cumsum(lengths) - lengths
    starts = spans[:, 0] + np.maximum(offset - before, 0)
    stops = np.minimum(spans[:, 1], spans[:, 0] + (end - before))
    return epoch._replace(spans=in_order(np.column_stack([starts, stops])))


def _bins_in(epoch: Epoch, bin_size: float) -> np.ndarray:
    return np.floor((epoch.spans[:, 1] - epoch.spans[:, 0] + epoch.slack) / bin_size)


def _lay_bins(name: str, epoch: Epoch, bin_size: float) -> _Bins:
    spans, sizes = epoch.spans, _bins_in(epoch, bin_size).astype(int)
    if not sizes.any():
        raise InputError(
            f"The epoch {name!r} holds no whole bin of {bin_size:g} s: its longest interval is "
            f"{np.diff(spans).max(initial=0):.3g} s. Use a smaller bin size or a longer window."
        )
    spans, sizes = spans[sizes > 0], sizes[sizes > 0]
    segment = np.repeat(np.arange(len(sizes)), sizes)
    last = np.cumsum(sizes) - 1
    first = last - sizes + 1
    origin, step = spans[segment, 0], np.arange(len(segment)) - first[segment]

    # In floating point 3 × 0.1 exceeds 0.3, yet a spike at 0.3 lies on that edge and belongs to the later bin.
    right = origin + (step + 1) * bin_size
    decimal = np.round(right, 9)
    error = 4 * np.spacing(np.maximum(np.abs(origin), np.abs(right)))
    right = np.where(np.abs(right - decimal) <= error, np.minimum(right, decimal), right)
    # An interval's own ends are used exactly, so that neighbouring intervals and epochs share no spike and lose none.
    reaches = right[last] >= spans[:, 1] - 2 * np.maximum(TOLERANCE, error[last])
    right[last] = np.where(reaches, spans[:, 1], right[last])
    left = np.roll(right, 1)
    left[first] = spans[:, 0]
    return _Bins(left, right, origin + (step + 0.5) * bin_size, segment, np.c_[left[first], right[last]].tolist())


def _count(
    session: Session, unit_ids: pd.Index, bins: dict[str, _Bins]
) -> tuple[dict[str, np.ndarray], Activity, DuplicateFinder]:
    counts = {name: np.empty((len(unit_ids), len(grid.left))) for name, grid in bins.items()}
    activity, finder = Activity(session), DuplicateFinder()
    for row, train in enumerate(session._trains(unit_ids)):
        times, unobserved = train
        activity.add(unit_ids[row], train)
        finder.add(unit_ids[row], times)
        for name, grid in bins.items():
            inside = times[slice(*np.searchsorted(times, [grid.left[0], grid.right[-1]]))]
            counts[name][row] = np.searchsorted(inside, grid.right) - np.searchsorted(inside, grid.left)
            if len(unobserved):
                counts[name][row, overlapping(grid.left, grid.right, unobserved)] = np.nan
    return counts, activity, finder


def _mask(
    session: Session,
    unit_ids: pd.Index,
    bins: dict[str, _Bins],
    counts: dict[str, np.ndarray],
    activity: Activity,
    mask_silence: bool,
) -> dict[Any, np.ndarray]:
    """Make unrecorded bins missing, tell of silences, and return the units' absences that touch the bins."""
    recorded = f"Spikes run from {activity.first:.6g} to {activity.last:.6g} s." if activity.n_spikes else ""
    # The outermost bins may hold the recording's ends, and so be partly silent.
    silences = activity.silences(min(g.right[0] for g in bins.values()), max(g.left[-1] for g in bins.values()))
    absences = {}
    for name, grid in bins.items():
        block, epoch = counts[name], np.array(grid.intervals)
        unrecorded = overlapping(grid.left, grid.right, silences.between_trials) & ~np.isnan(block).all(axis=0)
        block[:, unrecorded] = np.nan
        if not (block > 0).any():
            fault = "no unit was observed in it" if np.isnan(block).all() else "it holds no spike"
            raise InputError(
                f"The epoch {name!r}, from {grid.left[0]:.6g} to {grid.right[-1]:.6g} s, is empty: {fault}. "
                f"{recorded or 'The chosen units have no spikes.'} Choose another window."
            )
        if unrecorded.any():
            session._note(
                f"No unit fires between the trials, so that time was not recorded: {unrecorded.sum()} bins of "
                f"{name!r} are missing. The epoch 'trials' leaves them out."
            )
        joint = silences.joint
        if (outside := _beyond_the_ends(activity, grid) & ~unrecorded).any():
            block[:, outside] = np.nan
            session._note(f"{outside.sum()} bins of {name!r} lie outside the recording and are missing. {recorded}")
        # A window may reach a little into a silence, as when its ends are round numbers.
        counted = np.column_stack([grid.left, grid.right])[~np.isnan(block).all(axis=0)]
        within = shared_time(joint, counted) >= np.minimum(MIN_SILENCE, np.diff(joint)[:, 0] / 2)
        if within.any():
            outcome = "Those bins are missing." if mask_silence else f"That would pass for shared activity. {REMEDY}"
            session._note(f"In {name!r}: {describe_joint(joint[within])} {outcome}")
        if mask_silence:
            block[:, overlapping(grid.left, grid.right, joint)] = np.nan
        for unit, spans in silences.absences.items():
            if (touching := overlapping(spans[:, 0], spans[:, 1], epoch)).any():
                absences[unit] = spans[touching]
                if mask_silence:
                    block[unit_ids.get_loc(unit), overlapping(grid.left, grid.right, spans)] = np.nan
    return absences


def _beyond_the_ends(activity: Activity, bins: _Bins) -> np.ndarray:
    """Bins beyond either end, where the silence is too long to be chance: the recording was not running."""
    outside = np.zeros(len(bins.left), bool)
    if activity.n_spikes >= 1000:
        longest_silence = max(1.0, 50 * (activity.last - activity.first) / activity.n_spikes)
        first, last = activity.reach
        if first - bins.left[0] > longest_silence:
            outside |= bins.right <= first
        if bins.right[-1] - last > longest_silence:
            outside |= bins.left > last
    return outside


def _rate(counts: np.ndarray, bin_size: float) -> float:
    seen = counts[~np.isnan(counts)]
    return float(seen.sum() / (len(seen) * bin_size)) if len(seen) else np.nan


def _unit_coords(table: pd.DataFrame) -> dict[str, tuple[str, np.ndarray]]:
    def plain(values: pd.Series | pd.Index) -> tuple[str, np.ndarray]:
        array = values.to_numpy()
        return "unit", array if array.dtype.kind in "biuf" else array.astype(str)

    columns = {f"source_{name}" if name in _RESERVED else str(name): plain(table[name]) for name in table.columns}
    return {"unit": plain(table.index), **columns}

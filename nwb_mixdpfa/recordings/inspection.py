"""A recording in plain text, for someone about to choose its units and epochs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.intervals import union
from ..core.selection import some
from ..core.session import UNKNOWN_REGION, Session, printable
from .duplicates import DuplicateFinder, describe_duplicates
from .silence import REMEDY, Activity, describe_absences, describe_joint

_MIN_RATE = 1.0  # the default of bin_spikes
_IMPLAUSIBLE_RATE = 200.0
_UNITS_STREAMED = 5
_MOST_ROWS = 60


class _Survey(NamedTuple):
    rates: pd.Series  # over the whole recording, by unit
    epoch_rates: pd.DataFrame  # unit × epoch
    first: float
    last: float
    n_gapped: int
    findings: list[str]


def describe(session: Session) -> str:
    """Units per area, what the filters removed, epochs with their lengths and rates, and anything suspicious."""
    units = session.units
    # Reading every unit of a remote file would be most of a download.
    sampled = session.path is None and "://" in session.source and len(units) > _UNITS_STREAMED
    ids = units.index[np.linspace(0, len(units) - 1, _UNITS_STREAMED).astype(int)] if sampled else units.index
    epochs = session.epochs.iloc[:_MOST_ROWS]
    survey = _survey(session, ids, {name: session._epoch(name) for name in epochs.index})

    def rate_cells(rates: pd.Series) -> tuple[str, str]:
        rates = rates.dropna()
        return (f"{rates.median():.1f}", str((rates > _MIN_RATE).sum())) if len(rates) else ("", "")

    rate_heads = ("median Hz", f"units > {_MIN_RATE:g} Hz")
    lines = [session.source]
    if np.isfinite(survey.first):
        lines.append(f"{len(units)} units, with spikes from {survey.first:.1f} to {survey.last:.1f} s")
    if sampled:
        lines.append(f"Times and rates are from {len(ids)} of the units, to keep the download small.")

    regions = units["region"].value_counts()
    rows = [(r, str(n), *rate_cells(survey.rates[units["region"][ids] == r])) for r, n in regions.items()]
    lines += ["", *_table(("area (--region)", "units", *rate_heads), rows)]
    if session.removed:
        lines += [
            "",
            *_table(("filter (--filter)", "units removed"), [(k, str(n)) for k, n in session.removed.items()]),
        ]

    if len(epochs):
        heads = ("epoch (--epoch)", "start", "stop", "length s", "intervals", *rate_heads)
        epoch_rows = [
            (name, f"{start:.1f}", f"{stop:.1f}", f"{length:.1f}", str(n), *rate_cells(survey.epoch_rates[name]))
            for name, start, stop, length, n in epochs.itertuples()
        ]
        lines += ["", *_table(heads, epoch_rows)]
        if len(session.epochs) > len(epochs):
            lines.append(f"and {len(session.epochs) - len(epochs)} more")
        if session._aliases:
            lines += _wrap("By stimulus block, which means the same in every mouse (--epoch):", session._aliases)
    else:
        lines += ["", "No epochs are named. Use the whole recording, --window START STOP or --epochs-file."]

    lines += ["", *_columns("Unit columns (--where)", units.drop(columns="region"))]
    for name in session._table_epochs:
        table = session.intervals[name].drop(columns=["start_time", "stop_time"])
        lines += _columns(f'Columns of {name} (--epoch "{name}[COLUMN=VALUE]")', table)
    if others := [
        name for name in session.intervals if name not in (*session._table_epochs, "epochs", "invalid_times")
    ]:
        lines += _wrap("Other interval tables (--epoch):", some(others, 12).split(", "))
    if session.time_series_names:
        lines += _wrap("Time series:", some(session.time_series_names, 30).split(", "))
    if notes := [*session.notes, *_suspicions(session, survey)]:
        lines += ["", "Worth knowing:", *(f"- {note}" for note in notes)]
    return "\n".join(map(printable, lines))


def _survey(session: Session, ids: pd.Index, epochs: dict[str, np.ndarray]) -> _Survey:
    spans = {name: union(intervals) for name, intervals in epochs.items()}
    activity, finder = Activity(session), DuplicateFinder()
    for unit, train in zip(ids, session._trains(ids), strict=True):
        activity.add(unit, train)
        finder.add(unit, train.times)
    first, last = activity.first, activity.last
    silences = activity.silences(read_others=len(ids) == len(session.units))
    findings = []
    if len(silences.between_trials):
        findings.append("No unit fires between the trials, so that time was not recorded. Use --epoch trials.")
    if len(silences.joint):
        findings.append(f"{describe_joint(silences.joint)} {REMEDY}")
    if silences.absences:
        findings.append(f"{describe_absences(silences.absences.items())} {REMEDY}")
    if duplicates := finder.find(ids):
        findings.append(describe_duplicates(duplicates))

    whole = np.array([[first, last]] if last > first else np.empty((0, 2)))
    rates, epoch_rates, n_gapped = [], [], 0
    for times, unobserved in session._trains(ids):
        unobserved = union(np.vstack([unobserved, silences.between_trials]))
        if len(unobserved):
            times = times[np.searchsorted(unobserved.ravel(), times, "right") % 2 == 0]
        rates.append(_rate(len(times), whole, unobserved))
        n_gapped += _rate(1, whole, unobserved) > 1.000001 * _rate(1, whole, whole[:0])
        epoch_rates.append([_rate(np.diff(np.searchsorted(times, s)).sum(), s, unobserved) for s in spans.values()])
    by_epoch = pd.DataFrame(epoch_rates, ids, list(spans), float)
    return _Survey(pd.Series(rates, ids), by_epoch, first, last, n_gapped, findings)


def _rate(n_spikes: int, spans: np.ndarray, unobserved: np.ndarray) -> float:
    if not len(spans):
        return np.nan
    gaps = np.clip(unobserved, spans[0, 0], spans[-1, 1])
    observed = np.diff(union(np.vstack([spans, gaps]))).sum() - np.diff(gaps).sum()
    return float(n_spikes / observed) if observed > 1e-6 else np.nan


def _suspicions(session: Session, survey: _Survey) -> list[str]:
    found = list(survey.findings)
    if not np.isfinite(survey.first):
        found.append("No unit has any spike.")
    if len(silent := survey.rates.index[survey.rates == 0]):
        found.append(f"{len(silent)} units have no spikes: {some(silent)}.")
    if len(busy := survey.rates.index[survey.rates > _IMPLAUSIBLE_RATE]):
        found.append(f"{len(busy)} units fire above {_IMPLAUSIBLE_RATE:g} Hz, and may be noise: {some(busy)}.")
    if survey.n_gapped:
        found.append(f"{survey.n_gapped} units were not observed throughout. Those bins will be missing, not zero.")
    if len(empty := survey.epoch_rates.columns[~(survey.epoch_rates > 0).any()]):
        found.append(f"These epochs hold no spikes, and may be on another clock: {some(empty)}.")
    if (session.units["region"] == UNKNOWN_REGION).all():
        found.append("No unit has an area. Clustering needs none; to compare with anatomy, give --units-file.")
    return found


def _columns(title: str, table: pd.DataFrame) -> list[str]:
    """Column names, with their values where there are few enough to choose among."""
    parts = []
    for name, column in table.items():
        values = column.unique()
        few = column.dtype.kind != "f" and 1 < len(values) <= min(6, len(column) / 2)
        parts.append(f"{name} ({' | '.join(sorted(map(str, values)))})" if few else str(name))
    return _wrap(f"{title}:", parts) if parts else []


def _wrap(head: str, parts: Iterable[str], width: int = 110) -> list[str]:
    lines = [head]
    for part in parts:
        if len(lines[-1]) + len(part) > width:
            lines.append(" ")
        lines[-1] += f" {part},"
    lines[-1] = lines[-1].removesuffix(",")
    return lines


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [heads, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]

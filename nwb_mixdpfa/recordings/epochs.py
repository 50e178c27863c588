"""From the ways in which an epoch can be asked for to its intervals, and to its trials' columns on each bin."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.intervals import TOLERANCE, in_order, rounding
from ..core.seconds import as_seconds, intervals_of
from ..core.session import Session
from ..core.trials import Trials, rows_of


class Epoch(NamedTuple):
    """Disjoint intervals in order, and the rows of trials that they came from, if any."""

    spans: np.ndarray
    rows: pd.DataFrame | None = None
    slack: float = TOLERANCE  # by which an interval may fall short of its last bin


def resolve_epochs(session: Session, epochs: Any, alignment: Mapping[str, Any], bin_size: float) -> dict[str, Epoch]:
    """The epochs by name. ``alignment`` holds keywords of ``Session.trials``, for those that are named trials."""
    if intervals_of(epochs) is not None or (isinstance(epochs, pd.DataFrame) and {"start", "end"} <= set(epochs)):
        epochs = {"intervals": epochs}
    if isinstance(epochs, Trials):
        epochs = {"trials": epochs}
    if not isinstance(epochs, Mapping):
        names = list(epochs) if isinstance(epochs, Iterable) and not isinstance(epochs, str) else [epochs]
        if not all(isinstance(name, str) for name in names):
            raise InputError("Give epochs as a list of names, or name your own times: {'rest': (600, 700)}.")
        epochs = {name: name for name in names}
    if not epochs:
        raise InputError("The list of epochs is empty. Name at least one, or leave it out for the whole recording.")
    given = {
        str(name): session._epoch(spec, **alignment) if isinstance(spec, str) else _as_intervals(name, spec)
        for name, spec in epochs.items()
    }
    if alignment and not any(isinstance(given[str(n)], Trials) for n, spec in epochs.items() if isinstance(spec, str)):
        raise InputError(
            "Only rows of a table can be aligned to an event, and none of these epochs names one. Ask for the epoch "
            "'trials', or give a table with --trials-file (trials_file=)."
        )
    return {name: _disjoint(session, name, spans, bin_size) for name, spans in given.items()}


def _as_intervals(name: str, spec: Any) -> np.ndarray:
    rows = None
    if (plain := intervals_of(spec)) is not None:
        spec = spec.as_dataframe() if hasattr(spec, "as_dataframe") else plain
    if isinstance(spec, pd.DataFrame | pd.Series):
        for ends in (["start_time", "stop_time"], ["start", "end"]):
            if set(ends) <= set(spec.keys()):
                rows = spec.drop(columns=ends) if isinstance(spec, pd.DataFrame) else None
                spec = spec[ends]
                break
    try:
        spans = np.atleast_2d(np.asanyarray(spec, float) if isinstance(spec, Trials) else as_seconds(spec))
    except (TypeError, ValueError):
        spans = np.empty(0)
    if spans.ndim != 2 or spans.shape[1] != 2 or not len(spans):
        raise InputError(f"The epoch {name!r} must be (start, stop) in seconds, or a list of such pairs.")
    if len(bad := spans[~(np.isfinite(spans).all(axis=1) & (spans[:, 1] > spans[:, 0]))]):
        raise InputError(
            f"The epoch {name!r} has an empty window, from {bad[0, 0]:g} to {bad[0, 1]:g} s. "
            "Give a finite start and a later stop."
        )
    return spans if rows is None or rows.empty else Trials.of(spans, rows)


def _disjoint(session: Session, name: str, given: np.ndarray, bin_size: float) -> Epoch:
    spans, rows = in_order(np.asarray(given)), rows_of(given)
    reach = np.maximum.accumulate(spans[:-1, 1])
    slack = rounding(spans, bin_size)
    if n := int((spans[1:, 0] < reach - slack).sum()):
        session._note(
            f"{n} intervals of {name!r} overlap an earlier one. They start at its end, so no spike counts twice."
        )
    if rows is not None and (rows.index.get_level_values(0) != rows.index.get_level_values(2)).any():
        # Windows around an event lose whole bins, so that the bins of all trials stay on one clock.
        reach = np.maximum(reach, spans[1:, 0] + bin_size * np.ceil((reach - slack - spans[1:, 0]) / bin_size))
    spans[1:, 0] = np.maximum(spans[1:, 0], reach)
    return Epoch(in_order(spans), rows, slack)


def trial_coords(
    rows: pd.DataFrame | None, centres: np.ndarray, taken: Collection[str]
) -> dict[str, tuple[str, np.ndarray]]:
    """For each bin, the time on its trial's clock and its trial's columns. A name that is taken gets a prefix."""
    if rows is None:
        return {}
    stops, zeros = (rows.index.get_level_values(level).to_numpy(float) for level in (1, 2))
    # Where trials overlap, the time belongs to the one that started first.
    row = np.searchsorted(np.maximum.accumulate(stops), centres, "right")
    coords = {"trial_time": ("time", np.round(centres - zeros[row], 9))}
    for name, column in rows.items():
        values = column.to_numpy()
        if values.dtype.kind not in "biuf":
            values = np.array(["" if np.all(pd.isna(value)) else str(value) for value in values])
        label = str(name)
        while label in taken or label in coords:
            label = f"trial_{label}"
        coords[label] = "time", values[row]
    return coords

"""Gather all that the page shows, and write it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from plotly.offline import get_plotlyjs

from ...core.atomic import StrPath
from ...core.counts import timeline_of
from ...core.errors import InputError
from ...core.session import Session
from ...core.words import distinct
from ...figures import style
from ...recordings.channel import Channel
from ...results.link import bin_width
from .. import prose
from ..portrait import Portrait
from ..rendering import render, template_text
from .groups import epoch_data, onset_response, trial_codes
from .tracks import MOST_VALUES, Clock, clocks, track

_MOST_CHANNELS = 6


def write_explorer(
    portraits: Mapping[str, Portrait],
    path: StrPath,
    *,
    title: str,
    session: Session | None = None,
    whole: xr.DataArray | None = None,
    series: Sequence[Channel] = (),
    overwrite: bool = False,
) -> Path:
    """``whole`` has all fitted units' counts over the recording. Without it the raster has the fitted time alone."""
    fits = {name: portrait.fit for name, portrait in portraits.items()}
    fitted = [fit.counts for fit in fits.values()]
    ids = pd.Index(list(dict.fromkeys(unit for fit in fits.values() for unit in fit.units.index)), dtype=object)
    places, axis = clocks(fitted)
    pieces = list(zip(fitted, places, strict=True)) if whole is None else [(whole, clocks([whole])[0][0])]
    merged = -(-sum(counts.size for counts, _ in pieces) // MOST_VALUES)
    trials = _trials(session)

    epochs = []
    for (name, portrait), clock in zip(portraits.items(), places, strict=True):
        epoch = epoch_data(name, portrait, ids, clock, -(-sum(counts.size for counts in fitted) // MOST_VALUES))
        in_trials = list(_fitted_trials(portrait, clock))
        epoch["bands"] = in_trials or ([_band("trials", "trial", trials.tolist())] if len(trials) else [])
        if not in_trials and len(trials) and whole is not None and len(pieces[0][1].runs()) == 1:
            rates = whole.sel(unit=portrait.fit.units.index).values / pieces[0][1].width
            epoch["responses"] += filter(None, [onset_response(rates, pieces[0][1], trials)])
        epochs.append(epoch | {"span": [clock.left.min(), clock.left.max() + clock.width]})
    data = {
        "ids": distinct(ids),
        "axis": axis,
        "rate": "count" if axis == "bin" else "rate (Hz)",
        "raster": [
            track(counts.values / clock.width, clock, merged, step=1 / clock.width)
            | {"units": ids.get_indexer(counts["unit"].values).tolist()}
            for counts, clock in pieces
        ],
        "behaviour": list(_behaviour(series, pieces, merged)),
        "bands": [*_named_epochs(session), *_fitted_epochs(portraits, places)],
        "epochs": epochs,
        "colours": {"ink": style.INK, "unobserved": style.UNOBSERVED},
    }
    trust = {name: own.answers["trust"] for name, own in portraits.items() if "trust" in own.answers}
    scripts = [get_plotlyjs(), template_text("explorer.js")]
    return render(
        "explorer.html", path, overwrite, title=title, data=data, scripts=scripts, warnings=prose.warnings(fits, trust)
    )


def _band(lane: str, name: str, spans: list[list[float]], colour: str = "#909090") -> dict[str, Any]:
    return {"lane": lane, "name": name, "spans": spans, "colour": colour}


def _named_epochs(session: Session | None) -> Iterator[dict[str, Any]]:
    for name, spans in session._named_epochs.items() if session else ():
        yield _band("epochs", name, np.asarray(spans).tolist(), "#d9d9d9")


def _fitted_epochs(portraits: Mapping[str, Portrait], places: Sequence[Clock]) -> Iterator[dict[str, Any]]:
    for (name, portrait), clock in zip(portraits.items(), places, strict=True):
        counts = portrait.fit.counts
        parts = counts["epoch"].values if counts.attrs.get("pooled") else np.full(len(clock.left), name, object)
        for part in pd.unique(parts):
            own = clock._replace(left=clock.left[parts == part])
            yield _band("fitted", str(part), list(map(own.span, own.runs())), "#c9d3e0")


def _trials(session: Session | None) -> np.ndarray:
    """(trial, 2) the starts and stops in the recording's table of trials."""
    try:
        return np.asarray(session.trials()) if session and "trials" in session.intervals else np.empty((0, 2))
    except InputError:
        return np.empty((0, 2))


def _fitted_trials(portrait: Portrait, clock: Clock) -> Iterator[dict[str, Any]]:
    """In the colours of the clearest conditions."""
    timeline = timeline_of(portrait.fit.counts)
    for by, codes, conditions in list(trial_codes(portrait))[:1]:
        bins = map(slice, timeline.first_bins, timeline.first_bins + timeline.lengths)
        spans = np.array(list(map(clock.span, bins)))
        for code, own in enumerate(conditions):
            yield _band(
                "trials", f"{by}: {own['name']}" if by else "trial", spans[codes == code].tolist(), own["colour"]
            )
        if (codes < 0).any():
            yield _band("trials", "trial", spans[codes < 0].tolist(), style.GREY)


def _behaviour(
    series: Sequence[Channel], pieces: Sequence[tuple[xr.DataArray, Clock]], merged: int
) -> Iterator[dict[str, Any]]:
    if len(series) > _MOST_CHANNELS:
        warnings.warn(
            f"Only {_MOST_CHANNELS} of {len(series)} channels are drawn. Choose with --behaviour.", stacklevel=2
        )
    for channel in series[:_MOST_CHANNELS]:
        tracks, faults = [], []
        for counts, clock in pieces:
            try:
                values = channel.numbers(counts)
            except InputError as error:
                faults.append(error)
                continue
            per_second = bin_width(counts) if channel.kind == "events" else None
            tracks.append(track(values[None] / (per_second or 1), clock, merged))
        if tracks:
            unit = "Hz" if channel.kind == "events" else channel.unit
            yield {"name": channel.name, "unit": unit, "period": channel.period, "tracks": tracks}
        else:
            warnings.warn(f"{channel.name} is not drawn. {faults[0]}", stacklevel=2)

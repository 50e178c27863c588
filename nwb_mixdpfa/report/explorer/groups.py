"""What the page says of one epoch's populations, assemblies and units."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from ...catalogue import questions
from ...catalogue.conditions import columns_of
from ...catalogue.tuning import Tuning
from ...core.counts import timeline_of, trial_clock
from ...core.errors import InputError
from ...core.result import UNKNOWN_REGION, group_nouns, n_assemblies
from ...core.words import counted, distinct
from ...figures import style
from ...figures.looks import condition_looks
from ...figures.trials import FEWEST_SHOWN, MOST_CONDITIONS
from ...questions.trials.responses import average_trials, trial_conditions
from ...results.link import bin_width
from .. import prose
from ..assembly_bars import by_assembly
from ..portrait import Portrait
from ..wording import in_its_words
from .tracks import Clock, packed, track

_MOST_FACTORS = 3
_ASSEMBLY_SHADES = ("#4d4d4d", "#a0a0a0")


def epoch_data(name: str, portrait: Portrait, ids: pd.Index, clock: Clock, merged: int) -> dict[str, Any]:
    """Units are named by their places in ``ids``, and the epoch's tables have a row for each of its ``units``."""
    fit, noun = portrait.fit, group_nouns(portrait.fit)[0]
    rest = np.flatnonzero(~fit.units["clustered"].to_numpy(bool))
    blocks = {label: by_assembly(fit, rows) for label, rows in portrait.members.items()}
    rest = by_assembly(fit, rest[np.argsort(portrait.groups.to_numpy(str)[rest], kind="stable")])
    order = np.concatenate([*blocks.values(), rest])
    groups = []
    paths: list[np.ndarray] = []
    for label, rows in blocks.items():
        curves = list(_trajectories(portrait, label))
        facts = [fact for question in questions().values() for fact in question.facts(portrait, label)]
        if (repeats := portrait.repeats(label)) is not None:
            facts.insert(0, "It repeats in both halves of the epoch." if repeats else "It does not repeat.")
        group = _group(portrait, noun, label, rows, portrait.colours[label], in_its_words(portrait, facts))
        groups.append(group | {"curves": [len(paths) + k for k in range(len(curves))], "strongest": _strongest(curves)})
        paths += curves
    if len(rest):
        groups.append(_group(portrait, noun, -1, rest, style.GREY, []) | {"title": "Unclustered"})
    if n_assemblies(fit):
        assembly = fit.units["assembly"].to_numpy()[order]
        shades = {label: _ASSEMBLY_SHADES[k % 2] for k, label in enumerate(pd.unique(assembly[assembly >= 0]))}
        for label in sorted(shades):
            rows = order[assembly == label]
            groups.append(_group(portrait, "assembly", label, rows, shades[label], [_homes(fit.units.iloc[rows])]))
    return {
        "name": name,
        "found": in_its_words(portrait, [prose.found(fit)])[0],
        "units": ids.get_indexer(fit.units.index).tolist(),
        "order": order.tolist(),
        "areas": portrait.groups.tolist(),
        "facts": list(_unit_facts(portrait)),
        "groups": groups,
        "paths": track(np.reshape(paths, (len(paths), fit.counts.sizes["time"])), clock, merged),
        "responses": [*_trial_responses(portrait), *_tunings(portrait)],
    }


def _trajectories(portrait: Portrait, label: int) -> Iterator[np.ndarray]:
    """The baseline, and the strongest factors at the size of their typical effect. Neither where none was observed."""
    fit, rows = portrait.fit, portrait.members[label]
    own = fit.clusters.sel(cluster=label)
    seen = np.where(np.isfinite(fit.counts.values[rows]).any(axis=0), 1.0, np.nan)
    yield own["baseline"].values * seen
    for factor in range(min(int(own["n_factors"]), _MOST_FACTORS)):
        loadings = np.array([row[factor] for row in fit.units["loadings"].iloc[rows]])
        size = np.copysign(np.sqrt(np.mean(loadings**2)), loadings.mean())  # so that up is more firing
        yield own["factors"].values[:, factor] * size * seen


def _strongest(curves: list[np.ndarray]) -> int:
    """The place of the trajectory that varies most. A baseline can be little but the signal that all units share."""
    return int(np.argmax([np.nan_to_num(pd.Series(curve).var()) for curve in curves]))


def _group(portrait: Portrait, kind: str, label: int, rows: np.ndarray, colour: Any, facts: list[str]) -> dict:
    areas = portrait.groups.iloc[rows].replace("", UNKNOWN_REGION).value_counts()
    makeup = "; " + ", ".join(f"{area} ({n})" for area, n in areas.items()) if (portrait.groups != "").any() else ""
    return {
        "kind": kind,
        "label": int(label),
        "title": f"{kind.title()} {label}",
        "colour": to_hex(colour),
        "members": rows.tolist(),
        "about": counted(len(rows), "unit") + makeup,
        "facts": facts,
        "curves": [],
    }


def _homes(members: pd.DataFrame) -> str:
    homes = ("in population " + members["cluster"].astype(str)).where(members["clustered"], "unclustered")
    return f"Its units: {', '.join(f'{n} {home}' for home, n in homes.value_counts().items())}."


def _unit_facts(portrait: Portrait) -> Iterator[dict[str, str]]:
    fit, noun = portrait.fit, group_nouns(portrait.fit)[0]
    width, means = bin_width(fit.counts), fit.counts.mean("time").values
    for unit, area, mean in zip(fit.units.to_dict("records"), portrait.groups, means, strict=True):
        facts = {str(portrait.groups.name): area or UNKNOWN_REGION}
        facts[noun] = (
            str(unit["cluster"]) if unit["clustered"] else ": ".join(filter(None, ["none", unit.get("reason")]))
        )
        if n_assemblies(fit):
            facts["assembly"] = str(unit["assembly"]) if unit["assembly"] >= 0 else "none"
        facts["confidence"] = f"{unit['confidence']:.2f}{'' if unit['clustered'] else ', in being alone'}"
        if "baseline_loading" in unit and unit["clustered"]:
            facts["loading"] = f"{unit['baseline_loading']:.2f}"
        if "nearest" in unit:
            share = f"{unit['nearest']}, which explains {unit['nearest_share']:.1%} of its variance"
            facts[f"nearest {noun}"] = share if unit["nearest"] >= 0 else "none"
        facts["mean rate"] = f"{mean / width:.3g} Hz" if width else f"{mean:.3g} in a bin"
        yield facts


def trial_codes(portrait: Portrait) -> Iterator[tuple[str, np.ndarray, list[dict[str, str]]]]:
    """For each way of sorting trials: its name, each trial's condition, and those conditions' names and looks."""
    fit, timeline = portrait.fit, timeline_of(portrait.fit.counts)
    names = [average.attrs["by"] for average, _ in portrait.responses]
    for by in names or ([""] if timeline.in_trials else []):
        with suppress(InputError):  # the conditions were given for each trial, and are no column
            _, codes, conditions = trial_conditions(fit, columns_of(fit, by), timeline)
            shown = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:MOST_CONDITIONS])
            looks = zip(np.array(distinct(conditions))[shown].tolist(), condition_looks(conditions[shown]), strict=True)
            named = [{"name": name, "colour": to_hex(look["color"]), "dash": look.get("ls")} for name, look in looks]
            yield by, pd.Index(shown).get_indexer(codes), named


def _trial_responses(portrait: Portrait) -> Iterator[dict[str, Any]]:
    counts, width = portrait.fit.counts, bin_width(portrait.fit.counts)
    event = counts.attrs.get("align")
    axis = "bin of the trial" if not width else f"time from {event} (s)" if event else "time in the trial (s)"
    for by, codes, conditions in trial_codes(portrait):
        mean, _, n = average_trials(counts.values, timeline_of(counts), codes, len(conditions))
        rates = np.where(n >= FEWEST_SHOWN * n.max(axis=2, keepdims=True), mean / (width or 1), np.nan)
        title = f"Mean over trials, by {by}" if by else "Mean over trials"
        yield response(title, axis, trial_clock(counts, width or 1).tolist(), conditions, rates)


def _tunings(portrait: Portrait) -> Iterator[dict[str, Any]]:
    for variable, answer in Tuning().among(portrait.answers).items():
        values = answer["value"].values
        places = distinct(values) if answer.attrs["kind"] == "categorical" else values.tolist()
        rates = answer["unit_rate"].values[:, None]
        yield response(f"Tuning to {variable}", variable, places, [{"name": "", "colour": style.INK}], rates)


def onset_response(rates: np.ndarray, clock: Clock, trials: np.ndarray) -> dict[str, Any] | None:
    """Of (unit, bin) rates in one unbroken stretch: their mean over trials that were not fitted as such."""
    length = np.median(np.diff(trials))
    steps = np.arange(-int(length / clock.width) // 4, int(length / clock.width))
    bins = np.rint((trials[:, :1] - clock.left[0]) / clock.width).astype(int) + steps
    bins = bins[((bins >= 0) & (bins < rates.shape[1])).all(axis=1)]
    if min(bins.shape) < 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a unit that was not observed has no mean
        means = np.array([np.nanmean(row[bins], axis=0) for row in rates])
    places, look = ((steps + 0.5) * clock.width).tolist(), [{"name": "", "colour": style.INK}]
    return response(f"Mean over {len(bins):,} trials", "time in the trial (s)", places, look, means[:, None])


def response(title: str, axis: str, places: list, curves: Sequence[Mapping], rates: np.ndarray) -> dict[str, Any]:
    """``rates`` is (unit, curve, place)."""
    return {"title": title, "axis": axis, "places": places, "curves": curves, **packed(rates.reshape(len(rates), -1))}

"""Small panels about one population, of which the lead figure and the cards are made."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from ..core.words import distinct
from ..figures import style, trials
from ..figures.fits import time_axis
from ..figures.shown import set_shown
from ..questions.trials.preferences import Preference
from ..questions.trials.responses import mean_rates
from .portrait import Portrait

Panel = Callable[[Axes], object]

_SMOOTHING = 1.0  # bins; more would hide fast events
_MOST_NAMED = 14  # units on an axis
_MOST_PREFERENCES = 2


def doing(portrait: Portrait, label: int) -> tuple[list[Panel], list[Panel]]:
    """The panels that show something that a population does, and those in which nothing was found."""
    telling: list[Panel] = []
    flat: list[Panel] = []
    if pair := portrait.response(label):
        average, test = pair
        differs = test is None or test.loc[label, "differs"]
        (telling if differs else flat).append(partial(response, average, test, label))
        telling += [partial(preferring, average, own) for own in portrait.preferences(label)[:_MOST_PREFERENCES]]
    for result in portrait.tunings(label):
        panels = [partial(members_tuning, portrait, result, label), partial(tuning_curve, portrait, result, label)]
        if result["tuned"].sel(cluster=label):
            telling += panels
        else:
            flat += panels[1:]
    return telling, flat


def response(average: xr.Dataset, test: pd.DataFrame | None, label: int, ax: Axes) -> None:
    trials.trial_average(average, label, conditions=test, ax=ax)
    if key := ax.get_legend():
        key.remove()
    by = style.literal(average.attrs["by"], 20)
    _title(ax, "all members" + (f", by {by}" if by else ""))


def preferring(average: xr.Dataset, preference: Preference, ax: Axes) -> None:
    trials.draw_responses(ax, average, preference.response.mean[0], preference.response.sem[0])
    ax.set_ylabel("mean rate (Hz)")
    condition = style.literal(distinct(average["condition"].values)[preference.condition], 16)
    _title(ax, f"{len(preference.rows)} most selective for {condition}")


def condition_key(average: xr.Dataset, ax: Axes, columns: int = 1) -> None:
    """Fill the axes with the legend of the conditions."""
    nothing = np.full(average["n_trials"].shape, np.nan)
    lines = trials.draw_responses(ax, average, nothing, nothing)
    ax.clear()
    ax.set_axis_off()
    style.legend(
        ax,
        list(lines.values()),
        lines,
        loc="center",
        ncol=columns,
        borderpad=0,
        columnspacing=1,
        title=f"{style.literal(average.attrs['by'])} (trials)",
        title_fontsize="small",
    )


def tuning_curve(portrait: Portrait, result: xr.Dataset, label: int, ax: Axes) -> None:
    own, colour = result.sel(cluster=label), portrait.colours[label]
    places = _values(ax, result)
    if result.attrs["kind"] == "categorical":
        ax.errorbar(places, own["rate"], own["rate_sem"], fmt="o", ms=4, color=colour)
    else:
        ax.plot(places, own["rate"], color=colour, lw=1.4)
        ax.fill_between(
            places, own["rate"] - own["rate_sem"], own["rate"] + own["rate_sem"], color=colour, alpha=0.2, lw=0
        )
    ax.set(ylabel="mean rate (Hz)", ylim=(0, None))
    _title(ax, "all members" if own["tuned"] else "no tuning shown")
    style.open_frame(ax)


def members_tuning(portrait: Portrait, result: xr.Dataset, label: int, ax: Axes) -> None:
    """In the raster's order, which knows nothing of the variable: a diagonal is a finding."""
    rates = np.ma.masked_invalid(result["unit_rate"].values[portrait.members[label]])
    scaled = rates / rates.max(axis=1, keepdims=True).clip(min=1e-9)
    places = _values(ax, result), np.arange(len(rates))
    mesh = ax.pcolormesh(*places, scaled, cmap="Greys", vmin=0, vmax=1, shading="nearest", rasterized=True)
    set_shown(mesh, y=portrait.fit.units.index[portrait.members[label]])
    ax.set(yticks=[], ylabel="members, in order", ylim=(len(rates) - 0.5, -0.5))
    _title(ax, "each member, up to its peak")


def confidence(portrait: Portrait, label: int, ax: Axes) -> None:
    units = portrait.fit.units.iloc[portrait.members[label]].sort_values("confidence", ascending=False, kind="stable")
    core = portrait.answers["replication"].loc[label, "core"] if portrait.repeats(label) else units.index
    inside, places = units.index.isin(core), np.arange(len(units))
    width = 0.8 if len(units) < 60 else 1.0
    colours = [portrait.colours[label] if own else style.GREY for own in inside]
    set_shown(ax.bar(places, units["confidence"], width, color=colours)[0], x=units.index)
    named = len(units) <= _MOST_NAMED
    ax.set_xticks(places if named else [], [style.literal(unit, 10) for unit in units.index] if named else [])
    crowded = sum(len(str(unit)) + 1 for unit in units.index) > 24
    ax.tick_params(axis="x", labelrotation=90 if crowded else 0, length=0)
    ax.set(ylim=(0, 1.02), yticks=[0, 0.5, 1], ylabel="confidence", xlabel="unit" if named else f"{len(units)} members")
    _title(ax, "members" if inside.all() else "members; grey is outside the core")
    style.open_frame(ax)


def course(portrait: Portrait, label: int, ax: Axes) -> None:
    """The members' mean rate over the excerpt, with behaviour drawn over it."""
    time, name = time_axis(portrait.fit)
    span, colour = portrait.excerpt, portrait.colours[label]
    rate = smoothed(mean_rates(portrait.fit, [portrait.members[label]])[:, span])[0]
    ax.plot(time[span], rate, color=colour, lw=1.1)
    ax.set(xlabel=name, ylabel="mean rate (Hz)", xmargin=0)
    style.open_frame(ax)
    if (series := portrait.companion(label)) is not None:
        twin = ax.twinx()
        draw_series(portrait, series, twin)
        twin.spines["top"].set_visible(False)


def draw_series(portrait: Portrait, name: str, ax: Axes) -> None:
    time, values = time_axis(portrait.fit)[0][portrait.excerpt], portrait.behaviour[name][portrait.excerpt]
    ax.set(ylabel=style.literal(name, 18), xmargin=0)
    if name in portrait.events:
        ax.vlines(time[values > 0], 0.85, 1, color=style.INK, lw=0.6)
        ax.set(ylim=(0, 1), yticks=[])
        return
    tuned = portrait.answers.get(f"tuning:{name}")
    look: dict[str, Any] = {"lw": 0.8}
    if tuned is not None and tuned.attrs["kind"] == "circular":  # a line would cross the axis at every turn
        look = {"ls": "", "marker": ".", "ms": 1.5}
    ax.plot(time, values, color=style.INK, alpha=0.75, **look)
    ax.yaxis.set_major_locator(MaxNLocator(3))


def smoothed(values: np.ndarray) -> np.ndarray:
    """Along the last axis, with what was not observed left so."""
    seen = np.isfinite(values)
    top, bottom = (gaussian_filter1d(part, _SMOOTHING, axis=-1) for part in (np.where(seen, values, 0.0), 1.0 * seen))
    return np.where(seen, top / bottom.clip(min=1e-9), np.nan)


def _values(ax: Axes, result: xr.Dataset) -> np.ndarray:
    """Where a tuning's values lie on the horizontal axis, which is labelled for them."""
    values = result["value"].values
    ax.set_xlabel(style.literal(result.attrs["variable"]))
    if result.attrs["kind"] != "categorical":
        return values
    step = -(-len(values) // 8)
    ax.set_xticks(range(0, len(values), step), [style.literal(v, 8) for v in distinct(values)[::step]])
    return np.arange(len(values))


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium")

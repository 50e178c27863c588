"""The figure that leads a report: the ordered raster, the areas, and what each population does."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Annotation
from matplotlib.ticker import MaxNLocator

from ..catalogue.conditions import columns_of
from ..catalogue.question import Drawing
from ..core.errors import InputError
from ..core.result import n_assemblies
from ..core.words import distinct
from ..figures import style
from ..figures.fits import time_axis
from ..figures.shown import set_shown
from ..figures.trials import FEWEST_SHOWN, MOST_CONDITIONS, clock_label, commonest
from ..questions.trials.responses import average_trials, trial_conditions, trial_timeline
from . import population_panels as panels
from .assembly_bars import by_assembly, draw_assemblies
from .portrait import Portrait

WIDTH = 10.4  # inches
_MOST_SHOWN = 5  # populations; the cards have the others
_MOST_STACKED = 3
_STACKED_RASTER = 4.2  # inches
_MOST_AREAS = 16
_MOST_RASTERS = 4  # conditions side by side
_REST_HEIGHT = 0.2  # the largest share of the raster for the unclustered units
_ROW_HEIGHT = 1.75  # inches
_KEY_LETTERS = 80  # that fit across the legends
_RANGE = -0.3, 2.5  # standard deviations, from white to black


def lead_figure(portrait: Portrait, stacked: bool = False) -> Drawing:
    """``stacked`` puts the populations below the raster, for one column of a journal."""
    repeating = [label for label in portrait.members if portrait.repeats(label)]
    shown = (repeating or list(portrait.members))[: _MOST_STACKED if stacked else _MOST_SHOWN]
    rows = {label: _panels(portrait, label, len(shown) == 1) for label in shown}
    averages = [pair[0] for label in shown if (pair := portrait.response(label))]
    keys = list({average.attrs["by"]: average for average in averages if average.attrs["by"]}.values())
    columns, key_height = _key_shape(keys)
    n_rows = len(rows[shown[0]]) if len(shown) == 1 else len(shown)
    height = (n_rows if stacked else max(n_rows, 2.5)) * _ROW_HEIGHT + key_height + 0.3

    def draw(figure: Figure) -> None:
        if not shown:
            _raster(portrait, figure)
            return
        if stacked:
            left, right = figure.subfigures(2, 1, squeeze=False, height_ratios=[_STACKED_RASTER, height]).ravel()
        else:
            widths = [5.6 + 0.06 * len(_areas(portrait)), 4.8]
            left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=widths).ravel()
        _raster(portrait, left)
        heights = [(height - key_height) / len(shown)] * len(shown)
        if keys:
            heights.insert(0, key_height)
        parts = list(right.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel())
        for average, ax in zip(
            keys, parts.pop(0).subplots(1, len(keys), squeeze=False)[0] if keys else (), strict=True
        ):
            panels.condition_key(average, ax, columns)
        for part, (label, own) in zip(parts, rows.items(), strict=False):
            fleeting = ", does not repeat" if portrait.repeats(label) is False else ""
            title = f"{style.noun(portrait.fit).title()} {label}: {len(portrait.members[label])} units{fleeting}"
            heading = part.suptitle(title, x=0.045, ha="left", fontweight="bold", fontsize="medium")
            dot = Annotation("■", (0, 0.5), (-3, 0), heading, "offset points", ha="right", va="center")
            part.add_artist(dot).set(color=portrait.colours[label], in_layout=False)
            shape = (1, len(own)) if len(shown) > 1 else (len(own), 1)
            for index, (panel, ax) in enumerate(zip(own, part.subplots(*shape, squeeze=False).ravel(), strict=True)):
                panel(ax)
                if index and len(shown) > 1 and ax.get_ylabel() == part.axes[0].get_ylabel():
                    ax.set_ylabel("")

    size = (WIDTH / 2, _STACKED_RASTER + height) if stacked else (WIDTH, height)
    return Drawing("The populations", _caption(portrait, shown, bool(repeating)), size, draw)


def _key_shape(keys: list[xr.Dataset]) -> tuple[int, float]:
    """The columns of each legend of conditions, and the inches that the tallest takes."""
    if not keys:
        return 1, 0.0
    names = [key["condition"].values[commonest(key, MOST_CONDITIONS)] for key in keys]
    longest = max(len(style.literal(name)) for own in names for name in distinct(own))
    columns = max(1, _KEY_LETTERS // len(keys) // (longest + 12))
    return columns, 0.3 + 0.16 * -(-max(map(len, names)) // columns)


def _panels(portrait: Portrait, label: int, alone: bool) -> list[panels.Panel]:
    """Two side by side, or three above one another for the only population."""
    telling, flat = panels.doing(portrait, label)
    course: list[panels.Panel] = [partial(panels.course, portrait, label)]
    plain = flat[:1] if portrait.responses else course
    return (telling + plain)[:3] if alone else telling[:2] or plain or course


def _caption(portrait: Portrait, shown: list[int], repeating: bool) -> str:
    if _by_trial(portrait):
        by = portrait.responses[0][0].attrs["by"]
        text = f"Each row is a unit's mean response over trials{f', by {by}' if by else ''}"
        if portrait.responses[0][0].sizes["condition"] > _MOST_RASTERS:
            text += f" (the commonest {_MOST_RASTERS})"
    else:
        n_bins = portrait.fit.counts.sizes["time"]
        part = len(range(n_bins)[portrait.excerpt])
        text = "Each row is a unit's smoothed counts"
        if part < n_bins:
            text += f" in {part} of the {n_bins:,} bins"
    text += "; dark is high for that unit. Members are ordered by "
    text += (
        "assembly, which the grey bars mark, and by their loadings" if n_assemblies(portrait.fit) else "their loadings"
    )
    text += f", and ticks give each one's {portrait.groups.name}. " if _areas(portrait) else ". "
    if not shown:
        return text
    total = sum(bool(portrait.repeats(label)) for label in portrait.members) or len(portrait.members)
    which = "each population" if len(shown) == total else f"the largest {len(shown)} of the {total} populations"
    if repeating:
        which += " that repeats" if len(shown) == total else " that repeat"
    text += f"On the right, {which}. "
    if portrait.repeats(shown[0]) is None:
        text += "Whether they repeat was not tested. "
    elif not all(map(portrait.repeats, portrait.members)):
        text += "A hatched bar marks a population that does not repeat. "
    if portrait.responses:
        text += "Bands are one standard error, and a black bar marks when the conditions differ. "
    if any(portrait.preferences(label) for label in shown):
        text += "The most selective members were chosen on half of the trials, and are drawn in the others."
    return text.strip()


def _areas(portrait: Portrait) -> list[str]:
    """The largest areas, unless the units have one at most."""
    sizes = portrait.groups[portrait.groups != ""].value_counts()
    return sorted(sizes.index[:_MOST_AREAS]) if len(sizes) > 1 else []


def _by_trial(portrait: Portrait) -> dict[str, np.ndarray]:
    """By condition, each unit's (unit, trial_time) mean count. Empty where there are no trials."""
    if not portrait.responses:
        return {}
    average, fit = portrait.responses[0][0], portrait.fit
    timeline = trial_timeline(fit)
    try:
        _, codes, conditions = trial_conditions(fit, columns_of(fit, average.attrs["by"]), timeline)
    except InputError:  # the conditions were given for each trial, and are no column
        return {}
    mean, _, n = average_trials(fit.counts.values, timeline, codes, len(conditions))
    mean = np.where(n >= FEWEST_SHOWN * n.max(axis=2, keepdims=True), mean, np.nan)
    names = distinct(conditions)
    return {names[row]: mean[:, row] for row in commonest(average, _MOST_RASTERS)}


def _raster(portrait: Portrait, figure: Figure | SubFigure) -> None:
    fit, areas, images = portrait.fit, _areas(portrait), _by_trial(portrait)
    if images:
        time, label = portrait.responses[0][0]["trial_time"].values, clock_label(portrait.responses[0][0])
    else:
        time, label = time_axis(fit)
        time, images = time[portrait.excerpt], {"": panels.smoothed(fit.counts.values[:, portrait.excerpt])}
    series = portrait.companion(None) if "" in images else None
    widths = [0.1, *([0.2] if n_assemblies(fit) else []), *[4 / len(images)] * len(images)]
    if areas:
        widths.append(0.1 + 0.16 * len(areas))
    rows = [1, 7] if series else [7]
    grid = figure.add_gridspec(len(rows), len(widths), width_ratios=widths, height_ratios=rows, wspace=0)
    strip, *others = [figure.add_subplot(grid[-1, column]) for column in range(len(widths))]

    rest = np.flatnonzero(~fit.units["clustered"].to_numpy(bool))
    blocks: dict[Any, np.ndarray] = {
        **portrait.members,
        "none": rest[np.argsort(portrait.groups.to_numpy(str)[rest], kind="stable")],
    }
    blocks = {name: by_assembly(fit, rows) for name, rows in blocks.items() if len(rows)}
    heights = {name: float(len(rows)) for name, rows in blocks.items()}
    if len(rest) and portrait.members:
        heights["none"] = min(len(rest), (len(fit.units) - len(rest)) * _REST_HEIGHT / (1 - _REST_HEIGHT))
    ends = np.cumsum(list(heights.values()))
    spans = dict(zip(blocks, zip(np.r_[0, ends[:-1]], ends, strict=True), strict=True))
    _strip(strip, portrait, spans, len(rest))
    if n_assemblies(fit):
        draw_assemblies(others.pop(0), fit, blocks, spans)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a unit that was not observed here has no mean
        joined = np.hstack(list(images.values()))
        centre, spread = np.nanmean(joined, axis=1, keepdims=True), np.nanstd(joined, axis=1, keepdims=True)
    half = (time[1] - time[0]) / 2 if len(time) > 1 else 0.5
    shades = colormaps["Greys"].with_extremes(bad=style.UNOBSERVED)
    for ax, (name, image) in zip(others, images.items(), strict=False):
        scores = (image - centre) / spread.clip(min=1e-9)
        for block, (top, bottom) in spans.items():
            smooth = "antialiased" if len(blocks[block]) / (bottom - top) * ends[-1] > 500 else "nearest"
            extent = (time[0] - half, time[-1] + half, bottom, top)
            drawn = ax.imshow(
                scores[blocks[block]],
                shades,
                vmin=_RANGE[0],
                vmax=_RANGE[1],
                aspect="auto",
                extent=extent,
                interpolation=smooth,
                label="unclustered" if block == "none" else f"{style.noun(fit)} {block}",
            )
            set_shown(drawn, y=fit.units.index[blocks[block]])
        ax.set_title(style.literal(name, 56 // len(images)), fontsize="medium")
        ax.xaxis.set_major_locator(
            MaxNLocator(max(2, 6 // len(images)), steps=[1, 2, 5, 10], prune="upper" if len(images) > 2 else None)
        )
        ax.set_xlabel(label if len(images) == 1 else "")
    if len(images) > 1:
        figure.supxlabel(label, fontsize="medium")
        figure.suptitle(style.literal(portrait.responses[0][0].attrs["by"]), fontsize="medium")
    if areas:
        _ticks(others[-1], portrait, areas, blocks, spans)
    for ax in others:
        ax.hlines(ends[:-1], 0, 1, transform=ax.get_yaxis_transform(), color=style.INK, lw=0.5)
        ax.set(ylim=(ends[-1], 0), yticks=[])
    if series:
        above = figure.add_subplot(grid[0, len(widths) - 1 - len(areas[:1])], sharex=others[0])
        panels.draw_series(portrait, series, above)
        above.set_title(above.get_ylabel(), loc="left", fontsize="medium")
        above.set_ylabel("")
        above.yaxis.tick_right()
        above.tick_params(labelbottom=False)
        above.spines[["top", "left"]].set_visible(False)


def _strip(ax: Axes, portrait: Portrait, spans: Mapping[Any, tuple[float, float]], n_rest: int) -> None:
    """Each population's colour and label. One that does not repeat is hatched."""
    total = max(bottom for _, bottom in spans.values())
    ticks: dict[float, str] = {}
    for name, (top, bottom) in spans.items():
        fleeting = name != "none" and portrait.repeats(name) is False
        look: dict[str, Any] = {"hatch": "////", "edgecolor": "white"} if fleeting else {}
        ax.axhspan(top, bottom, facecolor=portrait.colours.get(name, style.GREY), lw=0, **look)
        if not ticks or (top + bottom) / 2 - max(ticks) >= total / 40:
            ticks[(top + bottom) / 2] = str(name)
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.tick_params(length=0)
    label = f"{len(portrait.fit.units)} units, by {style.noun(portrait.fit)}"
    if n_rest and spans["none"][1] - spans["none"][0] < n_rest:
        label += f" ({n_rest} unclustered, drawn thinner)"
    ax.set(ylim=(total, 0), xticks=[], ylabel=label)
    ax.spines[:].set_visible(False)


def _ticks(
    ax: Axes,
    portrait: Portrait,
    areas: list[str],
    blocks: Mapping[Any, np.ndarray],
    spans: Mapping[Any, tuple[float, float]],
) -> None:
    """A column for each area, so that areas need no colours of their own."""
    for name, rows in blocks.items():
        edges = np.linspace(*spans[name], len(rows) + 1)
        column = np.array([areas.index(area) if area in areas else -1 for area in portrait.groups.iloc[rows]])
        known = column >= 0
        colour = portrait.colours.get(name, "#909090")
        bars = ax.bar(column[known], np.diff(edges)[known], 0.8, edges[:-1][known], color=colour, lw=0, snap=False)
        if known.any():
            set_shown(bars[0], y=portrait.fit.units.index[rows[known]], y_end=np.nan)
    ax.vlines(
        np.arange(len(areas) - 1) + 0.5, 0, 1, transform=ax.get_xaxis_transform(), color="#eeeeee", lw=0.5, zorder=0
    )
    ax.set_xticks(
        range(len(areas)),
        [style.literal(area, 14) for area in areas],
        rotation=90,
        fontsize="small" if len(areas) < 9 else "x-small",
    )
    ax.set_xlim(-0.5, len(areas) - 0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

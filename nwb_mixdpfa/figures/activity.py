"""Figures of what populations are tuned to, how they interact, when they return, and what is inside them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from ..core.errors import InputError
from ..core.result import Fit
from ..core.selection import some
from ..core.trials import check_window
from ..core.words import distinct
from ..questions.activity.members import check_fit
from ..questions.activity.order import raster_rows
from . import style
from .fits import cluster_blocks, name_clusters, time_axis
from .shown import set_shown

_MOST_COLUMNS = 700  # about the pixels that a panel has; further bins are averaged, or they would be skipped
MOST_CURVES = 12  # populations in one panel; the largest are drawn
_MOST_WRITTEN = 12  # populations whose cells have room for a lag
_MOST_NAMED = 20  # units on an axis
_CLOSE = {"handlelength": 1, "handletextpad": 0.3, "columnspacing": 0.8}  # for a legend in one row
_DARKEST = 2.5  # standard deviations above a unit's mean


def raster(
    fit: Fit,
    *,
    window: tuple[float, float] | None = None,
    cluster: int | None = None,
    colours: Mapping[int, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The observed counts in the order of ``order_units``. Darker is further above a unit's own mean in the picture.

    ``window`` is a start and a stop on the counts' clock, and ``cluster`` the one population or assembly to draw.

    Sorting makes streaks even in noise, so read a sequence only in a population that ``order_units`` calls ordered.

    Examples:
        >>> mx.plot.raster(fit, window=(10, 20), cluster=1).figure.savefig("raster.png")
    """
    check_fit(fit)
    rows, blocks = raster_rows(fit), cluster_blocks(fit)
    if cluster is not None:
        if cluster not in (labels := [block[0] for block in blocks]):
            raise InputError(f"There is no {style.noun(fit)} {cluster!r}. There are: {some(labels) or 'none'}.")
        rows = rows[fit.units["cluster"].to_numpy()[rows] == cluster]
        blocks = [(cluster, 0, len(rows))]
    if window is not None:
        fit = replace(fit, counts=fit.counts[:, _bins_in(fit, window)])
    ax = style.axes(ax, 9, 4.5)
    time, label = time_axis(fit)
    counts = _thinned(fit.counts.values[rows])
    scores = (counts - counts.mean(axis=1, keepdims=True)) / counts.std(axis=1, keepdims=True).clip(min=1e-9)
    half = (time[1] - time[0]) / 2
    image = ax.imshow(
        scores,
        cmap=colormaps["Greys"].with_extremes(bad=style.UNOBSERVED),
        vmin=0,
        vmax=_DARKEST,
        aspect="auto",
        interpolation="nearest" if len(scores) < 300 else "antialiased",
        extent=(time[0] - half, time[-1] + half, len(scores) - 0.5, -0.5),
    )
    for own, start, size in blocks:
        ax.axhspan(start - 0.5, start + size - 0.5, -0.014, -0.002, color=_colour(own, colours), lw=0, clip_on=False)
        if start + size < len(scores) and size >= len(scores) / 100:
            ax.axhline(start + size - 0.5, color=style.GREY, lw=0.7)
    if cluster is None:
        name_clusters(ax, fit)
    else:
        named = fit.units.index[rows] if len(rows) <= _MOST_NAMED else []
        ax.set_yticks(range(len(named)), [style.literal(unit, 12) for unit in named], fontsize="small")
        ax.set_ylabel(f"{len(rows)} units of {style.noun(fit)} {cluster}")
    ax.tick_params(axis="y", pad=12, length=0)
    ax.set_xlabel(label)
    style.colour_bar(ax, image, "z-score of the count", extend="max", ticks=[0, 1, 2])
    return ax


def _bins_in(fit: Fit, window: Any) -> np.ndarray:
    (start, stop), times = check_window(window), fit.counts["time"].values
    if times.dtype.kind not in "iuf":
        raise InputError("These counts have no clock in numbers, so they cannot be cut by a window.")
    if (inside := (times >= start) & (times < stop)).sum() < 2:
        raise InputError(
            f"The window {start:g} to {stop:g} has fewer than two bins of this fit, which lie from {times.min():g} to "
            f"{times.max():g}."
        )
    return inside


def factors(table: pd.DataFrame, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None) -> Axes:
    """Each trajectory's share of its population's variance against its timescale, from ``describe_factors``.

    The timescale of a trajectory with almost no share is the prior's, and says nothing.

    Examples:
        >>> mx.plot.factors(mx.describe_factors(fit)).figure.savefig("factors.png")
    """
    _check(table, "variance_share", "describe_factors")
    ax = style.axes(ax, 5.4, 3.2)
    marks = {"baseline": _mark("s"), "factor": _mark("o")}
    for cluster in table["cluster"].unique()[:MOST_CURVES]:
        own, shade = table[table["cluster"] == cluster], _colour(cluster, colours)
        for marker, rows in (("s", own[:1]), ("o", own[1:])):
            (dots,) = ax.plot(rows["timescale"], rows["variance_share"], marker, color=shade, mec="white", ms=7)
            dots.set(clip_on=False, in_layout=False)
            set_shown(dots, name=f"{style.noun(table)} {cluster}, {'baseline' if marker == 's' else 'factor'}")
        marks[f"{style.noun(table)} {cluster}"] = Line2D([], [], color=shade, lw=5)
    ax.set(xscale="log", xlabel="timescale (s)", ylabel="share of its variance", ylim=(0, 1.02))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    style.legend(ax, list(marks.values()), marks, loc="upper left", bbox_to_anchor=(1, 1))
    style.open_frame(ax)
    return ax


def tuning(
    result: xr.Dataset,
    cluster: int = 0,
    part: Literal["rate", "units"] = "rate",
    *,
    colours: Mapping[int, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One population's tuning, from ``tuning``: its mean "rate", or its "units" sorted by the value that they prefer.

    The band is one standard error, and no test. Sorted units form a diagonal even without tuning, so read the title.

    Examples:
        >>> speed = mx.tuning(fit, session.time_series("running_speed"))
        >>> mx.plot.tuning(speed, cluster=1, part="units").figure.savefig("tuning.png")
    """
    _check(result, "occupancy", "tuning")
    if part == "units" and "unit_rate" not in result:
        raise InputError('The tuning of a transform has no single units. Draw part="rate".')
    if cluster not in result.indexes["cluster"]:
        raise InputError(f"There is no population {cluster!r}. There are: {some(result['cluster'].values)}.")
    if part not in ("rate", "units"):
        raise InputError(f"There is no part {part!r}. Choose 'rate' or 'units'.")
    ax = style.axes(ax, 4.8, 3.2)
    own, categorical = result.sel(cluster=cluster), result.attrs["kind"] == "categorical"
    x = np.arange(result.sizes["value"]) if categorical else result["value"].values
    if part == "units":
        members = result.isel(unit=result["unit_cluster"].values == cluster)
        rates = members["unit_rate"].values
        rates = rates[np.argsort(np.nan_to_num(rates).argmax(axis=1) if categorical else members["preferred"].values)]
        peaks = np.nan_to_num(rates).max(axis=1, keepdims=True).clip(min=1e-9)
        shades = colormaps["Greys"].with_extremes(bad=style.UNOBSERVED)
        mesh = ax.pcolormesh(x, np.arange(len(rates)), rates / peaks, shading="nearest", cmap=shades, vmin=0, vmax=1)
        style.colour_bar(ax, mesh, "share of the unit's peak")
        ax.set(yticks=[], ylim=(len(rates) - 0.5, -0.5), ylabel=f"{len(rates)} units, by preferred value")
    else:
        rate, error, shade = own["rate"].values, own["rate_sem"].values, _colour(cluster, colours)
        if categorical:
            ax.errorbar(x, rate, error, fmt="o", color=shade)
            ax.set_xlim(-0.5, len(x) - 0.5)
        else:
            ax.plot(x, rate, ".-", color=shade)
            ax.fill_between(x, rate - error, rate + error, color=shade, alpha=0.2, lw=0)
        ax.set(ylabel="mean rate (Hz)", ylim=(0, None))
        style.open_frame(ax)
    if categorical:
        style.slanted_ticks(ax, distinct(result["value"].values))
    ax.set_xlabel(style.literal(result.attrs["variable"]))
    verdict = "tuned" if own["tuned"] else "not shown to be tuned"
    shares = f"{float(own['strength']):.0%} of its variance, chance {float(own['chance']):.0%}"
    ax.set_title(f"{style.noun(result).title()} {cluster}: {verdict}\n{shares}", loc="left", fontsize="medium")
    return ax


def interaction(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The linked pairs of ``compare_populations``. A number is the time by which the row leads the column.

    A blank is a link that was not shown, which need not be one that is absent.

    Examples:
        >>> mx.plot.interaction(mx.compare_populations(fit)).figure.savefig("links.png")
    """
    _check(table, "linked", "compare_populations")
    labels = pd.Index(np.union1d(table["cluster"], table["other_cluster"]))
    ax = style.axes(ax, 5, 4)
    strength = np.where(np.eye(len(labels)), np.nan, 0.0)
    for pair in table[table["linked"]].itertuples():
        row, column = labels.get_indexer([pair.cluster, pair.other_cluster])[:: 1 if pair.lag >= 0 else -1]
        strength[row, column] = strength[column, row] = pair.strength
        if (pair.lag_low > 0 or pair.lag_high < 0) and len(labels) <= _MOST_WRITTEN:
            ink = "white" if pair.strength > 0.6 else style.INK
            ax.text(column, row, f"{abs(pair.lag):.3g}", ha="center", va="center", fontsize="small", color=ink)
    image = ax.imshow(strength, cmap=colormaps["Greys"].with_extremes(bad=style.UNOBSERVED), vmin=0, vmax=1)
    style.colour_bar(ax, image, "strength, where linked")
    ticks = np.arange(0, len(labels), -(-len(labels) // 20))
    ax.set_xticks(ticks, labels[ticks], fontsize="small")
    ax.set_yticks(ticks, labels[ticks], fontsize="small")
    ax.set(xlabel=f"following {style.noun(table)}", ylabel=f"leading {style.noun(table)}")
    title = f"{table['linked'].sum()} of {len(table)} pairs linked"
    if ax.texts:
        title += "; clear leads in seconds"
    ax.set_title(title, loc="left", fontsize="medium")
    return ax


def transform(result: xr.Dataset, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None) -> Axes:
    """The baselines from ``transform``, one above the other on one scale. A grey line is the rate in the fit.

    Members can trade activity while the baseline stays flat, as on a ring. That shows only in the factors.

    Examples:
        >>> mx.plot.transform(mx.transform(fit, counts["task_1"])).figure.savefig("followed.png")
    """
    _check(result, "baseline_low", "transform")
    result = result.isel(cluster=result["n_units"].values > 1)
    _check(result, "baseline_low", "transform")
    return _stacked(result["baseline"], result.attrs, "baseline (log rate)", colours, ax)


def reactivation(
    result: pd.DataFrame | xr.Dataset, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """The strengths from ``reactivation`` beside chance or, if it was asked ``over_time``, their time courses.

    Only the mean is tested. Single peaks occur by chance too, in populations that are not present.

    Examples:
        >>> mx.plot.reactivation(mx.reactivation(fit, counts["task_1"], over_time=True)).figure.savefig("return.png")
    """
    _check(result, "present", "reactivation")
    if isinstance(result, xr.Dataset):
        notes = np.where(result["present"], "present", "not shown")
        return _stacked(result["time_course"], result.attrs, "strength less chance", colours, ax, notes)
    ax = style.axes(ax, 6, 1.3 + 0.25 * len(result))
    rows, edges = np.arange(len(result)), [_colour(cluster, colours) for cluster in result.index]
    faces = [edge if present else "white" for edge, present in zip(edges, result["present"], strict=True)]
    ax.hlines(rows, result["chance"], result["strength"], color=style.GREY)
    (chance,) = ax.plot(result["chance"], rows, "|", color=style.INK, ms=11)
    (fitted,) = ax.plot(result["fitted_strength"], rows, "x", color=style.INK, ms=5)
    ax.scatter(result["strength"], rows, c=faces, edgecolors=edges, zorder=3)
    ax.set_yticks(rows, [f"{style.noun(result)} {cluster}" for cluster in result.index], fontsize="small")
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="mean correlation along\nthe fitted pattern")
    names = ["chance", "as fitted", "present"]
    style.legend(ax, [chance, fitted, _mark("o")], names, loc="lower right", bbox_to_anchor=(1, 1), ncol=3, **_CLOSE)
    style.open_frame(ax)
    return ax


def _stacked(
    curves: xr.DataArray,
    attrs: Mapping[str, Any],
    quantity: str,
    colours: Mapping[int, Any] | None,
    ax: Axes | None,
    notes: np.ndarray | None = None,
) -> Axes:
    """(cluster, time) curves one above the other, with a bar for their common scale."""
    curves = curves[:MOST_CURVES]
    ax = style.axes(ax, 9, 1.2 + 0.7 * len(curves))
    time, size, label = curves["time"].values, attrs.get("bin_size"), "time (s)"
    if size is None or time.dtype.kind not in "iuf":
        time, label = np.arange(len(time)), "bin"
    elif not np.allclose(np.diff(time), size):
        time, label = (np.arange(len(time)) + 0.5) * size, "time, with segments end to end (s)"
    values, time = _thinned(curves.values), _thinned(time[None])[0]
    spacing = max(float(values.max(axis=1).filled(0).max() - values.min(axis=1).filled(0).min()), 1e-6)
    for row, (cluster, own) in enumerate(zip(curves["cluster"].values.tolist(), values, strict=True)):
        ax.axhline(-row * spacing, color=style.GREY, lw=0.7)
        (line,) = ax.plot(time, own - row * spacing, color=_colour(cluster, colours), lw=0.9)
        set_shown(line, name=str(cluster), y=np.ma.filled(own, np.nan))
    names = [f"{style.noun(curves.assign_attrs(attrs))} {cluster}" for cluster in curves["cluster"].values]
    names = names if notes is None else [f"{name}\n{note}" for name, note in zip(names, notes, strict=False)]
    ax.set_yticks(-spacing * np.arange(len(names)), names, fontsize="small")
    bar = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, spacing)[1]
    ax.plot([1.01, 1.01], [0, bar], color=style.INK, lw=2, transform=ax.get_yaxis_transform(), clip_on=False)
    ax.text(1.02, bar / 2, f"{bar:g}", va="center", fontsize="small", transform=ax.get_yaxis_transform())
    where = f" in {style.literal(attrs['epoch'])}" if attrs.get("epoch") else ""
    ax.set_title(f"{quantity.capitalize()}{where}", loc="left", fontsize="medium")
    ax.set(xlabel=label, xmargin=0)
    style.open_frame(ax)
    return ax


def _thinned(values: np.ndarray) -> np.ma.MaskedArray:
    """(row, time) with neighbouring bins averaged until they fit a panel."""
    starts = np.unique(np.linspace(0, values.shape[1], _MOST_COLUMNS, endpoint=False).astype(int))
    sums, seen = (
        np.add.reduceat(part, starts, axis=1, dtype=float) for part in (np.nan_to_num(values), np.isfinite(values))
    )
    return np.ma.masked_where(seen == 0, sums / seen.clip(min=1))


def _check(result: Any, field: str, source: str) -> None:
    if not isinstance(result, pd.DataFrame | xr.Dataset) or field not in result:
        raise InputError(f"This figure draws what {source} returns. Call mx.{source} first, and give its result.")
    if not result["cluster" if "cluster" in result else field].size:
        raise InputError(
            f"This result of {source} is empty, as the fit has too few populations. There is nothing to draw."
        )


def _colour(cluster: int, colours: Mapping[int, Any] | None) -> Any:
    return (colours or {}).get(cluster, style.colour(cluster))


def _mark(marker: str) -> Line2D:
    return Line2D([], [], ls="", marker=marker, color=style.INK)

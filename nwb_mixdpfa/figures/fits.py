"""Figures of one epoch's fit."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from ..core.errors import InputError
from ..core.result import Fit, is_fine
from ..core.words import counted
from ..questions.anatomy import unit_groups
from . import style
from .shown import set_shown

Quantity = Literal["n_clusters", "n_factors", "log_density"]

_QUANTITIES = {"n_clusters": "clusters (k)", "n_factors": "factors (p)", "log_density": "log density"}
_MOST_COLUMNS = 700  # about the pixels that a panel has; further bins are averaged, or they would be skipped


def similarity(
    fit: Fit,
    *,
    by: str | pd.Series = "region",
    order: Sequence | None = None,
    colours: Mapping[int, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of draws (or resamples) that put two units together, sorted by cluster, with each unit's area as bars.

    ``by`` chooses another unit column for the bars. ``order`` lists unit ids, to draw several epochs alike.

    The share is not a calibrated probability, and runs high in weak data. ``replicate`` says what repeats.

    Examples:
        >>> mx.plot.similarity(fit).figure.savefig("similarity.png")
    """
    groups = unit_groups(fit, by)
    rows = rows_by_cluster(fit, groups) if order is None else fit.units.index.get_indexer(order)
    if not len(rows) or rows.min() < 0:
        raise InputError("order must list ids of units in this fit, as fit.units.index does.")
    ax = style.axes(ax, 6.4, 6)
    image = ax.imshow(fit.similarity.values[np.ix_(rows, rows)], cmap="Greys", vmin=0, vmax=1)
    set_shown(image, x=fit.units.index[rows], y=fit.units.index[rows])
    style.colour_bar(
        ax, image, "share of resamples in one assembly" if is_fine(fit) else "share of draws in one cluster"
    )
    ax.set(xticks=[], yticks=[])
    if order is None:
        for label, start, size in cluster_blocks(fit):
            edge = style.population_colour(label, colours)
            ax.add_patch(Rectangle((start - 0.5, start - 0.5), size, size, fill=False, ec=edge, lw=1.8, zorder=3))
        name_clusters(ax, fit)
    if (groups != "").any():
        _group_bars(ax, groups.iloc[rows])
    style.settle(ax)
    return ax


def counts(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The observed counts, sorted by cluster, each unit relative to its own mean. Cream is not observed.

    Colours do not compare the rates of different units.

    Examples:
        >>> mx.plot.counts(fit).figure.savefig("counts.png")
    """
    return _activity(fit, fit.counts.values, "Observed counts", ax)


def rates(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The fitted rates, in the order and on the scale of ``counts``.

    They were fitted to these counts, so a likeness is no test of the fit. ``assess`` is.

    Examples:
        >>> mx.plot.rates(fit).figure.savefig("rates.png")
    """
    return _activity(fit, fit.expected_counts.values, "Fitted rates", ax)


def trajectory(fit: Fit, cluster: int = 0, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None) -> Axes:
    """One cluster's baseline with its 95% band, and its three strongest factors, each scaled by its loadings.

    Factors have no fixed sign or rotation, so do not compare them one by one between fits.

    Examples:
        >>> mx.plot.trajectory(fit, cluster=1).figure.savefig("trajectory.png")
    """
    if cluster not in fit.clusters.indexes["cluster"]:
        raise InputError(f"There is no cluster {cluster!r}. This fit has 0 to {fit.clusters.sizes['cluster'] - 1}.")
    ax = style.axes(ax, 8, 2.6)
    own = fit.clusters.sel(cluster=cluster)
    time, label = time_axis(fit)
    loadings = fit.units["loadings"][fit.units["cluster"] == cluster].tolist()
    n_factors = int(own["n_factors"])
    colour = style.population_colour(cluster, colours) if len(loadings) > 1 else style.INK
    ax.fill_between(time, own["baseline_low"], own["baseline_high"], color=colour, alpha=0.22, lw=0)
    ax.plot(time, own["baseline"], color=colour, lw=1.3, label="baseline", zorder=3)
    for factor in range(min(n_factors, 3)):
        effect = own["factors"].values[:, factor] * np.sqrt(np.mean(np.square(loadings)[:, factor]))
        ax.plot(time, effect, color=style.shade(factor, 3), lw=0.7, label=f"factor {factor}")
    ax.set(xlabel=label, ylabel="log rate", xlim=(time[0], time[-1]))
    size = counted(len(loadings), "unit") + ("" if is_fine(fit) else f", {counted(n_factors, 'factor')}")
    ax.set_title(
        f"{style.noun(fit).title() if len(loadings) > 1 else 'Cluster'} {cluster}: {size}",
        loc="left",
        fontsize="medium",
    )
    style.open_frame(ax)
    return ax


def trace(fit: Fit, quantity: Quantity = "n_clusters", *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of "n_clusters", "log_density" or "n_factors" (the mean over units).

    A chain of the collapsed method visits separate modes on purpose, so jumps in its trace are no fault.

    Examples:
        >>> mx.plot.trace(fit, "log_density").figure.savefig("trace.png")
    """
    values = _draws(fit, quantity)
    ax = style.axes(ax, 5, 2.6)
    for chain, row in enumerate(values.mean(axis=2) if values.ndim == 3 else values):
        ax.plot(row, color=style.shade(chain, len(values)), lw=0.9, alpha=0.85, label=f"chain {chain}")
    ax.set(xlabel="draw", ylabel=f"mean {_QUANTITIES[quantity]}" if quantity == "n_factors" else _QUANTITIES[quantity])
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    if quantity == "n_clusters":
        ax.set_ylim(values.min() - 1, values.max() + 1)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.open_frame(ax)
    return ax


def histogram(fit: Fit, quantity: Quantity = "n_clusters", *, ax: Axes | None = None) -> Axes:
    """The draws of "n_clusters", "log_density" or "n_factors" (of a unit's cluster), stacked by chain.

    Clusters of one unit count too, so "n_clusters" can be far above the number of populations.

    Examples:
        >>> mx.plot.histogram(fit, "n_factors").figure.savefig("factors.png")
    """
    values = _draws(fit, quantity)
    values = values.reshape(len(values), -1)
    ax = style.axes(ax, 4, 2.6)
    whole = quantity != "log_density"
    edges = np.arange(values.min() - 1.5, values.max() + 2) if whole else np.histogram_bin_edges(values, 25)
    ax.hist(
        list(values),
        edges.tolist(),
        weights=list(np.full(values.shape, 1 / values.size)),
        color=[style.shade(chain, len(values)) for chain in range(len(values))],
        label=[f"chain {chain}" for chain in range(len(values))],
        stacked=True,
        rwidth=0.85,
    )
    ax.set(xlabel=_QUANTITIES[quantity], ylabel="share of draws", xlim=(max(edges[0], -0.5) if whole else None, None))
    ax.xaxis.set_major_locator(MaxNLocator(6 if whole else 3, integer=whole))
    style.open_frame(ax)
    return ax


def _draws(fit: Fit, quantity: str) -> np.ndarray:
    if quantity not in _QUANTITIES:
        raise InputError(f"There are no draws of {quantity!r}. Choose one of: {', '.join(_QUANTITIES)}.")
    return fit.draws[quantity].values


def rows_by_cluster(fit: Fit, groups: pd.Series) -> np.ndarray:
    """Rows by cluster and then by group, with the unclustered units last."""
    clusters = np.where(fit.units["clustered"], fit.units["cluster"], len(fit.units))
    return np.lexsort((-fit.units["confidence"].to_numpy(), groups.to_numpy(str), clusters))


def cluster_blocks(fit: Fit) -> list[tuple[int, int, int]]:
    """Each cluster's label, first row and size in that order."""
    labels, sizes = np.unique(fit.units["cluster"][fit.units["clustered"]], return_counts=True)
    return list(zip(labels.tolist(), (np.cumsum(sizes) - sizes).tolist(), sizes.tolist(), strict=True))


def name_clusters(ax: Axes, fit: Fit) -> None:
    """Label as many clusters on the vertical axis as there is room for."""
    n_units = len(fit.units)
    rest = int((~fit.units["clustered"]).sum())
    ticks: dict[float, str] = {}
    lines = min(32, ax.bbox.height / ax.figure.dpi * 72 / rcParams["font.size"])  # of text, that fit beside the axes
    for label, start, size in [*cluster_blocks(fit), *([("none", n_units - rest, rest)] if rest else [])]:
        centre = start + (size - 1) / 2
        if not ticks or centre - max(ticks) >= n_units / lines:
            ticks[centre] = str(label)
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.tick_params(axis="y", length=0)
    ax.set_ylabel(f"{n_units} units, by {style.noun(fit)}")


def _group_bars(ax: Axes, groups: pd.Series) -> None:
    names = sorted(groups[groups != ""].value_counts().index[: style.N_GROUP_COLOURS])
    colours = {name: style.group_colour(index) for index, name in enumerate(names)}
    grey = to_rgb(style.GREY)
    strip = np.array([[colours.get(name, grey) for name in groups]])
    # Drawn in the matrix's own axes, beyond its edges, so that they move with it.
    low, high, width = -0.5, len(groups) - 0.5, 0.035 * len(groups)
    near, far = low - 0.25 * width, low - 1.25 * width
    ax.imshow(strip, extent=(low, high, near, far), interpolation="nearest")
    ax.imshow(strip.transpose(1, 0, 2), extent=(far, near, high, low), interpolation="nearest")
    ax.set(xlim=(far, high), ylim=(high, far))
    ax.spines[:].set_visible(False)
    if not groups.isin(names).all():
        colours["unknown" if groups.isin([*names, ""]).all() else "other"] = grey
    longest = max(len(style.literal(name)) for name in colours)
    style.legend(
        ax,
        [Patch(color=shade) for shade in colours.values()],
        colours,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncol=max(2, 52 // (longest + 5)),
        handlelength=1,
        handletextpad=0.4,
        columnspacing=1,
    )


def time_axis(fit: Fit) -> tuple[np.ndarray, str]:
    """Where to draw each bin, and the axis label. Segments are laid end to end."""
    time = fit.counts["time"].values
    size = fit.counts.attrs.get("bin_size")
    if size is None or time.dtype.kind not in "iuf":
        return np.arange(len(time)), "bin"
    if np.allclose(np.diff(time), size):
        return time, "time (s)"
    return (np.arange(len(time)) + 0.5) * size, "time, with segments end to end (s)"


def _activity(fit: Fit, values: np.ndarray, title: str, ax: Axes | None) -> Axes:
    ax = style.axes(ax, 7, 4.5)
    rows = rows_by_cluster(fit, fit.units["region"])
    relative = np.ma.masked_invalid(
        values[rows] / fit.expected_counts.values[rows].mean(axis=1, keepdims=True).clip(1e-9)
    )
    if relative.shape[1] > _MOST_COLUMNS:
        edges = np.linspace(0, relative.shape[1], _MOST_COLUMNS + 1).astype(int)
        relative = np.ma.column_stack([relative[:, start:stop].mean(axis=1) for start, stop in pairwise(edges)])
    time, label = time_axis(fit)
    half = (time[1] - time[0]) / 2
    image = ax.imshow(
        relative,
        cmap=colormaps["Greys"].with_extremes(bad=style.UNOBSERVED),
        vmin=0,
        vmax=3,
        aspect="auto",
        interpolation="nearest" if len(rows) < 300 else "antialiased",
        extent=(time[0] - half, time[-1] + half, len(rows) - 0.5, -0.5),
    )
    set_shown(image, y=fit.units.index[rows])
    for _, start, size in cluster_blocks(fit):
        if start + size < len(rows) and size >= len(rows) / 100:
            ax.axhline(start + size - 0.5, color=style.INK, lw=0.6)
    name_clusters(ax, fit)
    ax.set_xlabel(label)
    ax.set_title(title, loc="left", fontsize="medium")
    style.colour_bar(ax, image, "relative to the unit's mean", extend="max", ticks=[0, 1, 2, 3])
    return ax

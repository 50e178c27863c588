"""Figures that set clusters against anatomy, behaviour and other epochs."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from ..core.errors import InputError
from ..core.result import Fit
from ..questions.anatomy import anatomy_table
from ..questions.epochs.agreement import Comparison
from ..questions.epochs.lineages import matched_numbers
from . import style

_MEASURES = {
    "ari": "ARI of maxPEAR partitions",
    "map_ari": "ARI of MAP partitions",
    "chain_ari": "mean ARI of chains, maxPEAR",
    "chain_map_ari": "mean ARI of chains, MAP",
}
_MOST_ROWS = 30


def anatomy(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The units of each cluster by area, from ``compare_anatomy``. Past 30 clusters, the largest are drawn.

    Colour is the share of a row, so an area with many units looks dark in every row, by chance alone.

    Examples:
        >>> mx.plot.anatomy(mx.compare_anatomy(fit)).figure.savefig("anatomy.png")
    """
    table = anatomy_table(result)
    table = pd.concat([table.iloc[:-1].head(_MOST_ROWS), table.iloc[-1:]])
    table = table[table.sum(axis=1) > 0]
    if table.empty:
        raise InputError(f"No unit has a known {result.attrs['by']}, so there is nothing to draw.")
    table = table[table.sum().nlargest(_MOST_ROWS).index.sort_values()]
    ax = style.axes(ax, 6, 1.6 + 0.25 * len(table))
    shares = table.to_numpy() / table.to_numpy().sum(axis=1, keepdims=True).clip(1)
    style.colour_bar(
        ax, ax.imshow(shares, cmap="Greys", vmin=0, vmax=1, aspect="auto"), f"share of the {style.noun(result)}"
    )
    for row, column in zip(*np.nonzero(shares), strict=True):
        _write_cell(ax, row, column, str(table.iat[row, column]), shares[row, column])
    ax.set_yticks(range(len(table)), ["none" if row == "unclustered" else row for row in table.index], fontsize="small")
    style.slanted_ticks(ax, table.columns)
    ax.set_ylabel(style.noun(result))
    if np.isfinite(result["same_group"]):
        shares_text = f"{result['same_group'].item():.0%} (chance {result['chance'].item():.0%})"
        ax.set_title(f"Pairs of one {style.literal(result.attrs['by'])}: {shares_text}", loc="left", fontsize="medium")
    elif np.isfinite(result.get("explained", np.nan)):
        shares_text = f"{result['explained'].item():.0%} (chance {result['chance'].item():.0%})"
        ax.set_title(f"Variance of {style.literal(result.attrs['by'])}: {shares_text}", loc="left", fontsize="medium")
    return ax


def behaviour(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each population's correlation beside chance, from ``compare_behaviour``. Past 30 rows, the strongest are drawn.

    Slow signals correlate by luck: read a dot against its grey band, and not against zero.

    Examples:
        >>> running = mx.compare_behaviour(fit, session.time_series("running_speed"))
        >>> mx.plot.behaviour(running).figure.savefig("running.png")
    """
    if table.empty:
        raise InputError(f"No {style.noun(table)} was tested, so there is nothing to draw.")
    noun = style.noun(table)
    varying = [column for column in ("epoch", "series") if table[column].nunique() > 1]
    table = table.reset_index(drop=True)
    table = table.loc[(table["correlation"] - table["threshold"]).nlargest(_MOST_ROWS).index.sort_values()]
    names = [
        ", ".join([*(style.literal(row[column], 22) for column in varying), f"{noun} {row['cluster']}"])
        for _, row in table.iterrows()
    ]
    ax = _dots(ax, names, table["correlation"], table["chance"], table["threshold"], table["tied"], "chance", "tied")
    subject = "the series" if "series" in varying else style.literal(table["series"].iloc[0])
    ax.set_xlabel(f"multiple correlation with {subject}")
    return ax


def ari(
    comparison: Comparison,
    measure: Literal["ari", "map_ari", "chain_ari", "chain_map_ari"] = "ari",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The ARI between epochs, and between chains on the diagonal. A star marks a change beyond noise.

    ``measure`` is "ari", "map_ari", or the paper's means over pairs of chains, "chain_ari" and "chain_map_ari".

    Chains share one epoch's noise, so a value below the diagonal's is no evidence of a change. Only the star is.

    Examples:
        >>> mx.plot.ari(comparison, "map_ari").figure.savefig("ari.png")
    """
    if measure not in _MEASURES:
        raise InputError(f"There is no measure {measure!r}. Choose one of: {', '.join(_MEASURES)}.")
    ax = style.axes(ax, 5.6, 4.6)
    values = comparison.matrices[measure].values
    style.colour_bar(ax, ax.imshow(values, cmap="Greys", vmin=0, vmax=1), _MEASURES[measure])
    for (row, column), value in np.ndenumerate(values):
        number = "" if len(values) > 10 else "–" if np.isnan(value) else f"{value:.2f}"
        _write_cell(ax, row, column, f"{number}*" if comparison.changed.values[row, column] else number, value)
    ax.set_yticks(range(len(values)), [style.literal(name) for name in comparison.epochs])
    style.slanted_ticks(ax, comparison.epochs)
    return ax


def change(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """The agreement of halves across epochs, beside its noise ceiling. Past 30 pairs, the largest drops are drawn.

    Pairs that were not judged have no ceiling, and are left out. A change of few units can be confirmed while the
    dot lies within the range of noise.

    Examples:
        >>> mx.plot.change(comparison).figure.savefig("change.png")
    """
    pairs = comparison.pairs.dropna(subset="ceiling")
    if pairs.empty:
        raise InputError("This comparison has no noise ceiling. Make it with compare_epochs(fits, ceiling=True).")
    pairs = pairs.loc[(pairs["ceiling"] - pairs["across"]).nlargest(_MOST_ROWS).index.sort_values()]
    names = [f"{style.literal(pair.epoch, 22)} – {style.literal(pair.other_epoch, 22)}" for pair in pairs.itertuples()]
    limit = pairs["ceiling"] - pairs["margin"]
    ax = _dots(ax, names, pairs["across"], pairs["ceiling"], limit, pairs["changed"], "noise ceiling", "changed")
    ax.set_xlabel("ARI between halves of different epochs")
    return ax


def flow(
    fits: Mapping[str, Fit], *, colours: Mapping[str, Mapping[int, Any]] | None = None, ax: Axes | None = None
) -> Axes:
    """How the units common to all epochs pass between clusters. Matched clusters keep their colour; grey is none.

    "M2" is ``matched_population`` 2 in every epoch, whatever its label there.

    Noise alone makes some units cross over. ``compare_epochs`` says whether there is more to it.

    Examples:
        >>> mx.plot.flow(fits).figure.savefig("flow.png")
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("A flow needs the fits of two or more epochs, by name.")
    units = pd.concat([fit.units["cluster"] for fit in fits.values()], axis=1, join="inner").index
    if units.empty:
        raise InputError("No unit is in every one of these epochs. Draw fewer of them.")
    ax = style.axes(ax, 2 + 1.5 * len(fits), 4.5)
    tables = [fit.units.loc[units] for fit in fits.values()]
    labels = [table["cluster"].where(table["clustered"], -1).to_numpy() for table in tables]
    numbers = matched_numbers(fits)
    lineages = [{c: n for c, n in own.items() if c in here} for own, here in zip(numbers.values(), labels, strict=True)]
    gap, half = 0.2 * len(units) / max(4, *map(len, lineages)), 0.09

    def shade(epoch: int, cluster: int) -> tuple[float, ...]:
        usual = style.colour(lineages[epoch][cluster]) if cluster >= 0 else style.GREY
        return to_rgb((colours or {}).get(list(fits)[epoch], {}).get(cluster, usual))

    tops: list[dict[int, float]] = [{} for _ in tables]
    for epoch, lineage in enumerate(lineages):
        top = 0.0
        for cluster in [*sorted(lineage, key=lineage.__getitem__), -1]:
            size = np.sum(labels[epoch] == cluster)
            tops[epoch][cluster] = top
            ax.add_patch(Rectangle((epoch - half, top), 2 * half, size, color=shade(epoch, cluster), lw=0, zorder=2))
            if cluster >= 0 and size >= len(units) / 28:
                dark = np.dot(shade(epoch, cluster), [0.3, 0.6, 0.1]) < 0.5
                _write_cell(ax, top + size / 2, epoch, f"M{lineage[cluster]}", float(dark))
            top += size + gap

    along = np.linspace(0, 1, 24)
    ease = along**2 * (3 - 2 * along)
    for epoch, (before, after) in enumerate(pairwise(labels)):
        leaving, arriving = dict(tops[epoch]), dict(tops[epoch + 1])
        for source in leaving:
            for target in arriving:
                if size := np.sum((before == source) & (after == target)):
                    upper = leaving[source] + ease * (arriving[target] - leaving[source])
                    x = epoch + half + along * (1 - 2 * half)
                    route = f"{size} from {source} to {target}"
                    ax.fill_between(x, upper, upper + size, color=shade(epoch, source), alpha=0.4, lw=0, label=route)
                    leaving[source] += size
                    arriving[target] += size
    style.slanted_ticks(ax, list(fits), room=72)
    height = len(units) + gap * max(map(len, lineages))
    ax.set(xlim=(-0.2, len(fits) - 0.8), ylim=(height, 0), yticks=[], ylabel=f"{len(units)} units")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _write_cell(ax: Axes, row: float, column: float, text: str, darkness: float) -> None:
    ink = "white" if darkness > 0.6 else style.INK
    ax.text(column, row, text, ha="center", va="center", fontsize="small", color=ink)


def _dots(
    ax: Axes | None,
    names: list[str],
    value: pd.Series,
    reference: pd.Series,
    limit: pd.Series,
    beyond: pd.Series,
    reference_name: str,
    beyond_name: str,
) -> Axes:
    """A dot for each row's value, over a band from its reference to the limit that it must pass."""
    ax = style.axes(ax, 7, 1.3 + 0.25 * len(names))
    rows = np.arange(len(names))
    band = ax.barh(rows, limit - reference, 0.5, left=reference, color=style.GREY, alpha=0.6)
    (mark,) = ax.plot(reference, rows, "|", color=style.INK, ms=11)
    faces = np.where(beyond, style.INK, "white").tolist()
    ax.scatter(value, rows, c=faces, edgecolors=style.INK, zorder=3)
    ax.set_yticks(rows, names, fontsize="small")
    ax.set(xlim=(min(0, value.min()) - 0.03, 1.03), ylim=(len(names) - 0.4, -0.6))
    style.legend(
        ax,
        [mark, band[0], Line2D([], [], ls="", marker="o", color=style.INK)],
        [reference_name, "range of noise", beyond_name],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncol=3,
        borderaxespad=0,
        columnspacing=1,
        handletextpad=0.4,
    )
    style.open_frame(ax)
    return ax

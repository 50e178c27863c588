"""Figures that follow populations through epochs, and that score a fit."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..core.errors import InputError
from . import style

MEASURES = {"rate": "rate (Hz)", "coherence": "coherence", "dimension": "dimension"}
MOST_LINES = 10


def epoch_profile(
    result: xr.Dataset,
    measure: Literal["rate", "coherence", "dimension"] = "coherence",
    *,
    colours: Mapping[int, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure of ``epoch_profile`` with its 95% intervals. Populations that differ have solid lines and a star.

    Ten are drawn at most: those that differ, and then the largest.

    Examples:
        >>> profile = mx.epoch_profile(mx.fit(counts, resolution="fine"))
        >>> mx.plot.epoch_profile(profile, "rate").figure.savefig("profile.png")
    """
    if measure not in MEASURES:
        raise InputError(f"There is no measure {measure!r}. Choose one of: {', '.join(MEASURES)}.")
    if not isinstance(result, xr.Dataset) or f"{measure}_low" not in result:
        raise InputError("Give the result of epoch_profile, as in plot.epoch_profile(epoch_profile(fit)).")
    ax = style.axes(ax, 3 + 0.6 * result.sizes["epoch"], 3.4)
    starred = np.asarray(result.get(f"{measure}_differs", np.zeros(result.sizes["cluster"], bool)))
    chosen = np.sort(np.argsort(~starred, kind="stable")[:MOST_LINES])
    lines, names = [], []
    for rank, place in enumerate(chosen):
        own = result.isel(cluster=place)
        label, differs = int(own["cluster"]), bool(starred[place])
        x = np.arange(result.sizes["epoch"]) + 0.03 * (rank - (len(chosen) - 1) / 2)
        colour = style.population_colour(label, colours)
        ax.vlines(x, own[f"{measure}_low"], own[f"{measure}_high"], color=colour, lw=1)
        face = colour if differs else "white"
        lines += ax.plot(x, own[measure], "o-" if differs else "o:", color=colour, mfc=face, ms=4.5)
        names.append(f"{label}*" if differs else label)
    style.slanted_ticks(ax, result["epoch"].values.tolist(), room=28)
    ax.set(xlim=(-0.4, result.sizes["epoch"] - 0.6), ylim=(0, None), ylabel=MEASURES[measure])
    style.legend(ax, lines, names, loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0)
    style.open_frame(ax)
    return ax


def score(table: pd.DataFrame, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None) -> Axes:
    """Each unit's bits per spike against those of factor analysis. Above the line, the fit predicts it better.

    Examples:
        >>> mx.plot.score(mx.score(fit, counts["task_1"])).figure.savefig("score.png")
    """
    if not isinstance(table, pd.DataFrame) or "factor_analysis_bits_per_spike" not in table:
        raise InputError("Give the result of score, as in plot.score(score(fit, counts)).")
    ax = style.axes(ax, 4.2, 4)
    shades = [
        style.population_colour(row.cluster, colours) if row.clustered else style.GREY for row in table.itertuples()
    ]
    ax.axline((0, 0), slope=1, color=style.INK, lw=0.8, zorder=0)
    ax.scatter(table["factor_analysis_bits_per_spike"], table["bits_per_spike"], s=14, color=shades)
    ax.set(xlabel="factor analysis (bits per spike)", ylabel="this fit (bits per spike)")
    style.open_frame(ax)
    return ax

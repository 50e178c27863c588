"""Figures of what populations do in trials."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ..core.errors import InputError
from ..core.selection import some
from ..core.words import distinct
from ..questions.trials.conditions import TRIALS_PER_CONDITION
from . import style
from .looks import condition_looks
from .shown import set_shown

Part = Literal["rate", "baseline", "factor_0", "factor_1", "factor_2"]

MOST_CONDITIONS = 12  # lines in one panel; the commonest are drawn
FEWEST_SHOWN = 0.1  # of a condition's trials; the mean of the few that last longer is mostly noise


def trial_average(
    result: xr.Dataset,
    cluster: int = 0,
    part: Part = "rate",
    *,
    conditions: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One population's response by condition, from ``trial_average``: its "rate", "baseline", or "factor_0" and so on.

    With ``conditions`` from ``compare_conditions``, a bar marks the times that differ. The band is one standard error
    over trials and takes no account of drift, so only the bar is a test.

    Examples:
        >>> cut = {"pieces": [(start, start + 2) for start in range(0, 40, 2)]}
        >>> pieces = mx.fit(mx.bin_spikes(session, cut)["pieces"], labels=fit.labels, chains=1, draws=2)
        >>> mx.plot.trial_average(mx.trial_average(pieces), cluster=1).figure.savefig("response.png")
    """
    if not isinstance(result, xr.Dataset) or "trial_time" not in result.dims:
        raise InputError("Give what trial_average returns, as in plot.trial_average(trial_average(fit, by='side')).")
    if cluster not in result.indexes["cluster"]:
        raise InputError(f"There is no population {cluster!r}. There are: {some(result['cluster'].values) or 'none'}.")
    own = result.sel(cluster=cluster)
    curves = {"rate": own["rate"], "baseline": own["baseline"]}
    curves |= {f"factor_{k}": own["factors"].sel(factor=k) for k in own["factor"].values}
    curves = {name: curve for name, curve in curves.items() if name == "rate" or curve.notnull().any()}
    if part not in curves:
        raise InputError(f"Population {cluster} has no {part!r}. Choose one of: {', '.join(curves)}.")
    ax = style.axes(ax, 4.6, 3)
    sem = own["rate_sem"].values if part == "rate" else np.nan * own["rate_sem"].values
    lines = draw_responses(ax, result, curves[part].values, sem)
    if conditions is not None and cluster in conditions.index and conditions["stretches"][cluster]:
        ax.set_ymargin(0.14)
        for start, stop in conditions["stretches"][cluster]:
            ax.hlines(0.97, start, stop, transform=ax.get_xaxis_transform(), color=style.INK, lw=3, label="differs")
    if result.attrs["by"]:
        style.legend(
            ax,
            list(lines.values()),
            lines,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            title=style.literal(result.attrs["by"]),
            title_fontsize="small",
        )
    ax.set_ylabel({"rate": "mean rate (Hz)", "baseline": "baseline (log rate)"}.get(part, part.replace("_", " ")))
    ax.set_title(f"{style.noun(result).title()} {cluster}: {int(own['n_units'])} units", loc="left", fontsize="medium")
    return ax


def conditions(table: pd.DataFrame, *, colours: Mapping[int, Any] | None = None, ax: Axes | None = None) -> Axes:
    """How well each population tells held-out trials apart, from ``compare_conditions``. A filled dot differs.

    A larger population has more to tell by, so a higher dot need not mean more selective units.

    Examples:
        >>> cut = {"pieces": [(start, start + 2) for start in range(0, 40, 2)]}
        >>> pieces = mx.fit(mx.bin_spikes(session, cut)["pieces"], labels=fit.labels, chains=1, draws=2)
        >>> mx.plot.conditions(mx.compare_conditions(pieces, ["odd", "even"] * 10)).figure.savefig("told.png")
    """
    if not isinstance(table, pd.DataFrame) or "differs" not in table or table.empty:
        raise InputError("There is nothing to draw. Give a table from compare_conditions, with one population or more.")
    ax = style.axes(ax, 6, 1.2 + 0.25 * len(table))
    rows = np.arange(len(table))
    edges = [style.population_colour(label, colours) for label in table.index]
    faces = [edge if differs else "white" for edge, differs in zip(edges, table["differs"], strict=True)]
    ax.hlines(rows, table["chance"], table["accuracy"], color=style.GREY)
    (mark,) = ax.plot(table["chance"], rows, "|", color=style.INK, ms=11)
    ax.scatter(table["accuracy"], rows, c=faces, edgecolors=edges, zorder=3)
    ax.set_yticks(rows, [f"{style.noun(table)} {label}" for label in table.index], fontsize="small")
    ax.set(xlim=(0, 1.03), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(f"held-out accuracy for\n{style.literal(table.attrs.get('by', 'condition'))}")
    style.legend(ax, [mark], ["chance"], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    style.open_frame(ax)
    return ax


def draw_responses(ax: Axes, result: xr.Dataset, mean: np.ndarray, sem: np.ndarray) -> dict[str, Any]:
    """Draw (condition, trial_time) curves on the clock of ``trial_average``, and give their lines by name."""
    time, n_trials, lines = result["trial_time"].values, result["n_trials"].values, {}
    shown, names = commonest(result, MOST_CONDITIONS), distinct(result["condition"].values)
    for row, look in zip(shown, condition_looks(result["condition"].values[shown]), strict=True):
        curve = np.where(n_trials[row] >= FEWEST_SHOWN * n_trials[row].max(), mean[row], np.nan)
        name = f"{names[row]} ({n_trials[row].max()})"
        (lines[name],) = ax.plot(time, curve, lw=1.4, marker="o" if len(time) == 1 else "", **look)
        band = ax.fill_between(time, curve - sem[row], curve + sem[row], color=look["color"], alpha=0.18, lw=0)
        for artist in (lines[name], band):
            set_shown(artist, name=name)
    if time[0] < 0 < time[-1]:
        ax.axvline(0, color=style.GREY, lw=0.8, zorder=0)
    ax.set_xlabel(clock_label(result))
    ax.set_xmargin(0.01)
    style.open_frame(ax)
    return lines


def commonest(result: xr.Dataset, most: int) -> np.ndarray:
    """The places of the conditions to draw, in order. Those too rare to test are left out, if others are not."""
    sizes = result["n_trials"].values.max(axis=1)
    rows = np.argsort(-sizes, kind="stable")[:most]
    return np.sort(rows[sizes[rows] >= min(TRIALS_PER_CONDITION, sizes.max())])


def clock_label(result: xr.Dataset) -> str:
    event = style.literal(result.attrs["align"])
    return f"time from {event} (s)" if event else "time in the trial (s)"

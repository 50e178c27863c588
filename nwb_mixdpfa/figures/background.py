"""The figure of what is not a population."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from ..core.errors import InputError
from ..core.result import Fit
from . import style
from .fits import cluster_blocks, name_clusters, rows_by_cluster, time_axis
from .shown import set_shown

# Greys and browns, so that the bright colours stay the populations'.
_TERMS = {
    "population": ("its {}", "#1a1a1a"),
    "signal": ("shared signals", "#8c6d46"),
    "covariate": ("covariates", "#d8c29d"),
    "drift": ("its own drift", "#6f6f6f"),
    "private": ("its own, faster", "#dadada"),
}
_SIGNED = LinearSegmentedColormap.from_list("signed", ["#1a1a1a", "white", _TERMS["signal"][1]])
_SIGNAL_SPACING = 6.0  # standard deviations


def background(
    fit: Fit, part: Literal["variance", "signals", "coupling"] = "variance", *, ax: Axes | None = None
) -> Axes:
    """How each unit's "variance" divides between the terms, the shared "signals", or each unit's "coupling" to them.

    The shares are of the fitted log rate. They leave out the noise of spiking, which is often the larger part.

    Examples:
        >>> mx.plot.background(fit).figure.savefig("background.png")
    """
    if fit.background is None:
        raise InputError("This fit was stored before the model had a background. Fit its counts again.")
    draw = {"variance": _variance, "signals": _signals, "coupling": _coupling}.get(part)
    if draw is None:
        raise InputError(f"There is no part {part!r}. Choose 'variance', 'signals' or 'coupling'.")
    if part != "variance" and not fit.background.sizes["signal"]:
        raise InputError("This fit has no shared signal. Draw its 'variance'.")
    ax = style.axes(ax, 7 if part == "signals" else 4.5, 4)
    draw(fit, ax)
    return ax


def _variance(fit: Fit, ax: Axes) -> None:
    assert fit.background is not None
    rows, handles = rows_by_cluster(fit, fit.units["region"]), {}
    edges, left = np.arange(len(rows) + 1) - 0.5, np.zeros(len(rows) + 1)
    for term, (name, colour) in _TERMS.items():
        if (share := fit.background[f"{term}_share"].values[rows]).any():
            right = left + np.append(share, share[-1])
            band = ax.fill_betweenx(edges, left, right, step="post", color=colour, lw=0)
            handles[name.format(style.noun(fit))] = band
            set_shown(band, x=left[:-1], x_end=right[:-1], y=fit.units.index[rows])
            left = right
    ax.set(xlim=(0, 1), ylim=(edges[-1], edges[0]), xlabel="share of the log rate's variance")
    _mark_clusters(fit, ax, "white")
    style.legend(ax, list(handles.values()), handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncol=2)


def _signals(fit: Fit, ax: Axes) -> None:
    assert fit.background is not None
    (time, label), signals = time_axis(fit), fit.background["signals"].values
    levels = -_SIGNAL_SPACING * np.arange(signals.shape[1])
    for number, line in enumerate(ax.plot(time, signals + levels, color=_TERMS["signal"][1], lw=0.7)):
        set_shown(line, name=str(number), y=signals[:, number])
    ax.set_yticks(levels, map(str, range(len(levels))))
    ax.set(xlabel=label, ylabel="shared signal", xlim=(time[0], time[-1]))
    style.open_frame(ax)


def _coupling(fit: Fit, ax: Axes) -> None:
    assert fit.background is not None
    coupling = fit.background["coupling"].values[rows_by_cluster(fit, fit.units["region"])]
    limit = float(np.quantile(np.abs(coupling), 0.98)) + 1e-9
    image = ax.imshow(coupling, cmap=_SIGNED, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    set_shown(image, y=fit.units.index[rows_by_cluster(fit, fit.units["region"])])
    ax.set(xticks=range(coupling.shape[1]), xlabel="shared signal")
    ax.figure.colorbar(
        image, cax=ax.inset_axes((0, 1.02, 1, 0.03)), orientation="horizontal", ticklocation="top", label="coupling"
    )
    _mark_clusters(fit, ax, style.INK)


def _mark_clusters(fit: Fit, ax: Axes, colour: str) -> None:
    for _, start, size in cluster_blocks(fit):
        if size >= len(fit.units) / 100:
            ax.axhline(start + size - 0.5, color=colour, lw=0.6)
    name_clusters(ax, fit)

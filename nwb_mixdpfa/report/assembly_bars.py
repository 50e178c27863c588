"""The assemblies inside each population of a raster."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..core.result import Fit, n_assemblies

_SHADES = (("#4d4d4d", "white"), ("#bdbdbd", "black"))  # of neighbouring bars, and of their numbers
_LEAST_NUMBERED = 1 / 55  # of the raster's height, which a line of small text needs


def by_assembly(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Bring each assembly's rows together, keeping as much of their order as that allows. Those in none come last."""
    if not n_assemblies(fit):
        return rows
    assembly = fit.units["assembly"].to_numpy()[rows]
    middle = pd.Series(np.arange(len(rows))).groupby(assembly).transform("median")
    return rows[np.lexsort((assembly, middle, assembly < 0))]


def draw_assemblies(
    ax: Axes, fit: Fit, blocks: Mapping[Any, np.ndarray], spans: Mapping[Any, tuple[float, float]]
) -> None:
    """A numbered bar for each run of rows in one assembly. ``spans`` has each block's top and bottom."""
    total, count = max(bottom for _, bottom in spans.values()), 0
    for name, rows in blocks.items():
        assembly, edges = fit.units["assembly"].to_numpy()[rows], np.linspace(*spans[name], len(rows) + 1)
        bounds = np.flatnonzero(np.diff(assembly, prepend=-2, append=-2))
        for label, top, bottom in zip(assembly[bounds[:-1]], edges[bounds[:-1]], edges[bounds[1:]], strict=True):
            if label >= 0:
                (shade, ink), count = _SHADES[count % 2], count + 1
                ax.axhspan(top, bottom, 0.08, 0.92, facecolor=shade, lw=0)
                if bottom - top >= _LEAST_NUMBERED * total:
                    ax.text(0.5, (top + bottom) / 2, str(label), color=ink, ha="center", va="center", size="x-small")
    ax.set(xlim=(0, 1), ylim=(total, 0), yticks=[])
    ax.set_xticks([0.5], ["assembly"], rotation=90, fontsize="small")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

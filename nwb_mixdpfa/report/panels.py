"""The report's pictures: figures laid out for a page, and embedded in it."""

import base64
import io
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, get_args

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from ..catalogue.question import Drawing
from ..core.result import Fit, background_finding, is_fine
from ..figures.fits import Quantity
from ..figures.style import plain_style
from . import plot

_WIDTH = 10.4  # inches, drawn at 100 CSS pixels each
_DPI = 150
_FONT_SIZE = 9  # points; a journal's size once the figure is scaled to two columns
_MOST_TRAJECTORIES = 12


class Picture(NamedTuple):
    title: str
    caption: str
    source: str  # a data URL
    width: int  # CSS pixels
    drawing: Drawing | None = None


def picture(
    title: str, caption: str, size: tuple[float, float], draw: Callable[[Figure], object], exact: bool = False
) -> Picture:
    """Unless ``exact``, it is cut to 256 colours, which look much the same at a third of the size."""
    image = io.BytesIO()
    with plain_style({"font.size": _FONT_SIZE}):
        figure = Figure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.05))
        draw(figure)
        figure.savefig(image, format="png", dpi=_DPI, bbox_inches="tight", pil_kwargs={"compress_level": 0})
    reduced = Image.open(image).convert("RGB")
    if not exact:
        reduced = reduced.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    reduced.save(png := io.BytesIO(), "png")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return Picture(title, caption, source, reduced.width * 100 // _DPI, Drawing(title, caption, size, draw))


def epoch_pictures(
    fit: Fit,
    by: str | pd.Series,
    anatomy: xr.Dataset,
    colours: Mapping[int, Any],
    fleeting: Collection[int],
) -> list[Picture]:
    """The pictures of one epoch. ``fleeting`` names the populations that do not repeat."""
    n_clusters = fit.units["cluster"][fit.units["clustered"]].nunique()
    shown = min(n_clusters, _MOST_TRAJECTORIES)
    n_rows = -(-shown // 2)
    with_areas = anatomy.sizes["group"] > 1
    wide_table = anatomy.sizes["group"] > 8 or n_clusters > 20

    def structure(figure: Figure) -> None:
        if with_areas and not wide_table:
            grid = figure.add_gridspec(1, 2, width_ratios=[3, 2], wspace=0.08)
            plot.similarity(fit, by=by, colours=colours, ax=figure.add_subplot(grid[0]))
            plot.anatomy(anatomy, ax=figure.add_subplot(grid[1])).set_box_aspect(min(1.5, 0.4 + 0.12 * n_clusters))
        else:
            plot.similarity(fit, by=by, colours=colours, ax=figure.subplots())

    def activity(figure: Figure) -> None:
        left, right = figure.subplots(1, 2, sharey=True)
        plot.counts(fit, ax=left).child_axes[0].remove()  # one colour bar serves both
        plot.rates(fit, ax=right).set_ylabel("")

    def trajectories(figure: Figure) -> None:
        grid = figure.subplots(n_rows, min(shown, 2), squeeze=False).ravel()
        clusters = sorted(fit.units["cluster"][fit.units["clustered"]].unique(), key=lambda c: (c in fleeting, c))
        for index, ax in enumerate(grid[:shown]):
            plot.trajectory(fit, clusters[index], colours=colours, ax=ax)
            if clusters[index] in fleeting:
                ax.set_title("does not repeat", loc="right", fontsize="medium")
            if index < shown - 2:
                ax.set_xlabel("")
        for ax in grid[shown:]:
            ax.remove()
        fullest = max(grid[:shown], key=lambda ax: len(ax.lines))
        if factors := list(fullest.lines[1:]):
            figure.legend(handles=factors, loc="lower center", bbox_to_anchor=(0.5, 1), ncol=4, frameon=False)

    def background(figure: Figure) -> None:
        if fit.background is None or not fit.background.sizes["signal"]:
            plot.background(fit, ax=figure.subplots())
            return
        shares, coupling, signals = figure.subplots(1, 3, width_ratios=[2, 1, 4])
        plot.background(fit, "variance", ax=shares)
        plot.background(fit, "coupling", ax=coupling).set_ylabel("")
        plot.background(fit, "signals", ax=signals)

    def chains(figure: Figure) -> None:
        grid = figure.subplots(2, 3)
        for column, quantity in enumerate(get_args(Quantity)):
            plot.trace(fit, quantity, ax=grid[0, column])
            plot.histogram(fit, quantity, ax=grid[1, column])

    draws = "resamples, each a random half of the time," if is_fine(fit) else "draws"
    pictures = [
        picture(
            "Who goes with whom",
            f"The share of {draws} that put two units together, which is not a calibrated probability. Grey means "
            "doubt. Outlines mark the populations.",
            (_WIDTH, 5.2) if with_areas and not wide_table else (8, 7.6) if len(fit.units) > 100 else (6, 5.4),
            structure,
        )
    ]
    if with_areas and wide_table:
        caption = "The units of each cluster in each group, for up to 30 of the largest clusters and groups."
        size = (_WIDTH, 1.8 + 0.22 * min(n_clusters + 1, 30))
        pictures.append(picture("Anatomy", caption, size, lambda figure: plot.anatomy(anatomy, ax=figure.subplots())))
    caption = "What was recorded, beside what the model makes of it. Cream bins were not observed."
    pictures.append(picture("Counts and fitted rates", caption, (_WIDTH, 6 if len(fit.units) > 100 else 3.8), activity))
    if shown:
        caption = "A population's baseline, in its colour with its 95% band"
        if is_fine(fit):
            caption += ". A member with a negative loading fires when it is low."
        else:
            caption += ", and up to three of its factors. "
            caption += "A factor's sign is arbitrary, and its size is its typical effect on a unit."
        if shown < n_clusters:
            caption += f" The first {shown} of {n_clusters} populations are shown."
        pictures.append(picture("Trajectories", caption, (_WIDTH, 0.4 + 1.7 * n_rows), trajectories))
    if (
        fit.background is not None
        and (fit.background["population_share"] + fit.background["private_share"] < 0.999).any()
    ):
        caption = f"{background_finding(fit)} What these terms explain does not join units."
        size = (_WIDTH if fit.background.sizes["signal"] else 5, 4.4)
        pictures.append(picture("What is not a population", caption, size, background))
    if is_fine(fit) or (fit.settings.get("labels") is not None and fit.settings["method"] != "paper"):
        return pictures  # there were no chains
    caption = "Each shade is a chain, and chains that agree overlap. Here an unclustered unit counts as a cluster."
    return [*pictures, picture("Chains", caption, (_WIDTH, 4), chains)]

"""Figures at the width of a journal's columns, with text that can be edited."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

from ..catalogue.question import Drawing
from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.result import Fit
from ..figures.shown import shown_table
from ..figures.style import plain_style
from ..questions.activity.members import check_fit
from ..results.answers import free_name
from ..results.export import export_csv
from .lead_figure import lead_figure
from .portrait import portraits_of
from .working import channels_by_name

ONE_COLUMN, TWO_COLUMNS = 3.5, 7.2  # inches, or 89 and 183 mm
_SCALE = 7 / 9  # of a report's lettering, for which a drawing's size is given
_SIZES = {
    "font.size": 7,
    **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.6),
    **dict.fromkeys(["xtick.major.size", "ytick.major.size", "xtick.major.pad", "ytick.major.pad"], 2.5),
    **dict.fromkeys(["axes.titlepad", "axes.labelpad"], 3),
}
_EDITABLE = {"pdf.fonttype": 42, "svg.fonttype": "none"}
_DPI = 450  # of the images inside a figure
_MOST_SQUEEZED = 0.75  # of its width, for a figure to go in one column
_SUFFIXES = (".pdf", ".svg", ".csv")
_CAPTIONS = "captions.txt"


def overview(
    fit: Fit,
    *,
    analyses: Mapping[str, Any] | None = None,
    conditions: str | Sequence[str] = (),
    series: Any = None,
    by: str | pd.Series = "region",
    width: float = TWO_COLUMNS,
) -> Figure:
    """The report's lead figure: the ordered raster, each unit's area, and what the largest populations do.

    It has many axes, so it makes a figure of its own, with lettering of 7 points, and returns that.

    Args:
        fit: one epoch's fit.
        analyses: its answers by name, such as ``read_analyses(path)[epoch]`` or ``{"replication": replicate(fit)}``.
        conditions: the trials' columns by which responses are sorted. By default, those that look like conditions.
        series: behaviour to test and to draw, as ``write_report`` takes it.
        by: the unit column that is shown beside the raster.
        width: in inches, from 3.3. The default is a journal's two columns, and 3.5 is one.

    Examples:
        >>> mx.plot.overview(fit, width=3.5).savefig("overview.pdf")
    """
    import matplotlib.pyplot as plt

    check_fit(fit)
    if not isinstance(width, Real) or not 3.3 <= width <= 50:
        raise InputError(f"width must be from 3.3 to 50 inches, such as 3.5 for one column, not {width!r}.")
    (portrait,) = portraits_of({"fit": fit}, {"fit": analyses or {}}, conditions, channels_by_name(series), by).values()
    drawing = lead_figure(portrait, stacked=width < _MOST_SQUEEZED * TWO_COLUMNS)
    with rc_context(_SIZES):
        return _laid_out(drawing, width, plt.figure())


def check_folder(folder: StrPath, *, overwrite: bool) -> None:
    """Refuse a place where figures cannot or should not be saved."""
    path = Path(folder).expanduser()
    if not path.is_dir():
        if path.exists():
            raise InputError(f"{folder} is a file. Name a folder for the figures.")
        check_writable(path)
        return
    check_writable(path / _CAPTIONS, overwrite=overwrite)
    if not overwrite and any(own.suffix.lower() in _SUFFIXES for own in path.iterdir()):
        raise InputError(
            f"{folder} already has figures or tables. Choose another folder, or allow them to be replaced with "
            "--overwrite (overwrite=True)."
        )


def save_figures(drawings: Iterable[tuple[str, Drawing]], folder: StrPath, *, overwrite: bool) -> Path:
    """Save each drawing under the name before it, as PDF, SVG and CSV, and all their captions."""
    path = Path(folder).expanduser()
    captions: dict[str, str] = {}
    path.mkdir(exist_ok=True)
    for wanted, drawing in drawings:
        name = free_name(wanted.lower(), captions)
        captions[name] = f"{name}\n{drawing.title}. {drawing.caption}".strip()
        width = ONE_COLUMN if _MOST_SQUEEZED * _SCALE * drawing.size[0] <= ONE_COLUMN else TWO_COLUMNS
        with plain_style(_SIZES | _EDITABLE):
            figure = _laid_out(drawing, width, Figure())
            box = _fitted_box(figure, width)
            for kind in ("pdf", "svg"):
                with replacing(path / f"{name}.{kind}", overwrite=overwrite) as temporary:
                    figure.savefig(temporary, format=kind, dpi=_DPI, bbox_inches=box)
            export_csv(shown_table(figure), path / f"{name}.csv", overwrite=overwrite)
    with replacing(path / _CAPTIONS, overwrite=overwrite) as temporary:
        temporary.write_text("\n\n".join(captions.values()) + "\n", "utf-8", errors="replace")
    return path


def _laid_out(drawing: Drawing, width: float, figure: Figure) -> Figure:
    figure.set_size_inches(width, _SCALE * drawing.size[1])
    figure.set_layout_engine(ConstrainedLayoutEngine(w_pad=0.03, h_pad=0.03, wspace=0.04, hspace=0.04))
    drawing.draw(figure)
    figure.draw_without_rendering()  # ticks are made now, while the sizes hold
    return figure


def _fitted_box(figure: Figure, width: float) -> Bbox:
    """The part to save, which holds all that was drawn. The figure is narrowed if some of that lies outside it."""
    for _ in range(3):
        if (excess := figure.get_tightbbox().width - width) <= 0:
            break
        figure.set_figwidth(figure.get_figwidth() - excess - 0.02)
        figure.draw_without_rendering()
    figure.set_layout_engine("none")
    drawn = figure.get_tightbbox()
    margin = max(width - drawn.width, 0) / 2
    return Bbox.from_extents(drawn.x0 - margin, drawn.y0 - 0.03, drawn.x1 + margin, drawn.y1 + 0.03)

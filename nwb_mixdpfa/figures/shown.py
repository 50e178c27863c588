"""The numbers that a figure shows, read back from what was drawn, so that the two cannot differ."""

import re
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PathCollection, PolyCollection, QuadMesh
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from ..core.words import distinct

_COLUMNS = ["panel", "title", "x_label", "y_label", "mark", "name", "x", "y", "x_end", "y_end", "value"]
_DECIMALS = 6
_NAMES: "WeakKeyDictionary[Artist, dict[str, Any]]" = WeakKeyDictionary()

Mark = tuple[str, Any, dict[str, Any]]  # its kind, its artist, and its columns


def set_shown(artist: Artist, **columns: Any) -> None:
    """Give what the drawing does not tell: the units in an image's rows (``y``), or a curve's values before it was
    moved aside. For bars, give the first."""
    ids = {key: np.array(distinct(own), object) for key, own in columns.items() if isinstance(own, pd.Index)}
    _NAMES[artist] = columns | ids


def shown_table(figure: Figure) -> pd.DataFrame:
    """A row for each point, bar and cell. A panel's title and axis labels are in its first row alone."""
    panels: list[pd.DataFrame] = []
    for ax in figure.axes:
        marks = [
            pd.DataFrame({"mark": kind, "name": _name(artist), **columns, **_given(kind, artist)}).round(_DECIMALS)
            for kind, artist, columns in _marks(ax)
        ]
        if any(map(len, marks)):
            table = pd.concat(filter(len, marks), ignore_index=True).assign(panel=len(panels) + 1)
            for key, text in zip(_COLUMNS[1:4], _labels(ax), strict=True):
                table[key] = [text] + [""] * (len(table) - 1)
            panels.append(table)
    table = pd.concat(panels, ignore_index=True) if panels else pd.DataFrame(columns=_COLUMNS)
    return table[[name for name in _COLUMNS if name in table]]


def _given(kind: str, artist: Any) -> dict[str, Any]:
    return {} if kind == "cell" else _NAMES.get(artist[0] if kind == "bar" else artist, {})


def _labels(ax: Axes) -> list[str]:
    title = [*(text.get_text() for text in ax.figure.texts), ax.get_title("left"), ax.get_title()]
    return [_plain(text) for text in ("; ".join(filter(None, title)), ax.get_xlabel(), ax.get_ylabel())]


def _name(artist: Any) -> str:
    label = str((artist[0] if isinstance(artist, BarContainer) else artist).get_label() or "")
    return "" if re.fullmatch(r"_(nolegend_|[a-z]+\d+)", label) else _plain(label)


def _plain(text: str) -> str:
    return text.replace(r"\$", "$").replace("\n", " ")


def _marks(ax: Axes) -> Iterator[Mark]:
    def at(x: Any, y: Any, **more: Any) -> dict[str, Any]:
        return {"x": _named(ax.xaxis, x), "y": _named(ax.yaxis, y), **more}

    for line in ax.lines:
        if line.get_transform() == ax.transData:  # the others divide the panel
            yield "point" if line.get_linestyle() == "None" else "line", line, at(*np.transpose(line.get_xydata()))
    for bars in (own for own in ax.containers if isinstance(own, BarContainer) and len(own)):
        x, y, x_end, y_end = np.transpose([bar.get_bbox().extents for bar in bars])
        if bars.orientation == "vertical":
            yield "bar", bars, {"x": _named(ax.xaxis, (x + x_end) / 2), "y": y, "y_end": y_end}
        else:
            yield "bar", bars, {"x": x, "x_end": x_end, "y": _named(ax.yaxis, (y + y_end) / 2)}
    for image in ax.images:
        values: np.ma.MaskedArray = np.ma.asarray(image.get_array())
        if values.ndim == 2:
            left, right, bottom, top = image.get_extent()
            edges = np.linspace(left, right, values.shape[1] + 1), np.linspace(top, bottom, len(values) + 1)
            yield _cells(ax, image, values, *edges)
    for own in ax.collections:
        if isinstance(own, QuadMesh):
            corners = np.asarray(own.get_coordinates())
            values = np.ma.asarray(own.get_array()).reshape(len(corners) - 1, -1)
            yield _cells(ax, own, values, corners[0, :, 0], corners[:, 0, 1])
        elif isinstance(own, PathCollection):
            yield "point", own, at(*np.ma.filled(own.get_offsets(), np.nan).T)
        elif isinstance(own, PolyCollection) and own.get_paths():
            outline = np.vstack([path.vertices for path in own.get_paths()])
            yield "band", own, {} if "y" in _NAMES.get(own, {}) else _band(outline)
        elif isinstance(own, LineCollection) and (ends := [s.ravel() for s in own.get_segments() if len(s) == 2]):
            x, y, x_end, y_end = np.transpose(ends)
            if own.get_transform() == ax.transData:
                yield "range", own, at(x, y, x_end=_named(ax.xaxis, x_end), y_end=_named(ax.yaxis, y_end))
            elif _name(own):  # a stretch of time
                yield "range", own, {"x": x, "x_end": x_end}


def _cells(ax: Axes, image: Any, values: np.ma.MaskedArray, across: np.ndarray, down: np.ndarray) -> Mark:
    centres = {"x": _named(ax.xaxis, (across[1:] + across[:-1]) / 2), "y": _named(ax.yaxis, (down[1:] + down[:-1]) / 2)}
    x, y = map(np.asarray, (centres | _NAMES.get(image, {})).values())
    cells = np.ma.filled(values.astype(float), np.nan).ravel()
    return "cell", image, {"x": np.tile(x, len(y)), "y": np.repeat(y, len(x)), "value": cells}


def _band(outline: np.ndarray) -> dict[str, Any]:
    """The lower and the upper edge at each place along a band."""
    edges = pd.Series(outline[:, 1]).groupby(outline[:, 0]).agg(["min", "max"])
    return {"x": edges.index.to_numpy(), "y": edges["min"].to_numpy(), "y_end": edges["max"].to_numpy()}


def _named(axis: Axis, places: Any) -> np.ndarray:
    """The names of these places, if each has a tick with one."""
    places = np.round(np.asarray(places, float), _DECIMALS)
    if isinstance(axis.get_major_locator(), FixedLocator):
        ticks = np.round(axis.get_majorticklocs(), _DECIMALS)
        names = dict(zip(ticks, map(str, axis.get_major_formatter().format_ticks(list(ticks))), strict=True))
        if all(map(names.get, places)) and not all(_is_number(names[place], place) for place in places):
            return np.array([_plain(names[place]) for place in places], object)
    return places


def _is_number(name: str, number: float) -> bool:
    return bool(pd.to_numeric(name, errors="coerce") == number)

"""Colours and small drawing helpers that the figures share."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import style as matplotlib_style
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from ..core.result import group_nouns

# Okabe and Ito's colours, which stay distinct under every common form of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED, YELLOW = _HUES = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
)
GREY, INK = "#c4c4c4", "#222222"
UNOBSERVED = "#f3e9d2"  # among greys, grey cannot stand for it
N_COLOURS = 3 * len(_HUES)
_TONES = ("#4a3728", "#b5a276", "#56627a", "#8f4a55", "#7d8a5c")
N_GROUP_COLOURS = 4 * len(_TONES)


def colour(index: int) -> Any:
    """A population's: the seven hues, then darker, then lighter. Nothing else has them, and further ones are grey."""
    if index >= N_COLOURS:
        return to_rgb("#808080")
    hue = np.array(to_rgb(_HUES[index % len(_HUES)]))
    return tuple([hue, 0.5 * hue, 0.62 + 0.38 * hue][index // len(_HUES)])


def population_colour(label: int, colours: Mapping[int, Any] | None) -> Any:
    return (colours or {}).get(label, colour(label))


def group_colour(index: int) -> Any:
    """An area's: five dull tones, in four degrees of lightness."""
    tone, whiteness = np.array(to_rgb(_TONES[index % len(_TONES)])), (0, 0.55, 0.28, 0.78)[index // len(_TONES) % 4]
    return tuple(whiteness + (1 - whiteness) * tone)


def shade(index: int, number: int) -> Any:
    """One of several greys, from black, for chains and factors."""
    return (0.1 + 0.62 * index / max(number - 1, 1),) * 3


@contextmanager
def plain_style(settings: Mapping[str, Any]) -> Iterator[None]:
    """Matplotlib's defaults and these. The user's own settings may send text through LaTeX."""
    with matplotlib_style.context(["default", dict(settings)]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only now, since the report must not depend on a screen or a back end

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def noun(source: Any) -> str:
    """What a cluster of a fit, or of an answer, is called."""
    return group_nouns(source)[0]


def literal(text: object, longest: int = 28) -> str:
    """A user's text as Matplotlib must be given it, so that "$" starts no formula and a long name fits."""
    line = " ".join(str(text).split())
    if len(line) > longest:  # names tend to differ at their ends
        line = f"{line[: longest // 2]}…{line[-(longest // 2 - 1) :]}"
    return line.replace("$", r"\$")


def settle(ax: Axes) -> None:
    """Matplotlib's layout needs several passes to fit the labels of square axes into a narrow figure."""
    figure = ax.figure
    if isinstance(figure, Figure) and figure.axes == [ax] and (engine := figure.get_layout_engine()):
        for _ in range(2):
            engine.execute(figure)


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def colour_bar(ax: Axes, image: Any, label: str, **options: Any) -> None:
    """Attach the bar as an inset, so that it takes no room from axes that the caller has laid out."""
    ax.figure.colorbar(image, cax=ax.inset_axes((1.025, 0, 0.03, 1)), label=label, **options)


def legend(ax: Axes, handles: Sequence[Any], names: Iterable[object], **options: Any) -> None:
    """A legend that also shows names starting with an underscore, which Matplotlib would drop."""
    box = ax.legend(handles, ["name"] * len(handles), frameon=False, fontsize="small", **options)
    for text, handle, name in zip(box.get_texts(), handles, names, strict=True):
        text.set_text(literal(name))
        handle.set_label(str(name).replace("$", r"\$"))


def slanted_ticks(ax: Axes, names: Sequence[object], room: int = 36) -> None:
    """Name the columns 0, 1, …, at a slant where they would take more than ``room`` characters."""
    labels = [literal(name) for name in names]
    crowded = len(labels) * max(map(len, labels), default=0) > room
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(range(len(labels)), labels, **slant)

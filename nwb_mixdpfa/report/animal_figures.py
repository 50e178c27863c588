"""The figure of a measure over animals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..catalogue import questions
from ..core.errors import InputError
from ..core.selection import suggest
from ..figures import style
from ..questions.animals import chance_of, measures_of, per_animal

_WORDS = {
    "n_units": "units",
    "duration": "duration (s)",
    "converged": "share of fits that converged",
    "n_populations": "populations",
    "clustered_share": "share of units in a population",
    "largest_share": "share of units in the largest",
    "confidence": "members' confidence",
    "population_share": "populations' share of variance",
    "n_signals": "shared signals",
    "same_region": "joined pairs from one area",
}


def animals(
    table: pd.DataFrame, measure: str = "clustered_share", *, epoch: str | None = None, ax: Axes | None = None
) -> Axes:
    """A measure of ``summarise`` by group: a dot for each animal, the mean of those, and any chance level, dashed.

    Small grey dots are recordings. They are not independent, so judge by the large ones.

    Examples:
        >>> table = mx.summarise("annotated.nwb").assign(animal="mouse 1")
        >>> mx.plot.animals(table, "n_populations", epoch="rest_1").figure.savefig("animals.png")
    """
    if not isinstance(table, pd.DataFrame) or not {"recording", "epoch", "animal", "n_bins"} <= set(table):
        raise InputError("Give the table of summarise, with its default of a row for each recording and epoch.")
    epochs = table["epoch"].unique().tolist()
    if epoch not in epochs and (epoch is not None or len(epochs) > 1):
        raise InputError(f"Name one of the table's epochs with epoch=. {suggest(str(epoch or ''), epochs)}")
    table = table[table["epoch"] == (epochs[0] if epoch is None else epoch)]
    means = per_animal(table)
    if measure not in measures_of(means):
        raise InputError(f"There is no measure {measure!r}. {suggest(measure, measures_of(means))}")
    ax = style.axes(ax, 3.2, 3)
    means = means.dropna(subset=measure)
    groups = sorted(means["group"].unique())
    means["x"] = 0.0
    for place, group in enumerate(groups):
        own = means[means["group"] == group]
        means.loc[own.index, "x"] = place + np.linspace(-0.25, 0.25, len(own) + 2)[1:-1]
        ax.hlines(own[measure].mean(), place - 0.3, place + 0.3, color=style.INK, lw=1.5)
        if chance_of(measure) in own:
            ax.hlines(own[chance_of(measure)].mean(), place - 0.3, place + 0.3, color="#808080", ls="--", lw=1)
    repeated = table.merge(means[means["n_recordings"] > 1][["animal", "group", "x"]])
    ax.plot(repeated["x"], repeated[measure].astype(float), ".", color="#b0b0b0", ms=5)
    for _, own in means.groupby("animal"):
        ax.plot(own.sort_values("x")["x"], own.sort_values("x")[measure], color=style.GREY, lw=0.7, zorder=1)
    ax.plot(means["x"], means[measure], "o", color=style.INK, mfc="white", ms=6)
    sizes = means["group"].value_counts()
    style.slanted_ticks(ax, [f"{group or 'all'} ({sizes[group]})" for group in groups], room=30)
    ax.set(
        xlim=(-0.6, len(groups) - 0.4),
        ylim=(0, 1.08 * float(table[measure].max()) or 1),
        ylabel=style.literal(describe_measure(measure), 36),
    )
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    style.open_frame(ax)
    return ax


def describe_measure(measure: str) -> str:
    head, _, subject = measure.partition(":")
    words = _WORDS | {column: text for question in questions().values() for column, text in question.words.items()}
    return f"{words.get(head, head)} {subject}".strip()

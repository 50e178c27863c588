"""One page about many recordings, in which the animal is the sample."""

import warnings
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..core.words import counted
from ..questions.animals import measures_of, per_animal, per_group
from . import panels
from .animal_figures import animals, describe_measure

_PER_ROW = 4
_MOST_PANELS = 16
_MOST_EPOCHS = 12  # that are drawn
_FEWEST_ANIMALS = 4  # in a group; with fewer in each of two, no difference reaches p = 0.05
_UNLIKE = 1.5  # times the units or the time of another group
_TABLED_ONLY = ("duration", "converged", "confidence", "n_signals")


def folder_context(table: pd.DataFrame) -> dict[str, Any]:
    """What the page shows of the table of ``summarise``."""
    unknown = table["recording"][table["animal"] == ""].nunique()
    means = per_animal(table)
    tests = per_group(means)
    epochs = []
    for index, (name, own) in enumerate(means.groupby("epoch", sort=False)):
        measures = [measure for measure in measures_of(own) if measure not in _TABLED_ONLY][:_MOST_PANELS]
        caption = "Each ring is an animal, a small dot one of its recordings, and the bar the mean over animals, whose "
        caption += "number is in brackets. A dashed bar is chance."
        size = 10.4, 2.5 * -(-len(measures) // _PER_ROW)
        draw = partial(_draw, table, name, measures)
        rows = tests[tests["epoch"] == name]
        epochs.append(
            {
                "name": name,
                "n_animals": counted(own["animal"].nunique(), "animal"),
                "pictures": [panels.picture("Over animals", caption, size, draw)] if index < _MOST_EPOCHS else [],
                "rows": rows.assign(measure=rows["measure"].map(describe_measure)).to_dict("records"),
            }
        )
    recordings = counted(table["recording"].nunique(), "recording")
    return {
        "overview": f"{recordings} from {counted(means['animal'].nunique(), 'animal')}.",
        "warnings": _warnings(table, means, unknown),
        "epochs": epochs,
        "recordings": table.to_dict("records"),
    }


def _draw(table: pd.DataFrame, epoch: str, measures: list[str], figure: Figure) -> None:
    grid = figure.add_gridspec(-(-len(measures) // _PER_ROW), _PER_ROW)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No animal is known")  # said once already
        for index, measure in enumerate(measures):
            animals(table, measure, epoch=epoch, ax=figure.add_subplot(grid[index]))


def _warnings(table: pd.DataFrame, means: pd.DataFrame, unknown: int) -> list[str]:
    groups = means.groupby(["epoch", "group"])
    spread = groups[["n_units", "duration"]].mean().groupby("epoch").agg(lambda sizes: sizes.max() / sizes.min())
    widths = (table["duration"] / table["n_bins"]).round(6).groupby(table["epoch"]).nunique()
    doubtful = table["recording"][~table["converged"]].nunique()
    reasons = {
        f"No animal is known for {counted(unknown, 'recording')}, so each counts as one of its own. If some share an "
        "animal, the p-values are too small: name the animals in a manifest for batch.": unknown,
        f"Some groups have fewer than {_FEWEST_ANIMALS} animals, which is too few to show much. A large p-value is no "
        "evidence that groups are alike.": groups.size().min() < _FEWEST_ANIMALS,
        "The groups differ in their number of units or in duration. More of either gives more populations.": (
            spread.to_numpy() > _UNLIKE
        ).any(),
        "One epoch was binned at several sizes, so its recordings cannot be compared.": (widths > 1).any(),
        f"The chains have not converged in {counted(doubtful, 'recording')}.": doubtful,
    }
    return [reason for reason, applies in reasons.items() if applies]

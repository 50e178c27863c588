"""A card for each population: its members, what is known of it in words, and a picture of what it does."""

from functools import partial
from typing import Any

from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ..catalogue import questions
from ..catalogue.question import Drawing
from ..core.result import UNKNOWN_REGION
from ..core.words import counted
from . import panels, population_panels
from .portrait import Portrait

_MOST_PICTURED = 12  # cards of one epoch; a picture takes about half a second
_MOST_PANELS = 3  # beside the members


def cards(portrait: Portrait, matched: bool) -> list[dict[str, Any]]:
    """Those that repeat come first. ``matched`` says whether there are other epochs."""
    found = []
    for index, (label, rows) in enumerate(portrait.members.items()):
        units = portrait.fit.units.iloc[rows].assign(group=portrait.groups.iloc[rows].replace("", UNKNOWN_REGION))
        core = portrait.answers["replication"].loc[label, "core"] if portrait.repeats(label) else ()
        found.append(
            {
                "label": label,
                "number": portrait.numbers[label] if matched else None,
                "colour": to_hex(portrait.colours[label]),
                "repeats": portrait.repeats(label),
                "groups": list(units["group"].value_counts().items()) if (portrait.groups != "").any() else [],
                "members": list(
                    zip(units.index, units["group"], units["confidence"], units.index.isin(core), strict=True)
                ),
                "facts": [fact for question in questions().values() for fact in question.facts(portrait, label)],
                "picture": panels.picture(*_drawing(portrait, label)) if index < _MOST_PICTURED else None,
            }
        )
    return found


def _drawing(portrait: Portrait, label: int) -> Drawing:
    doing = [panel for kind in population_panels.doing(portrait, label) for panel in kind][:_MOST_PANELS]
    first: list[population_panels.Panel] = [partial(population_panels.confidence, portrait, label), *doing]
    widths = [1.0] * len(first)
    if (pair := portrait.response(label)) and pair[0].attrs["by"]:
        first.append(partial(population_panels.condition_key, pair[0]))
        widths.append(0.5)
    # Trials laid end to end say little, unless there is behaviour to set against them.
    course = partial(population_panels.course, portrait, label) if not pair or portrait.behaviour else None
    if course and len(first) <= 2:
        first, widths, course = [*first, course], [*widths, 4.6 - len(first)], None
    if sum(widths) < 3.9:
        widths.append(4 - sum(widths))
    heights = [2.0, 1.6] if course else [2.0]

    def draw(figure: Figure) -> None:
        parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
        grid = parts[0].add_gridspec(1, len(widths), width_ratios=widths)
        for column, panel in enumerate(first):
            panel(parts[0].add_subplot(grid[column]))
        if course:
            course(parts[1].subplots())

    title = (
        f"Population {label}: the confidence of its {counted(len(portrait.members[label]), 'member')}, and its activity"
    )
    return Drawing(title, "", (10.0, sum(heights)), draw)

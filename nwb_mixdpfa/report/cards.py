"""A card for each population: its members, what is known of it in words, and a picture of what it does."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ..core.result import UNKNOWN_REGION
from ..core.words import counted
from ..questions.trials.conditions import describe_difference
from . import panels, population_panels
from .answers import Drawing
from .portrait import Portrait

_MOST_PICTURED = 12  # cards of one epoch; a picture takes about half a second
_MOST_PANELS = 3  # beside the members
_MOST_TRAJECTORIES = 4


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
                "facts": list(_facts(portrait, label)),
                "picture": panels.picture(*_drawing(portrait, label)) if index < _MOST_PICTURED else None,
            }
        )
    return found


def _facts(portrait: Portrait, label: int) -> Iterator[str]:
    """Only what was found. The findings at the top of the page say what was tested."""
    for by, table in portrait.of_kind("conditions").items():
        if table.loc[label, "differs"]:
            yield f"Differs by {by}: {describe_difference(table.loc[label])}."
    for result in portrait.tunings(label):
        if (own := result.sel(cluster=label))["tuned"]:
            shares = f"{float(own['strength']):.0%} of its variance, chance {float(own['chance']):.0%}"
            yield f"Tuned to {result.attrs['variable']}: {shares}."
    for row in portrait.ties(label).to_dict("records"):
        if row["tied"]:
            beyond = ", beyond what all units share" * (row.get("specific") is True)
            yield f"Follows {row['series']}{beyond}: R = {row['correlation']:.2f}, chance {row['chance']:.2f}."
    if (pairs := portrait.answers.get("interaction")) is not None:
        linked = pairs[pairs["linked"] & ((pairs["cluster"] == label) | (pairs["other_cluster"] == label))]
        if partners := sorted({*linked["cluster"], *linked["other_cluster"]} - {label}):
            yield f"Linked to population{'s' * (len(partners) > 1)} {', '.join(map(str, partners))}."
    for epoch, result in portrait.of_kind("reactivation").items():
        if result["present"].loc[label]:
            yield f"Its pattern is present in {epoch}."
    if (order := portrait.answers.get("order")) is not None and order["ordered"][order["cluster"] == label].any():
        yield "Its members have an order: neighbours in it fire together."
    if (factors := portrait.answers.get("factors")) is not None:
        own = factors[factors["cluster"] == label].sort_values("variance_share", ascending=False, kind="stable")
        unit = "s" if "bin_size" in portrait.fit.counts.attrs else "bins"
        parts = [
            f"{row.trajectory.replace('_', ' ')} ({row.variance_share:.0%}, {row.timescale:.2g} {unit})"
            for row in own.head(_MOST_TRAJECTORIES).itertuples()
        ]
        more = len(own) - len(parts)
        parts += [f"and {more} more"] * bool(more)
        yield f"Trajectories, with share of variance and timescale: {', '.join(parts)}."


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

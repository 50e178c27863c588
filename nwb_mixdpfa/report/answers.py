"""The further answers that a page can show. Each kind is one entry of ``ANSWERS``."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ..core.result import Fit


class Drawing(NamedTuple):
    """A picture, before it is drawn."""

    title: str
    caption: str
    size: tuple[float, float]  # inches, at most 10.4 wide
    draw: Callable[[Figure], object]


class Answer(NamedTuple):
    """How the page shows one kind of stored result. The functions are given that result."""

    question: str  # a heading among the findings
    finding: Callable[[Any], str]
    method: Callable[[Any], str]  # for the methods paragraph
    drawing: Callable[[Fit, Any], Drawing | None] | None = None


def _anatomy_method(result: Any) -> str:
    """The test of ``compare_anatomy``."""
    if not result["p_value"].notnull():
        return ""
    name, within = result.attrs["by"], result.attrs.get("within")
    statistic = (
        f"The share of the variance of ranked {name} that lay between populations"
        if result.attrs.get("kind") == "number"
        else f"The share of co-clustered pairs with the same {name}"
    )
    return f"{statistic} was tested by permuting the clustered units{f' within each {within}' if within else ''}."


# By the name under which a result is stored, up to any colon: "anatomy:depth" is an "anatomy".
ANSWERS: dict[str, Answer] = {
    "anatomy": Answer(
        "Do they follow other properties of the units?", lambda result: result.attrs["finding"], _anatomy_method
    ),
}


def shown(analyses: Mapping[str, Any]) -> list[tuple[Answer, Any]]:
    """Those of one epoch's stored results that have an entry, in the order of the entries."""
    return [
        (answer, result)
        for kind, answer in ANSWERS.items()
        for name, result in analyses.items()
        if str(name).partition(":")[0] == kind
    ]

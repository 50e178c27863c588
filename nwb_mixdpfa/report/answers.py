"""The further answers that a page can show. Each kind is one entry of ``ANSWERS``."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ..figures import activity, trials

_MOST_ROWS = 30
_MOST_CURVES = 12


class Drawing(NamedTuple):
    """A picture, before it is drawn."""

    title: str
    caption: str
    size: tuple[float, float]  # inches, at most 10.4 wide
    draw: Callable[[Figure], object]


class Answer(NamedTuple):
    """How the page shows one kind of stored result. The functions are given that result."""

    question: str  # a heading among the findings; empty for an answer that is only drawn
    finding: Callable[[Any], str]
    method: Callable[[Any], str]  # for the methods paragraph
    drawing: Callable[[Any, Mapping[int, Any]], Drawing | None] | None = None  # also given the populations' colours


def _stated(result: Any) -> str:
    return str(result.attrs.get("finding", ""))


def _silent(result: Any) -> str:
    return ""


def _conditions_method(table: Any) -> str:
    return (
        f"We tested whether members' counts told {table.attrs['by']} ({', '.join(table.attrs['conditions'])}; "
        f"{table.attrs['n_trials']} trials) in windows of the trial, after removing slow change over trials, against "
        f"orders of the conditions with equally long runs (family-wise p ≤ {table.attrs['level']:.2g} over populations "
        "and windows). Accuracy is that of a ridge decoder on left-out trials, averaged over conditions."
    )


def _tuning_method(result: Any) -> str:
    return (
        f"Tuning to {result.attrs['variable']} ({result.attrs['kind']}) was the share of a population's trajectories' "
        "variance that it explained, tested against surrogates that kept their slowness and their mean response over "
        f"trials (family-wise p ≤ {result.attrs['level']:g})."
    )


def _interaction_method(table: Any) -> str:
    return (
        "Pairs of populations were tested for a canonical correlation at lags of up to "
        f"{table.attrs['max_lag']:g} s, after removing drift, shared signals and the mean response over trials "
        f"(p ≤ {table.attrs['level']:g}, corrected for lags and pairs)."
    )


def _reactivation_method(result: Any) -> str:
    return (
        "A population was called present in other counts if its members' correlations there followed the fitted "
        "pattern beyond independent units, shared signals and the same pattern laid on other units "
        f"(p ≤ {result.attrs['level']:g})."
    )


def _transform_method(result: Any) -> str:
    return "Populations were followed through other counts with their loadings held."


def _order_method(table: Any) -> str:
    return (
        "Members were ordered by their loadings, and called ordered if an order found in the first half of the time "
        f"held in the second (p ≤ {table.attrs['level']:g})."
    )


def _conditions(table: Any, colours: Mapping[int, Any]) -> Drawing | None:
    if not table["differs"].any():
        return None
    rows = table.head(_MOST_ROWS)
    caption = "How often a decoder tells a trial that it has not seen. A filled dot differs beyond chance and drift."
    return Drawing(
        f"Conditions of {table.attrs['by']}",
        caption,
        (7, 1.1 + 0.25 * len(rows)),
        lambda figure: trials.conditions(rows, colours=colours, ax=figure.subplots()),
    )


def _interaction(table: Any, colours: Mapping[int, Any]) -> Drawing | None:
    if not table["linked"].any():
        return None
    caption = "Pairs that share activity from moment to moment. A lead is no cause."
    return Drawing("Links", caption, (4.6, 3.8), lambda figure: activity.interaction(table, ax=figure.subplots()))


def _coloured(
    draw: Callable[..., Any],
    result: Any,
    colours: Mapping[int, Any],
    title: str,
    caption: str,
    size: tuple[float, float],
) -> Drawing:
    return Drawing(title, caption, size, lambda figure: draw(result, colours=colours, ax=figure.subplots()))


def _reactivation(result: Any, colours: Mapping[int, Any]) -> Drawing:
    caption = "How strongly each population's pattern shows in other counts. Only its mean is tested."
    size = 10.4, 1.2 + 0.6 * min(len(colours), _MOST_CURVES)
    return _coloured(activity.reactivation, result, colours, "Reactivation", caption, size)


def _transform(result: Any, colours: Mapping[int, Any]) -> Drawing:
    caption = "The populations' baselines in other counts, with their loadings held."
    size = 10.4, 1.2 + 0.6 * min(len(colours), _MOST_CURVES)
    return _coloured(activity.transform, result, colours, "Followed further", caption, size)


def _factors(table: Any, colours: Mapping[int, Any]) -> Drawing:
    caption = "How much each trajectory moves its population, and how slowly."
    return _coloured(activity.factors, table, colours, "Factors", caption, (6, 3))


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
    "conditions": Answer("Do they tell the trials' conditions apart?", _stated, _conditions_method, _conditions),
    "tuning": Answer("What are they tuned to?", _stated, _tuning_method),
    "interaction": Answer("Do they interact, and which leads?", _stated, _interaction_method, _interaction),
    "reactivation": Answer("Do they come back?", _stated, _reactivation_method, _reactivation),
    "transform": Answer("", _silent, _transform_method, _transform),
    "order": Answer("What is inside them?", _stated, _order_method),
    "factors": Answer("", _silent, _silent, _factors),
    "anatomy": Answer("Do they follow other properties of the units?", _stated, _anatomy_method),
}


def shown(analyses: Mapping[str, Any]) -> list[tuple[Answer, Any]]:
    """Those of one epoch's stored results that have an entry, in the order of the entries."""
    return [
        (answer, result)
        for kind, answer in ANSWERS.items()
        for name, result in analyses.items()
        if str(name).partition(":")[0] == kind
    ]

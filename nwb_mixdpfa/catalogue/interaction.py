"""Do the populations interact, and which leads?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

from ..core.errors import InputError
from .conditions import Conditions, clearness
from .question import (
    CONDITION,
    Drawing,
    Epoch,
    Option,
    Question,
    Request,
    as_text,
    population_sizes,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit

_MOST_PAIRED = 30  # populations, in a report; the pairs of more take minutes


class Interaction(Question):
    name, place = "interaction", 70
    command, help = "interaction", "do populations interact, and which leads?"
    description = (
        "Test each pair of populations for shared activity beyond drift, trials and shared signals, and find its lag."
    )
    options = (
        Option("--max-lag", type=float, default=1.0, metavar="S", help="to search either way (default: 1)"),
        CONDITION,
    )
    heading = "Do they interact, and which leads?"
    words: ClassVar = {"linked": "share of pairs linked"}

    def ask(self, fit: Fit, request: Request) -> pd.DataFrame:
        from ..questions.activity.interaction import compare_populations

        return compare_populations(fit, request.args.max_lag, by=request.args.by)

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        return f"{epoch}: {self.finding(answer)}\n{as_text(answer[answer['linked']])}"

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..questions.activity.interaction import compare_populations

        if self.name not in known and 1 < len(population_sizes(fit)) <= _MOST_PAIRED:
            clearest = max(Conditions().among(known).values(), key=clearness, default=None)
            by = clearest.attrs["by"] if clearest is not None and clearness(clearest) else None
            with suppress(InputError):  # too few bins
                return {self.name: compare_populations(fit, by=by if by in fit.counts.coords else None)}
        return {}

    def method(self, answer: pd.DataFrame, fit: Fit) -> str:
        return (
            "Pairs of populations were tested for a canonical correlation at lags of up to "
            f"{answer.attrs['max_lag']:g} s, after removing drift, shared signals and the mean response over trials "
            f"(p ≤ {answer.attrs['level']:g}, corrected for lags and pairs)."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        if (pairs := epoch.answers.get(self.name)) is not None:
            linked = pairs[pairs["linked"] & ((pairs["cluster"] == label) | (pairs["other_cluster"] == label))]
            if partners := sorted({*linked["cluster"], *linked["other_cluster"]} - {label}):
                noun = "populations" if len(partners) > 1 else "population"
                yield f"Linked to {noun} {', '.join(map(str, partners))}."

    def drawing(self, answer: pd.DataFrame, colours: Mapping[int, Any]) -> Drawing | None:
        from ..figures.activity import interaction

        if not answer["linked"].any():
            return None
        caption = "Pairs that share activity from moment to moment. A lead is no cause."
        return Drawing("Links", caption, (4.6, 3.8), lambda figure: interaction(answer, ax=figure.subplots()))

    def epoch_columns(self, answer: Any) -> dict[str, float]:
        return {"linked": answer["linked"].astype(float).mean()} if "linked" in answer else {}

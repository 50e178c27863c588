"""What is inside a population? One command gives the order of its members, and its factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from .question import (
    Drawing,
    Epoch,
    Question,
    Request,
    as_text,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit

_MOST_TRAJECTORIES = 4  # on a card


class Order(Question):
    name, place = "order", 90
    command, help = "structure", "what is inside a population?"
    description = (
        "Order each population's units by their loadings, and give each factor's share of the variance and timescale. "
        "--csv saves the order."
    )
    heading = "What is inside them?"

    def answers(self, request: Request) -> Iterator[tuple[str, str, pd.DataFrame]]:
        for epoch, fit in request.fits.items():
            for name, answer in (self.unasked(fit, {}) | Factors().unasked(fit, {})).items():
                yield epoch, name, answer

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        return f"{epoch}: {self.finding(answer)}"

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..questions.activity.order import order_units

        return {} if self.name in known else {self.name: order_units(fit)}

    def method(self, answer: pd.DataFrame, fit: Fit) -> str:
        if answer.attrs.get("n_tested") == 0:
            return ""
        corrected = ", corrected for the populations" if "n_tested" in answer.attrs else ""  # earlier releases did not
        return (
            "Members were ordered by their loadings, and called ordered if an order found in the first half of the "
            f"time held in the second (p ≤ {answer.attrs['level']:g}{corrected})."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        if (order := epoch.answers.get(self.name)) is not None and order["ordered"][order["cluster"] == label].any():
            yield "Its members have an order: neighbours in it fire together."


class Factors(Question):
    name, place = "factors", 95

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        return as_text(answer)

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..questions.activity.timescales import describe_factors

        return {} if self.name in known else {self.name: describe_factors(fit)}

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        if (factors := epoch.answers.get(self.name)) is None:
            return
        own = factors[factors["cluster"] == label].sort_values("variance_share", ascending=False, kind="stable")
        unit = "s" if "bin_size" in epoch.fit.counts.attrs else "bins"
        parts = [
            f"{row.trajectory.replace('_', ' ')} ({row.variance_share:.0%}, {row.timescale:.2g} {unit})"
            for row in own.head(_MOST_TRAJECTORIES).itertuples()
        ]
        if len(own) > len(parts):
            parts.append(f"and {len(own) - len(parts)} more")
        yield f"Trajectories, with share of variance and timescale: {', '.join(parts)}."

    def drawing(self, answer: pd.DataFrame, colours: Mapping[int, Any]) -> Drawing:
        from ..figures.activity import factors

        caption = "How much each trajectory moves its population, and how slowly."
        return Drawing(
            "Factors", caption, (6, 3), lambda figure: factors(answer, colours=colours, ax=figure.subplots())
        )

"""What do the populations do at another time?"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .question import (
    Drawing,
    Question,
    Request,
    as_text,
)

if TYPE_CHECKING:
    import xarray as xr

    from ..core.result import Fit


class Transform(Question):
    name, place = "transform", 85
    command, help = "transform", "follow the populations through another time"
    description = (
        "Find the fitted populations' trajectories in another epoch, or in the whole recording, with loadings held."
    )
    other_time = "optional"

    def ask(self, fit: Fit, request: Request) -> xr.Dataset:
        from ..questions.activity.transform import transform

        return transform(fit, request.other_counts(fit))

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        figures = answer[["n_units", "level"]].assign(baseline_sd=answer["baseline"].std("time"))
        table = as_text(figures.to_dataframe().reset_index().query("n_units > 1"))
        return f"{epoch}: followed through {request.other_name()}, in {answer.sizes['time']:,} bins.\n{table}"

    def method(self, answer: xr.Dataset, fit: Fit) -> str:
        return "Populations were followed through other counts with their loadings held."

    def drawing(self, answer: xr.Dataset, colours: Mapping[int, Any]) -> Drawing:
        from ..figures.activity import MOST_CURVES, transform

        return Drawing(
            "Followed further",
            "The populations' baselines in other counts, with their loadings held.",
            (10.4, 1.2 + 0.6 * min(len(colours), MOST_CURVES)),
            lambda figure: transform(answer, colours=colours, ax=figure.subplots()),
        )

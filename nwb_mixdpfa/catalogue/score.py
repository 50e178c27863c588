"""How well does a fit predict hidden units at another time?"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from .question import CORES, Drawing, Question, Request, as_text

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit

_BITS = ("bits_per_spike", "factor_analysis_bits_per_spike", "area_bits_per_spike")


class Score(Question):
    name, place = "score", 82
    command, help = "score", "how well are hidden units predicted at another time?"
    description = "Predict each unit from the others in time that was not fitted, beside factor analysis and areas."
    options, other_time = (CORES,), "required"
    heading = "How well do they predict?"
    words: ClassVar = {name: f"{name.replace('_', ' ')} in" for name in _BITS}

    def ask(self, fit: Fit, request: Request) -> pd.DataFrame:
        from ..questions.activity.prediction import score

        return score(fit, request.other_counts(fit), cores=request.args.cores)

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        own = answer.groupby(answer["cluster"].where(answer["clustered"], -1))
        table = own[list(_BITS)].mean().dropna(axis=1, how="all").assign(n_units=own.size()).reset_index()
        heading = f"{epoch}, in {request.other_name()}: {self.finding(answer)}"
        return f"{heading}\nMeans over units; -1 is unclustered.\n{as_text(table)}"

    def method(self, answer: pd.DataFrame, fit: Fit) -> str:
        return (
            "Fits were scored in other time by co-smoothing: a fifth of the units were hidden in turn, and predicted "
            "by Poisson regression on the trajectories of the rest. Factor analysis of the counts' roots, with a "
            "cross-validated dimension, was scored alike."
        )

    def drawing(self, answer: pd.DataFrame, colours: Mapping[int, Any]) -> Drawing:
        from ..figures.epochs import score

        caption = "Each unit, predicted from the others at another time. Above the line the fit beats factor analysis."
        return Drawing(
            "Prediction", caption, (4.4, 4), lambda figure: score(answer, colours=colours, ax=figure.subplots())
        )

    def epoch_columns(self, answer: Any) -> dict[str, float]:
        return {name: answer.attrs[name] for name in _BITS if name in getattr(answer, "attrs", ())}

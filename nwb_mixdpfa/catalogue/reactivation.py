"""Do the populations come back at another time?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from .question import (
    CONDITION,
    Drawing,
    Epoch,
    Question,
    Request,
    as_text,
)

if TYPE_CHECKING:
    import xarray as xr

    from ..core.result import Fit


class Reactivation(Question):
    name, place = "reactivation", 80
    by_population = True
    command, help = "reactivation", "do the populations come back at another time?"
    description = "Test whether each population's pattern of correlations is present in another epoch, and when."
    options, other_time = (CONDITION,), "required"
    heading, verdict = "Do they come back?", "present"
    words: ClassVar = {"present": "share present in"}

    def answers(self, request: Request) -> Iterator[tuple[str, str, xr.Dataset]]:
        from ..questions.activity.reactivation import reactivation

        args = request.args
        for epoch, fit in request.fits.items():
            if epoch != args.target or args.epoch or len(request.fits) == 1:  # an epoch is trivially present in itself
                answer = reactivation(fit, request.other_counts(fit), over_time=True, by=args.by)
                yield epoch, self.stored_name(request), answer

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        table = answer.drop_dims("time").to_dataframe().reset_index()
        return f"{epoch}, in {request.other_name()}: {self.finding(answer)}\n{as_text(table)}"

    def method(self, answer: Any, fit: Fit) -> str:
        return (
            "A population was called present in other counts if its members' correlations there followed the fitted "
            "pattern beyond independent units, shared signals and the same pattern laid on other units "
            f"(p ≤ {answer.attrs['level']:g})."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        for time, answer in self.among(epoch.answers).items():
            if answer["present"].loc[label]:
                yield f"Its pattern is present in {time}."

    def drawing(self, answer: Any, colours: Mapping[int, Any]) -> Drawing:
        from ..figures.activity import MOST_CURVES, reactivation

        return Drawing(
            "Reactivation",
            "How strongly each population's pattern shows in other counts. Only its mean is tested.",
            (10.4, 1.2 + 0.6 * min(len(colours), MOST_CURVES)),
            lambda figure: reactivation(answer, colours=colours, ax=figure.subplots()),
        )

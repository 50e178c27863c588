"""What is each population tuned to?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

from ..core.errors import InputError
from .question import (
    SERIES_OPTIONS,
    Epoch,
    Option,
    Question,
    Request,
    as_text,
)

if TYPE_CHECKING:
    import xarray as xr

    from ..core.result import Fit


class Tuning(Question):
    """A report draws it in the lead figure and on the cards."""

    name, place = "tuning", 60
    by_population = True
    command, help = "tuning", "what is each population tuned to?"
    description = "Set each population against a continuous, circular or categorical variable, beside chance."
    options = (
        Option("series", metavar="VARIABLE", help="a time series or a column of trials that `inspect` lists"),
        Option(
            "--kind", choices=("auto", "continuous", "circular", "categorical"), default="auto", help="(default: auto)"
        ),
        Option("--bins", type=int, metavar="N", help="ranges of the variable (default: 12, or 24 round a circle)"),
        Option("--period", type=float, metavar="X", help="one turn of a circular variable (default: 2 pi or 360)"),
        *SERIES_OPTIONS,
    )
    heading, verdict = "What are they tuned to?", "tuned"
    words: ClassVar = {"tuned": "share tuned to"}

    def subject(self, request: Request) -> str:
        return request.args.series

    def ask(self, fit: Fit, request: Request) -> xr.Dataset:
        from ..core.counts import time_coordinates
        from ..questions.activity.tuning import tuning

        args = request.args
        columns = [column for column in time_coordinates(fit.counts) if column not in ("time", "segment")]
        try:
            series = args.series if args.series in columns else request.series(args.series)
        except InputError as error:
            raise InputError(f"{error} The trials have: {', '.join(columns)}." if columns else str(error)) from None
        return tuning(fit, series, kind=args.kind, bins=args.bins, period=args.period)

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        table = answer[["strength", "chance", "p_value", "tuned"]].to_dataframe().reset_index()
        return f"{epoch} ({answer.attrs['kind']} variable): {self.finding(answer)}\n{as_text(table)}"

    def method(self, answer: xr.Dataset, fit: Fit) -> str:
        return (
            f"Tuning to {answer.attrs['variable']} ({answer.attrs['kind']}) was the share of a population's "
            "trajectories' variance that it explained, tested against surrogates that kept their slowness and their "
            f"mean response over trials (family-wise p ≤ {answer.attrs['level']:g})."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        for answer in self.strongest(epoch, label):
            if (own := answer.sel(cluster=label))["tuned"]:
                shares = f"{float(own['strength']):.0%} of its variance, chance {float(own['chance']):.0%}"
                yield f"Tuned to {answer.attrs['variable']}: {shares}."

    def strongest(self, epoch: Epoch, label: int) -> list[xr.Dataset]:
        """The tuning to each variable, first that which is the strongest in this population."""

        def weakness(answer: xr.Dataset) -> tuple[bool, float]:
            own = answer.sel(cluster=label)
            return not own["tuned"], float(own["chance"] - own["strength"])

        return sorted(self.among(epoch.answers).values(), key=weakness)

"""What does each population do in a trial?"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .conditions import Conditions, columns_of
from .question import (
    Option,
    Question,
    Request,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..core.result import Fit


class Average(Question):
    """A report draws it in the lead figure and on the cards."""

    name, place = "trial_average", 55
    by_population = True
    command, help = "average", "what does each population do in a trial?"
    description = "Average each population's rate over trials."
    options = (Option("by", nargs="*", metavar="COLUMN", help="the trials' columns of conditions"),)

    def subject(self, request: Request) -> str:
        return ", ".join(request.args.by)

    def ask(self, fit: Fit, request: Request) -> xr.Dataset:
        from ..questions.trials.responses import trial_average

        return trial_average(fit, request.args.by or None)

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        rows = self.table(answer).dropna(subset="rate").reset_index()
        groups = rows.groupby(["cluster", "condition"])
        figures = groups["rate"].agg(["min", "mean", "max"]).add_suffix(" Hz")
        figures["time of max"] = rows["trial_time"][groups["rate"].idxmax()].to_numpy()
        figures["trials"] = groups["n_trials"].max()
        return f"{epoch}:\n{figures.round(2).to_string() if len(rows) else 'There is no population.'}\n"

    def table(self, answer: xr.Dataset) -> pd.DataFrame:
        from ..questions.trials.responses import average_table

        return average_table(answer)

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..core.counts import timeline_of
        from ..questions.trials.responses import trial_average

        found, averages = {}, self.among(known)
        for by in Conditions().among(known):
            if by not in averages:
                with suppress(InputError):  # the conditions were given for each trial, and are no column
                    found[f"{self.name}:{by}"] = trial_average(fit, columns_of(fit, by))
        if timeline_of(fit.counts).in_trials and not (found or averages):
            found[f"{self.name}:"] = trial_average(fit)
        return found

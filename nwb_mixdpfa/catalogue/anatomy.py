"""Are the populations just anatomy?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from .question import (
    Epoch,
    Finding,
    Option,
    Question,
    Request,
    Section,
    Study,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..core.result import Fit

UNIT_COLUMN = Option(
    "--by", default="region", metavar="COLUMN", help="unit column to set populations against (default: region)"
)


class Anatomy(Question):
    name, place = "anatomy", 20
    command, help = "anatomy", "are the populations just anatomy?"
    description = "Set the populations against areas, or against a measurement such as depth, beside chance."
    options = (
        UNIT_COLUMN,
        Option(
            "--kind",
            choices=("auto", "category", "number"),
            default="auto",
            help="what the column holds (default: auto)",
        ),
        Option("--within", metavar="COLUMN", help="permute units only inside its groups, such as probes"),
    )
    heading = "Do they follow other properties of the units?"

    def subject(self, request: Request) -> str:
        args = request.args
        return f"{args.by} within {args.within}" if args.within else args.by

    def ask(self, fit: Fit, request: Request) -> xr.Dataset:
        from ..questions.anatomy import compare_anatomy

        return compare_anatomy(fit, request.args.by, kind=request.args.kind, within=request.args.within)

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        from ..questions.anatomy import anatomy_table

        table = f"{anatomy_table(answer).to_string()}\n" if answer.sizes["group"] else ""
        return f"{epoch}: {self.finding(answer)}\n{table}"

    def table(self, answer: xr.Dataset) -> pd.DataFrame:
        return answer.drop_vars("n_unclustered").to_dataframe()

    def sections(self, study: Study) -> Iterator[Section]:
        by = next(iter(study.epochs.values())).anatomy.attrs["by"]
        own = [Finding(name, self.finding(epoch.anatomy)) for name, epoch in study.epochs.items()]
        yield Section(f"Are they just {'anatomy' if by == 'region' else by}?", own)
        others = [Finding(name, self.finding(a)) for name, epoch in study.epochs.items() for a in self._others(epoch)]
        if others:
            yield Section(self.heading, others)

    def method(self, answer: xr.Dataset, fit: Fit) -> str:
        if not answer["p_value"].notnull():
            return ""
        name, within = answer.attrs["by"], answer.attrs.get("within")
        statistic = (
            f"The share of the variance of ranked {name} that lay between populations"
            if answer.attrs.get("kind") == "number"
            else f"The share of co-clustered pairs with the same {name}"
        )
        return f"{statistic} was tested by permuting the clustered units{f' within each {within}' if within else ''}."

    def methods(self, study: Study) -> Iterator[str]:
        for epoch in study.epochs.values():
            yield from (self.method(answer, epoch.fit) for answer in (epoch.anatomy, *self._others(epoch)))

    def _others(self, epoch: Epoch) -> list[xr.Dataset]:
        """The stored answers that say something else than the page's own."""
        return [answer for by, answer in self.among(epoch.answers).items() if by != epoch.anatomy.attrs["by"]]

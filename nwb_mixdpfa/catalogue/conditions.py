"""Do the populations tell the trials' conditions apart?"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

from ..core.errors import InputError
from .question import (
    Drawing,
    Epoch,
    Option,
    Question,
    Request,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit

_UNASKED_LEVEL = 0.01  # for all the columns of the trials that a report tries by itself
_MOST_COLUMNS = 4  # each costs time and power
_MOST_VALUES = 12  # a column with more is for `tuning`, or must be asked for
_MOST_ROWS = 30


class Conditions(Question):
    name, place = "conditions", 50
    by_population = True
    command, help = "conditions", "does it tell the trials' conditions apart?"
    description = "Test whether each population tells held-out trials' conditions apart, and when, beyond drift."
    options = (Option("by", nargs="+", metavar="COLUMN", help="the trials' columns of conditions"),)
    heading, verdict, measure = "Do they tell the trials' conditions apart?", "differs", "accuracy"
    words: ClassVar = {"differs": "share differing by", "accuracy": "accuracy for"}

    def subject(self, request: Request) -> str:
        return ", ".join(request.args.by)

    def ask(self, fit: Fit, request: Request) -> pd.DataFrame:
        from ..questions.trials.conditions import compare_conditions

        return compare_conditions(fit, request.args.by)

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        table = f"{answer.drop(columns='stretches').round(3).to_string()}\n" if len(answer) else ""
        return f"{epoch}: {self.finding(answer)}\n{table}"

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..questions.trials.conditions import compare_conditions

        found = {}
        likely = [] if self.among(known) else likely_conditions(fit)
        for column in likely:
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # nobody asked for this column; the page names its values
                found[f"{self.name}:{column}"] = compare_conditions(fit, column, level=_UNASKED_LEVEL / len(likely))
        return {name: table for name, table in found.items() if table.attrs["testable"]}

    def method(self, answer: pd.DataFrame, fit: Fit) -> str:
        attrs = answer.attrs
        if "statistic" in attrs:  # earlier releases tested another one
            return (
                f"A ridge decoder told {attrs['by']} ({', '.join(attrs['conditions'])}; {attrs['n_trials']} trials) "
                "from members' counts in windows of the trial, beyond drift. Its accuracy on left-out trials, averaged "
                "over conditions, was ranked among those for orders of the conditions with equally long runs "
                f"(family-wise p ≤ {attrs['level']:.2g} over populations). A difference was dated by the same test of "
                "each brief window, corrected over the windows."
            )
        return (
            f"We tested whether members' counts told {attrs['by']} ({', '.join(attrs['conditions'])}; "
            f"{attrs['n_trials']} trials) in windows of the trial, after removing slow change over trials, against "
            f"orders of the conditions with equally long runs (family-wise p ≤ {attrs['level']:.2g} over populations "
            "and windows). Accuracy is that of a ridge decoder on left-out trials, averaged over conditions."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        from ..questions.trials.conditions import describe_difference

        for by, table in self.among(epoch.answers).items():
            if table.loc[label, "differs"]:
                yield f"Differs by {by}: {describe_difference(table.loc[label])}."

    def drawing(self, answer: pd.DataFrame, colours: Mapping[int, Any]) -> Drawing | None:
        from ..figures.trials import conditions

        if not answer["differs"].any():
            return None
        rows = answer.head(_MOST_ROWS)
        return Drawing(
            f"Conditions of {answer.attrs['by']}",
            "How often a decoder tells a trial that it has not seen. A filled dot differs beyond chance and drift.",
            (7, 1.1 + 0.25 * len(rows)),
            lambda figure: conditions(rows, colours=colours, ax=figure.subplots()),
        )

    def population_columns(self, answer: Any) -> dict[str, pd.Series]:
        return super().population_columns(answer) if getattr(answer, "attrs", {}).get("testable", True) else {}


def likely_conditions(fit: Fit) -> list[str]:
    """The trials' columns that look like conditions, those that divide the trials most evenly first."""
    import pandas as pd

    from ..core.counts import timeline_of
    from ..questions.trials.conditions import TRIALS_PER_CONDITION
    from ..questions.trials.responses import trial_columns, trial_timeline

    if not timeline_of(fit.counts).in_trials:
        return []
    evenness: dict[str, float] = {}
    divisions = []
    for name, column in trial_columns(fit, trial_timeline(fit)).items():
        sizes = column[column.notna() & (column.astype(object) != "")].value_counts()
        division = pd.factorize(column)[0].tolist()
        if len(sizes) <= _MOST_VALUES and (sizes >= TRIALS_PER_CONDITION).sum() > 1 and division not in divisions:
            evenness[str(name)] = 1 - ((sizes / sizes.sum()) ** 2).sum()
            divisions.append(division)
    return sorted(evenness, key=lambda name: -evenness[name])[:_MOST_COLUMNS]


def columns_of(fit: Fit, by: str) -> list[str] | None:
    """The columns that a result's ``by`` names."""
    return None if not by else [by] if by in fit.counts.coords else by.split(", ")


def clearness(table: pd.DataFrame) -> float:
    """How well the best population of ``compare_conditions`` does, from 0 at chance to 1."""
    rows = table[table["differs"]]
    return float(max((rows["accuracy"] - rows["chance"]) / (1 - rows["chance"]), default=0.0))

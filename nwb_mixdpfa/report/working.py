"""The answers that need no refit, and that a page therefore works out where they are not stored."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ..core.errors import InputError
from ..core.result import Fit
from ..questions.activity.behaviour import compare_behaviour
from ..questions.activity.interaction import compare_populations
from ..questions.activity.order import order_units
from ..questions.activity.timescales import describe_factors
from ..questions.activity.tuning import tuning
from ..questions.trials.conditions import FEWEST_TRIALS, compare_conditions
from ..questions.trials.responses import lay_out, trial_average, trial_columns
from ..questions.trust.controls import in_trials
from ..recordings.series import as_events, split_channels

LEVEL = 0.01  # for all the columns of the trials that the page tries by itself
_MOST_COLUMNS = 4  # each costs time and power
_MOST_VALUES = 12  # a column with more is for `tuning`, or must be asked for
_MOST_PAIRED = 30  # populations; the pairs of more take minutes
_MOST_TUNED = 4  # channels of one series


def work_out(
    fits: Mapping[str, Fit],
    stored: Mapping[str, Mapping[str, Any]],
    conditions: Sequence[str],
    series: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    """By epoch, the answers that are not yet among ``stored``, by the names under which they are stored."""
    found: dict[str, dict[str, Any]] = {name: {} for name in fits}

    def lacking(kind: str) -> dict[str, Fit]:
        return {name: fit for name, fit in fits.items() if kind not in stored.get(name, {})}

    def ask(kind: str, question: Callable[..., Any], subject: Any) -> list[InputError]:
        """Of each epoch that lacks the answer. Gives the refusals."""
        refusals = []
        for name, fit in lacking(kind).items():
            try:
                found[name][kind] = question(fit, subject)
            except InputError as error:
                refusals.append(error)
        return refusals

    for column in conditions:
        refusals = ask(f"conditions:{column}", compare_conditions, column)
        if len(refusals) == len(fits):
            raise refusals[0]
        for refusal in refusals:
            warnings.warn(f"{column} was not tested in one epoch. {refusal}", stacklevel=3)
    for variable, values in series.items():
        if untested := lacking(f"behaviour:{variable}"):
            table = compare_behaviour(fits, values)
            for name in untested:
                found[name][f"behaviour:{variable}"] = table[table["epoch"] == name].reset_index(drop=True)
        if as_events(values) is None:
            channels = split_channels(values)
            for channel, samples in channels.items() if len(channels) <= _MOST_TUNED else ():
                ask(f"tuning:{channel}", tuning, samples.rename(channel))  # the test above has warned of any gap
    return {name: own | _unasked(fits[name], {**stored.get(name, {}), **own}) for name, own in found.items()}


def _unasked(fit: Fit, stored: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}

    def add(kind: str, ask: Callable[..., Any], *args: Any, **options: Any) -> None:
        if kind not in stored:
            found[kind] = ask(fit, *args, **options)

    n_populations = fit.units["cluster"][fit.units["clustered"]].nunique()
    if not n_populations:
        return found
    if not any(str(kind).startswith("conditions:") for kind in stored):
        likely = likely_conditions(fit)
        for column in likely:
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # nobody asked for this column; the page names its values
                add(f"conditions:{column}", compare_conditions, column, level=LEVEL / len(likely))
        found = {kind: table for kind, table in found.items() if table.attrs["testable"]}
    tested = {kind: table for kind, table in {**stored, **found}.items() if str(kind).startswith("conditions:")}
    for kind in tested:
        with suppress(InputError):  # the conditions were given for each trial, and are no column
            add(kind.replace("conditions", "trial_average", 1), trial_average, columns_of(fit, kind.partition(":")[2]))
    if in_trials(fit.counts) and not any(str(kind).startswith("trial_average:") for kind in (*stored, *found)):
        add("trial_average:", trial_average)
    add("order", order_units)
    add("factors", describe_factors)
    if 1 < n_populations <= _MOST_PAIRED:
        clearest = max(tested.values(), key=clearness, default=None)
        by = clearest.attrs["by"] if clearest is not None and clearness(clearest) else None
        with suppress(InputError):  # too few bins
            add("interaction", compare_populations, by=by if by in fit.counts.coords else None)
    return found


def likely_conditions(fit: Fit) -> list[str]:
    """The trials' columns that look like conditions, those that divide the trials most evenly first."""
    if not in_trials(fit.counts):
        return []
    evenness: dict[str, float] = {}
    divisions = []
    for name, column in trial_columns(fit, lay_out(fit)).items():
        sizes = column[column.notna() & (column.astype(object) != "")].value_counts()
        division = pd.factorize(column)[0].tolist()
        if len(sizes) <= _MOST_VALUES and (sizes >= FEWEST_TRIALS).sum() > 1 and division not in divisions:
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

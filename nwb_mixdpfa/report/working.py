"""The answers that need no refit, and that a page therefore works out where they are not stored."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from ..catalogue import questions
from ..catalogue.behaviour import ties_by_epoch
from ..core.errors import InputError
from ..core.result import Fit
from ..questions.activity.tuning import tuning
from ..questions.trials.conditions import compare_conditions
from ..recordings.channel import Channel
from ..recordings.channels import read_channels

_MOST_TUNED = 4  # channels of one series


def channels_by_name(series: Any) -> dict[str, list[Channel]]:
    """One series or several, as ``write_report`` takes them, in the form that ``work_out`` does."""
    if series is None:
        return {}
    if isinstance(series, pd.DataFrame):
        series = dict(series.items())
    named = series if isinstance(series, Mapping) else {getattr(series, "name", None) or "series": series}
    return {str(name): _called(str(name), own) for name, own in named.items()}


def _called(name: str, series: Any) -> list[Channel]:
    """The channels of a series, or events, under names that begin with this one."""
    if isinstance(series, pd.Series | xr.DataArray):
        return read_channels(series.rename(name))
    channels = read_channels(series, name, "events")
    if len(channels) == 1:
        return [replace(channels[0], name=name)]
    return [own if own.name.startswith(f"{name}[") else replace(own, name=f"{name}[{own.name}]") for own in channels]


def work_out(
    fits: Mapping[str, Fit],
    stored: Mapping[str, Mapping[str, Any]],
    conditions: Sequence[str],
    series: Mapping[str, list[Channel]],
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
            tables = ties_by_epoch(fits, values)
            for name in untested:
                found[name][f"behaviour:{variable}"] = tables[name]
        variables = [channel for channel in values if channel.kind != "events"]
        for channel in variables if len(variables) <= _MOST_TUNED else ():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the test above has told of any fault
                ask(f"tuning:{channel.name}", tuning, channel)
    return {name: own | _unasked(fits[name], {**stored.get(name, {}), **own}) for name, own in found.items()}


def _unasked(fit: Fit, stored: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if fit.units["clustered"].any():
        for question in questions().values():
            found |= question.unasked(fit, {**stored, **found})
    return found

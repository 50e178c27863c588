"""All that is known about one epoch's populations, gathered for the figures and the cards."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..catalogue import question_of
from ..catalogue.average import Average
from ..catalogue.behaviour import Behaviour
from ..catalogue.conditions import Conditions, clearness, columns_of
from ..catalogue.tuning import Tuning
from ..core.errors import InputError
from ..core.result import Fit
from ..figures import style
from ..questions.activity.members import population_rows
from ..questions.activity.order import raster_rows
from ..questions.anatomy import compare_anatomy, unit_groups
from ..questions.epochs.lineages import matched_numbers
from ..questions.provenance import check_origin
from ..questions.trials.preferences import Preference, preferences
from ..recordings.channel import Channel
from .working import work_out

EXCERPT = 600  # bins; about the pixels that a panel has, so that no detail is averaged away


@dataclass(frozen=True, eq=False)
class Portrait:
    fit: Fit
    groups: pd.Series  # each unit's area, or what stands in its place
    anatomy: xr.Dataset  # the populations against those
    answers: Mapping[str, Any]  # by the names under which they are stored
    numbers: Mapping[int, int]  # each population's number across epochs
    series: Mapping[str, Sequence[Channel]]

    @cached_property
    def colours(self) -> dict[int, Any]:
        return {label: style.colour(number) for label, number in self.numbers.items()}

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """Each population's rows in the raster's order, with the populations that repeat first."""
        order, labels = raster_rows(self.fit), self.fit.units["cluster"].to_numpy()
        ranked = sorted(population_rows(self.fit), key=lambda label: self.repeats(label) is False)
        return {label: order[labels[order] == label] for label in ranked}

    def repeats(self, label: int) -> bool | None:
        """None where that was not tested."""
        table = self.answers.get("replication")
        return None if table is None else bool(table.loc[label, "repeats"])

    @cached_property
    def responses(self) -> list[tuple[xr.Dataset, pd.DataFrame | None]]:
        """Each trial average with its test, the clearest first."""
        tests = Conditions().among(self.answers)
        pairs = [(average, tests.get(by)) for by, average in Average().among(self.answers).items()]
        return sorted(pairs, key=lambda pair: -(0.0 if pair[1] is None else clearness(pair[1])))

    def response(self, label: int) -> tuple[xr.Dataset, pd.DataFrame | None] | None:
        """By the condition that this population tells best, or else by the epoch's clearest."""
        return max(self.responses, key=lambda p: 0.0 if p[1] is None else clearness(p[1].loc[[label]]), default=None)

    def preferences(self, label: int) -> list[Preference]:
        """Minorities of a population that differs by condition, whose response its mean would hide."""
        average, test = self.response(label) or (None, None)
        if average is None or test is None or not test.loc[label, "differs"]:
            return []
        rows, found = self.members[label], []
        with suppress(InputError):  # the conditions were given for each trial, and are no column
            found = preferences(self.fit, rows, columns_of(self.fit, average.attrs["by"]) or [])
        return [preference for preference in found if 2 * len(preference.rows) <= len(rows)]

    def tunings(self, label: int) -> list[xr.Dataset]:
        """The tuning to each variable, the strongest first."""
        return Tuning().strongest(self, label)

    @cached_property
    def behaviour(self) -> dict[str, np.ndarray]:
        """Each channel of the series, on the fit's bins."""
        binned: dict[str, np.ndarray] = {}
        for channel in (channel for channels in self.series.values() for channel in channels):
            with suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the test of the series has told of any fault
                binned[channel.name] = channel.numbers(self.fit.counts)
        return {name: values for name, values in binned.items() if np.isfinite(values).any()}

    @cached_property
    def events(self) -> set[str]:
        """Those names in ``behaviour`` that are counts of events."""
        return {own.name for channels in self.series.values() for own in channels if own.kind == "events"}

    def companion(self, label: int | None) -> str | None:
        """The series to draw with a population: one that it follows or is tuned to, or else any."""
        names = []
        for own in self.members if label is None else [label]:
            names += [r.attrs["variable"] for r in self.tunings(own) if r["tuned"].sel(cluster=own)]
            names += [row["series"] for row in Behaviour().ties(self, own)]
        return next((name for name in (*names, *self.behaviour) if name in self.behaviour), None)

    @cached_property
    def excerpt(self) -> slice:
        """The bins to draw over time: the first stretch that was observed, with behaviour if there is any."""
        seen = np.isfinite(self.fit.counts.values).any(axis=0)
        if (name := self.companion(None)) is not None:
            seen = seen & np.isfinite(self.behaviour[name])
        first = max(0, min(int(seen.argmax()), len(seen) - EXCERPT))
        return slice(first, first + EXCERPT)


def portraits_of(
    fits: Mapping[str, Fit],
    stored: Mapping[str, Mapping[str, Any]],
    conditions: str | Sequence[str],
    series: Mapping[str, list[Channel]],
    by: str | pd.Series,
) -> dict[str, Portrait]:
    """By epoch, with the answers that need no refit worked out."""
    stored = {name: _checked(name, fit, stored.get(name, {})) for name, fit in fits.items()}
    groups = {name: unit_groups(fit, by) for name, fit in fits.items()}
    found = work_out(fits, stored, [conditions] if isinstance(conditions, str) else conditions, series)
    numbers = matched_numbers(fits)
    return {
        name: Portrait(fit, groups[name], compare_anatomy(fit, by), stored[name] | found[name], numbers[name], series)
        for name, fit in fits.items()
    }


def _checked(name: str, fit: Fit, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The answers that can be shown. One about another fit is refused."""
    shown = {}
    for kind, answer in stored.items():
        if not (question := question_of(kind)):
            continue
        check_origin(kind, answer, name, fit)
        if not question.is_about(answer, fit):
            raise InputError(f"{kind} of {name} is not about this fit's populations. Work it out from this fit.")
        if question.verdict and not question.has_verdict(answer):
            warnings.warn(
                f"Left out {kind} of {name}, which has no {question.verdict!r}. Work it out again.", stacklevel=4
            )
        else:
            shown[kind] = answer
    return shown

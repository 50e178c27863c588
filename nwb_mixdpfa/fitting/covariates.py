"""Check the covariates of a fit, and put them on its bins."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.session import Session
from ..core.timeline import TRIALS_TO_AVERAGE
from ..recordings.channel import Channel
from ..recordings.channels import read_channels
from ..recordings.traits import turn_of
from .pooling import step_names, steps

TRIAL_AVERAGE = "trial_average"
MAX_COVARIATES = 64  # a cluster's equations grow with the cube of this
_BINS_PER_COVARIATE = 4  # with fewer, the covariates can express most of any trajectory
_LEAST_COVERED = 0.5  # of the bins; a series that misses more is likely on another clock


class Covariates(NamedTuple):
    """What is known to move the rates."""

    table: pd.DataFrame  # (time, covariate) with nothing missing and nothing constant
    trial_average: bool

    @property
    def names(self) -> list[str]:
        return [*self.table.columns, TRIAL_AVERAGE] if self.trial_average else list(self.table.columns)

    def standardised(self) -> np.ndarray:
        """(covariate, time) with mean 0 and variance 1."""
        values = np.ascontiguousarray(self.table.to_numpy(float).T)
        return (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)


def sources_of(given: Any) -> list[Any]:
    """The ``covariates`` argument as a list."""
    several = isinstance(given, list | tuple) and not any(isinstance(item, int | float | np.number) for item in given)
    return list(given) if several else [] if given is None else [given]


def from_recording(options: dict[str, Any], session: Session) -> dict[str, Any]:
    """Options of ``fit``, with the recording's own series in place of the covariates that name them."""
    sources = [
        {source: session.time_series(source)} if isinstance(source, str) and source != TRIAL_AVERAGE else source
        for source in sources_of(options.get("covariates"))
    ]
    return options | {"covariates": sources}


def check_covariates(given: Any, counts: xr.DataArray, n_segments: int) -> Covariates:
    """Bin the covariates. Gaps are filled with the mean and constants are left out, each with a warning."""
    named = [source for source in sources_of(given) if isinstance(source, str)]
    for name in named:
        _check_trial_average(name, n_segments)
    columns, trial_average, observed = (
        binned_covariates(given, counts),
        bool(named),
        counts.notnull().any("unit").values,
    )
    columns = {name: values for name, values in columns.items() if name not in step_names(counts)} | steps(counts)
    columns = {name: filled for name in columns if (filled := _filled(name, columns[name], observed)) is not None}
    if len(columns) > (most := min(MAX_COVARIATES, int(observed.sum()) // _BINS_PER_COVARIATE)):
        raise InputError(
            f"There are {len(columns)} covariates, and these counts can take {most}. Check that rows are times, or "
            "give fewer, such as their leading principal components."
        )
    return Covariates(pd.DataFrame(columns, index=pd.RangeIndex(counts.sizes["time"])), trial_average)


def binned_covariates(given: Any, counts: xr.DataArray, fitted: Collection[str] = ()) -> dict[str, np.ndarray]:
    """The series among the covariates, by name, with NaN in the bins that they miss.

    ``fitted`` are the names in an earlier fit, which settle whether a series is an angle.
    """
    columns: dict[str, np.ndarray] = {}
    n_observed, n_read = int(counts.notnull().any("unit").sum()), 0
    for source in sources_of(given):
        if isinstance(source, str):
            continue
        for channel in read_channels(source, f"covariate_{n_read}" if n_read else "covariate"):
            n_read += 1
            for name, values in _as_fitted(channel, fitted).regressors(counts).items():
                if name in columns or name == TRIAL_AVERAGE:
                    raise InputError(f"The covariate name {name!r} is taken. Give each covariate a name of its own.")
                if channel.times is not None and not channel.is_numbered:
                    channel.check_covered(np.isfinite(values), counts, _LEAST_COVERED * n_observed)
                columns[name] = values
    return columns


def _as_fitted(channel: Channel, fitted: Collection[str]) -> Channel:
    if channel.name in fitted:
        return replace(channel, period=None)
    if f"{channel.name}[cos]" in fitted:  # a short piece of an angle need not wrap round
        return replace(channel, period=channel.period or turn_of(channel.unit))
    return channel


def _check_trial_average(name: str, n_segments: int) -> None:
    if name != TRIAL_AVERAGE:
        raise InputError(
            f"covariates has the text {name!r}. Give {TRIAL_AVERAGE!r}, or the series itself, as in "
            f"session.time_series({name!r})."
        )
    if n_segments < TRIALS_TO_AVERAGE:
        raise InputError(
            f"{TRIAL_AVERAGE} needs at least {TRIALS_TO_AVERAGE} trials, and the counts have {n_segments}. Bin "
            f"the recording by trials, or leave {TRIAL_AVERAGE} out."
        )


def _filled(name: str, values: np.ndarray, observed: np.ndarray) -> np.ndarray | None:
    known = np.isfinite(values)
    seen = values[known & observed]
    if len(seen) < _LEAST_COVERED * observed.sum():
        raise InputError(
            f"The covariate {name} is missing in {1 - len(seen) / observed.sum():.0%} of the bins. Leave it out, or "
            "fit the time that it covers."
        )
    if np.allclose(seen, seen[0], rtol=1e-12, atol=0):
        _warn(f"The covariate {name} is constant in these counts, and is left out.")
        return None
    if missing := int(observed.sum()) - len(seen):
        _warn(f"The covariate {name} is missing in {missing:,} of {observed.sum():,} bins, where its mean stands in.")
    return np.where(known, values, seen.mean())


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)

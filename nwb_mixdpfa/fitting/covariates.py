"""Check the covariates of a fit, and put them on its bins."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.session import Session
from ..core.timeline import TRIALS_TO_AVERAGE
from ..recordings.series import as_table, bin_series, bin_width, finite_samples

TRIAL_AVERAGE = "trial_average"
MAX_COVARIATES = 64  # a cluster's equations grow with the cube of this
_BINS_PER_COVARIATE = 4  # with fewer, the covariates can express most of any trajectory
_LEAST_COVERED = 0.5  # of the bins; a series that misses more is likely on another clock
_COARSE = 20  # bins between samples, from which the series' clock is suspect


class Covariates(NamedTuple):
    """What is known to move the rates."""

    table: pd.DataFrame  # (time, covariate) with nothing missing and nothing constant
    trial_average: bool

    @property
    def names(self) -> list[str]:
        return [*self.table.columns, *[TRIAL_AVERAGE] * self.trial_average]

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
    columns = {name: filled for name in columns if (filled := _filled(name, columns[name], observed)) is not None}
    if len(columns) > (most := min(MAX_COVARIATES, int(observed.sum()) // _BINS_PER_COVARIATE)):
        raise InputError(
            f"There are {len(columns)} covariates, and these counts can take {most}. Check that rows are times, or "
            "give fewer, such as their leading principal components."
        )
    return Covariates(pd.DataFrame(columns, index=pd.RangeIndex(counts.sizes["time"])), trial_average)


def binned_covariates(given: Any, counts: xr.DataArray) -> dict[str, np.ndarray]:
    """The series among the covariates, by name, with NaN in the bins that they miss."""
    columns: dict[str, np.ndarray] = {}
    for source in sources_of(given):
        if isinstance(source, str):
            continue
        for name, values in _binned(source, counts, f"covariate_{len(columns)}" if columns else "covariate"):
            if name in columns or name == TRIAL_AVERAGE:
                raise InputError(f"The covariate name {name!r} is taken. Give each covariate a name of its own.")
            columns[name] = values
    return columns


def _check_trial_average(name: str, n_segments: int) -> None:
    if name != TRIAL_AVERAGE:
        raise InputError(
            f"covariates has the text {name!r}. Give {TRIAL_AVERAGE!r}, or the series itself, as in "
            f"session.time_series({name!r})."
        )
    if n_segments < TRIALS_TO_AVERAGE:
        raise InputError(
            f"{TRIAL_AVERAGE} needs at least {TRIALS_TO_AVERAGE} trials, and the counts have {n_segments} "
            f"segment{'s' * (n_segments != 1)}. Bin the recording by trials, or leave {TRIAL_AVERAGE} out."
        )


def _binned(source: Any, counts: xr.DataArray, unnamed: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(source, Mapping):
        for name, series in source.items():
            found = list(_binned(series, counts, str(name)))
            yield from ((str(name) if len(found) == 1 else f"{name}[{i}]", own) for i, (_, own) in enumerate(found))
        return
    table = as_table(_with_index(source, unnamed), unnamed)
    n_bins, times = counts.sizes["time"], counts["time"].values
    clockless = isinstance(table.index, pd.RangeIndex) and (table.index.start, table.index.step) == (0, 1)
    by_bin = len(table) == n_bins and (clockless or np.array_equal(table.index, times))
    if not by_bin and (clockless or times.dtype.kind not in "iuf" or np.array_equal(times, np.arange(n_bins))):
        whose = "covariates" if clockless else "counts"
        raise InputError(
            f"The {whose} have no times in seconds, so the {len(table):,} rows of covariates cannot be matched to "
            f"the {n_bins:,} bins. Give a row for each bin, or give both their times."
        )
    for name, values in table.items():
        yield str(name), values.astype(float).to_numpy() if by_bin else _by_time(str(name), values, counts)


def _with_index(source: Any, unnamed: str) -> Any:
    """An array that has no times as a table, its rows numbered."""
    if isinstance(source, xr.DataArray) and "time" not in source.indexes and source.ndim <= 2:
        array = source.transpose("time", ...) if "time" in source.dims else source
        if array.ndim == 2 and array.dims[1] in array.indexes:
            return pd.DataFrame(array.values, columns=array.get_index(array.dims[1]))
        source, unnamed = array.values, str(source.name or unnamed)
    if not isinstance(source, np.ndarray | list | tuple):
        return source
    values = np.ma.filled(source.astype(float), np.nan) if np.ma.isMaskedArray(source) else np.asarray(source)
    if values.ndim not in (1, 2):
        raise InputError(f"The covariates have shape {values.shape}. Give a row for each time and a column for each.")
    if values.ndim == 1:
        return pd.Series(values, name=unnamed)
    return pd.DataFrame(values).rename(columns=lambda column: f"{unnamed}[{column}]")


def _by_time(name: str, values: pd.Series, counts: xr.DataArray) -> np.ndarray:
    samples, times = finite_samples(values), counts["time"].values
    if not len(samples):
        return np.full(len(times), np.nan)
    binned, inside = bin_series(samples, counts), samples.index.to_series().between(times.min(), times.max()).sum()
    if (covered := np.isfinite(binned).mean()) < _LEAST_COVERED or inside < 2:
        raise InputError(
            f"The covariate {name} {f'covers {covered:.0%} of the bins' if inside > 1 else 'misses the bins'}: it "
            f"runs from {samples.index[0]:g} to {samples.index[-1]:g}, and the counts from {times.min():g} to "
            f"{times.max():g} s. Give it in seconds on the recording's clock, or fit the time that it covers."
        )
    if (step := np.median(np.diff(samples.index))) > _COARSE * bin_width(counts):
        _warn(f"The covariate {name} has a sample only every {step:g} s and is interpolated. Is its clock in seconds?")
    return binned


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

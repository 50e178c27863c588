"""The digest by which a batch knows that an output was made with its options.

It is stored in users' files, so the same options must give the same digest in every release. An option counts only
where it is given, except for the first release's settings, which count with the defaults that they had then.
"""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..fitting.covariates import TRIAL_AVERAGE, sources_of
from ..fitting.job import MAX_SHARED
from ..fitting.run import prepare
from ..recordings.binning import bin_spikes
from ..recordings.series import is_pynapple
from ..recordings.sources import load
from ..results.record import encode
from .manifest import TABLES

_FIRST_SETTINGS = ("method", "noise", "chains", "draws", "warmup", "seed", "priors", "common_gain")
_FIRST_PRIORS = 8  # fields
_FIRST_COLLAPSED_LENGTHS = {"warmup": 24, "draws": 40}


def options_digest(loading: dict[str, Any], binning: dict[str, Any], fitting: dict[str, Any], small: bool) -> str:
    """A digest of everything but the recording that decides an output. Bad options of the fit are refused."""
    values = {"settings": _first_settings(fitting), "results_only": small, "init": None, "labels": None}
    values |= {name: value for name, value in fitting.items() if name not in _FIRST_SETTINGS and value is not None}
    if "covariates" in values:
        values["covariates"] = [_as_first_digested(x) for x in sources_of(values["covariates"])]
    for step, given in ((load, loading), (bin_spikes, binning)):
        parameters = inspect.signature(step).parameters  # type: ignore[arg-type]
        values |= {name: value for name, value in given.items() if not _same(value, parameters[name].default)}
    for name in set(TABLES) & set(values):
        values[name] = Path(loading[name]).read_bytes()
    record = encode(dict(sorted(values.items())), {})
    return hashlib.sha256(record.layout.encode() + record.floats.tobytes() + record.integers.tobytes()).hexdigest()[:16]


def _as_first_digested(series: Any) -> Any:
    """A covariate as plain data, without what later releases have come to note on a recording's series."""
    if isinstance(series, Mapping):
        return {name: own if is_pynapple(own) else _as_first_digested(own) for name, own in series.items()}
    if isinstance(series, xr.DataArray):
        series = series.copy(deep=False)
        series.attrs = {key: value for key, value in series.attrs.items() if key not in ("start_time", "continuity")}
    if not is_pynapple(series):
        return series
    return series.as_dataframe() if hasattr(series, "as_dataframe") else series.as_series().to_frame("series")


def _first_settings(fitting: dict[str, Any]) -> str:
    options = {name: value for name, value in fitting.items() if name not in ("init", "labels", "covariates")}
    if options.get("method") == "paper" and sources_of(fitting.get("covariates")):
        options["covariates"] = TRIAL_AVERAGE  # to be refused
    settings = asdict(prepare(np.ones((2 * MAX_SHARED, 100)), **options).settings)
    if settings["method"] == "collapsed":
        settings |= {name: usual for name, usual in _FIRST_COLLAPSED_LENGTHS.items() if fitting.get(name) is None}
    priors = ", ".join(f"{name}={value!r}" for name, value in list(settings["priors"].items())[:_FIRST_PRIORS])
    texts = {name: repr(settings[name]) for name in _FIRST_SETTINGS} | {"priors": f"Priors({priors})"}
    return f"Settings({', '.join(f'{name}={text}' for name, text in texts.items())})"


def _same(value: Any, default: Any) -> bool:
    return isinstance(value, int | float | str | None) and value == default

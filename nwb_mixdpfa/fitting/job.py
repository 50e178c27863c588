"""Check what is given to ``fit`` once, at the edge, and turn it into plain arrays and settings."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._version import __version__
from ..core.caches import ensure_cache_folder
from ..core.counts import timeline_of
from ..core.errors import InputError
from ..core.limits import MAX_BINS, MAX_COUNTS, check_limit
from ..core.settings import OPTIONS, Priors, Settings, options_of
from ..recordings.series import is_pynapple
from ..recordings.time_first import unit_first
from ..sampler.interface import Observations
from ..sampler.runner import Start
from .covariates import Covariates, check_covariates, sources_of
from .effort import chain_length
from .partitions import by_size
from .pooling import pool, steps

MAX_FITTED_UNITS = 10_000  # the similarity matrix grows with the square
MAX_SPIKES_IN_BIN = 1_000_000
MAX_SHARED = 20
MAX_KEPT_LABELS = 1_000_000_000  # chains × draws × units

MethodName = Literal["collapsed", "paper"]
Noise = Literal["negative_binomial", "poisson"]

_SEARCH = 4  # raised when runs of the default method can no longer be pooled with those that were saved before
_METHODS = {"populations": "PopulationMethod", "paper": "PaperMethod", "bands": "BandsMethod"}


@dataclass(frozen=True, eq=False)
class Job:
    """A fit that is ready to run."""

    counts: xr.DataArray
    settings: Settings
    start: Start
    covariates: Covariates
    extras: bool = True  # whether to find each unit's assembly and nearest population, which no refit needs

    def for_assemblies(self) -> "Job":
        """The fine fit of the same counts, with the same seed, the covariates and any given number of signals."""
        shared = self.settings.shared if isinstance(self.settings.shared, int) else 0
        fine = prepare(self.counts, resolution="fine", seed=self.settings.seed, shared=shared)
        return replace(fine, covariates=self.covariates)

    def observations(self) -> Observations:
        """The counts as the samplers take them."""
        given = self.covariates
        return observations_of(self.counts)._replace(covariates=given.standardised(), trial_average=given.trial_average)

    def record(self) -> dict[str, Any]:
        """The settings as a ``Fit`` keeps them."""
        return {**asdict(self.settings), "version": __version__}

    def identity(self) -> dict[str, Any]:
        """All that decides the result, with a digest in place of the counts."""
        counts, timeline, *_ = self.observations()
        digest = hashlib.sha256(timeline.starts.tobytes())
        if self.covariates.trial_average and timeline.place[timeline.starts].any():
            digest.update(timeline.place.tobytes())
        digest.update(f"{counts.shape} {self.counts['unit'].values.tolist()}".encode())
        digest.update(np.nan_to_num(counts, copy=False, nan=-1.0).data)  # NaN has many bit patterns
        digest.update(self.covariates.standardised().tobytes())
        if self.settings.drift and timeline.times.dtype == float:
            digest.update(timeline.times.tobytes())
        identity = {"counts": digest.hexdigest(), **self.record()}
        if self.settings.method == "collapsed" and self.settings.resolution == "coarse":
            identity["search"] = _SEARCH
        return identity


def observations_of(counts: xr.DataArray) -> Observations:
    """Checked counts as plain arrays."""
    return Observations(counts.values.astype(np.float32, order="C"), timeline_of(counts))


def method_class(settings: Settings) -> Any:
    """A sampling method, imported only now because Numba is slow to load."""
    name = "paper" if settings.method == "paper" else {"coarse": "populations", "fine": "bands"}[settings.resolution]
    ensure_cache_folder()
    return getattr(import_module(f"..sampler.{name}", __package__), _METHODS[name])


def prepare(counts: Any, **options: Any) -> Job:
    """Check the arguments of ``fit`` and fill in the defaults."""
    if isinstance(counts, Mapping) and not is_pynapple(counts):
        counts = pool({name: as_counts(own) for name, own in counts.items()})
    counts = _check_counts(counts)
    given = _check_options(options)
    collapsed, fine = given.method == "collapsed", given.resolution == "fine"
    if fine and not (collapsed and given.init is None):
        raise InputError(
            'Assemblies have a search of their own, which starts from single units. Leave out method="paper" and '
            'init, or leave out resolution="fine".'
        )
    noise = given.noise or ("negative_binomial" if collapsed else "poisson")
    common_gain, shared = _check_sharing(given.common_gain, given.shared, collapsed and not fine, counts.shape)
    drift = collapsed if given.drift is None else given.drift
    if not collapsed and (noise != "poisson" or common_gain or drift or sources_of(given.covariates)):
        raise InputError(
            "The paper's method has Poisson noise, and no common gain, shared signals, drift or covariates. Leave out "
            "noise, common_gain, shared, drift and covariates, or use the collapsed method."
        )
    if not collapsed and steps(counts):
        raise InputError(
            "The paper's method cannot give a unit another rate in each epoch. Fit one epoch at a time, or use the "
            "collapsed method."
        )
    if given.overshoot and collapsed:
        raise InputError('overshoot is a rule of the published sampler. Leave it out, or give method="paper".')
    start, init = _check_start(given.init, given.labels, counts.get_index("unit"))
    priors = _check_priors(given.priors)
    length = chain_length(given, len(counts))
    n_labels = given.chains * length.draws * len(counts)
    check_limit(n_labels, MAX_KEPT_LABELS, "labels to keep (chains × draws × units)", "Ask for fewer draws.")
    known = check_covariates(given.covariates, counts, timeline_of(counts).n_segments)
    settings = replace(
        given,
        noise=noise,
        priors=priors,
        common_gain=common_gain,
        shared=shared,
        drift=drift,
        draws=length.draws,
        warmup=length.warmup,
        covariates=known.names or None,
        init=init,
        labels=start.labels.tolist() if start.fixed and start.labels is not None else None,
    )
    return Job(counts, settings, start, known)


def _check_options(options: Mapping[str, Any]) -> Settings:
    """The options as they were given, each among the values that it declares."""
    checked = dict(options)
    for name, option in OPTIONS.items():
        value, values = options.get(name, option.default), option.values
        if value is None and option.default is None:
            continue
        if values is bool:
            checked[name] = _check_flag(name, value)
        elif isinstance(values, range):
            checked[name] = check_whole(name, value, values[0], values[-1])
        elif isinstance(values, tuple):
            _check_choice(name, value, values)
    return Settings(**checked)


def check_whole(name: str, value: Any, lowest: int, highest: int = 10**9) -> int:
    """Refuse anything but a whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} is {value!r}. Give a whole number from {lowest} to {highest:,}.")
    return int(value)


def _check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def _check_sharing(
    common_gain: Any, shared: Any, auto: bool, shape: tuple[int, ...]
) -> tuple[bool, int | Literal["auto"] | None]:
    """Whether any signal may be shared, and how many there are. None stands for at most one gain."""
    if shared is None:
        if common_gain:
            return True, None
        shared = "auto" if auto and common_gain is None else 0
    if not (isinstance(shared, str) and shared == "auto"):
        most = min(MAX_SHARED, min(shape) // 2)
        if isinstance(shared, bool) or not isinstance(shared, Integral) or not 0 <= int(shared) <= most:
            raise InputError(f"shared is {shared!r}. Give 'auto', or a number of signals from 0 to {most}.")
        shared = int(shared)
    if common_gain is not None and common_gain != (shared != 0):
        raise InputError(f"common_gain={common_gain} contradicts shared={shared!r}. Give shared alone.")
    return shared != 0, shared


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose {' or '.join(map(repr, choices))}.")


def _check_priors(priors: Any) -> Priors:
    if priors is None or isinstance(priors, Priors):
        return priors or Priors()
    if not isinstance(priors, Mapping):
        raise InputError(f"priors is {priors!r}. Give a Priors, or a dictionary such as {{'nu': 0.33}}.")
    known = options_of(Priors)
    for name in priors:
        if name not in known:
            raise InputError(f"There is no prior setting {name!r}. Choose among: {', '.join(known)}.")
    return Priors(**priors)


def as_counts(given: Any) -> xr.DataArray:
    """Counts checked as ``fit`` checks them, with no ids or times made up for those that have none."""
    array = _as_data_array(given)
    return _check_counts(array).drop_vars([dim for dim in array.dims if dim not in array.coords])


def _check_counts(given: Any) -> xr.DataArray:
    counts = _as_data_array(given)
    n_units, n_bins = counts.shape
    if n_units < 2:
        raise InputError(
            f"Clustering needs at least two units, and the counts have {n_units}. Select more units or lower min_rate."
        )
    if n_bins < 2:
        raise InputError(
            f"A fit needs at least two bins, and the counts have {n_bins}. Choose a longer window or smaller bins."
        )
    check_limit(n_units, MAX_FITTED_UNITS, "units to fit", "Check that rows are units, or select fewer of them.")
    check_limit(n_bins, MAX_BINS, "bins", "Choose a shorter window or wider bins.")
    check_limit(counts.size, MAX_COUNTS, "counts", "Choose fewer units, a shorter window or wider bins.")
    if counts.dtype.kind not in "buif":
        raise InputError(f"The counts hold {counts.dtype} values. Give numbers, with NaN where nothing was observed.")
    # A copy, so that the fit stays true to its counts whatever the caller does to theirs.
    counts = counts.copy(data=np.array(counts.values, float, order="C"))
    counts = counts.assign_coords({dim: np.arange(n) for dim, n in counts.sizes.items() if dim not in counts.coords})
    ids = counts.get_index("unit")
    if ids.has_duplicates:
        raise InputError(f"The unit id {ids[ids.duplicated()][0]} occurs more than once. Give each unit its own id.")
    if "segment" in counts.coords and "unit" in counts["segment"].dims:
        raise InputError("The segment coordinate must lie on time alone, with one value per bin.")
    _check_values(counts.values, ids)
    return counts


def _as_data_array(counts: Any) -> xr.DataArray:
    counts = unit_first(counts)
    if isinstance(counts, xr.DataArray):
        if set(counts.dims) == {"unit", "time"}:
            return counts.transpose("unit", "time")
        if counts.dims == ("dim_0", "dim_1"):
            return counts.rename(dim_0="unit", dim_1="time")
        raise InputError(f"The counts have dimensions {counts.dims}. They need exactly two, named 'unit' and 'time'.")
    if isinstance(counts, Mapping):
        raise InputError("An epoch's counts are themselves a dictionary. Give one array for each name.")
    try:
        array = np.asarray(counts)
    except (ValueError, TypeError):
        raise InputError("The counts are not a table. Give one row per unit, all of the same length.") from None
    if array.ndim != 2:
        what = f"an array of shape {array.shape}" if array.ndim else f"a {type(counts).__name__}"
        raise InputError(f"fit takes counts as units × time bins, not {what}. bin_spikes makes them from a recording.")
    if np.ma.is_masked(counts):
        array = np.where(counts.mask, np.nan, array)
    coords = {"unit": counts.index.to_numpy()} if isinstance(counts, pd.DataFrame) else None
    return xr.DataArray(array, dims=("unit", "time"), coords=coords)


def _check_values(values: np.ndarray, ids: pd.Index) -> None:
    faults: list[tuple[Callable[[np.ndarray], np.ndarray], str, str]] = [
        (np.isinf, "infinite", "Use NaN for bins that were not observed."),
        (lambda v: v < 0, "negative", "Give raw spike counts, with NaN for bins that were not observed."),
        (lambda v: v > np.floor(v), "fractional", "Give whole spike counts, not rates or smoothed values."),
        (
            lambda v: v > MAX_SPIKES_IN_BIN,
            f"above {MAX_SPIKES_IN_BIN:,}",
            "Check that these are spike counts.",
        ),
    ]
    for test, fault, remedy in faults:
        if (bad := test(values)).any():
            unit, time = np.unravel_index(bad.argmax(), bad.shape)
            raise InputError(f"The count of unit {ids[unit]} in bin {time} is {fault}: {values[unit, time]}. {remedy}")
    if np.isnan(values).all():
        raise InputError("Every count is missing (NaN). Choose a window in which the units were observed.")
    if not (values > 0).any():
        raise InputError("The counts are empty: there is not one spike. Choose a window inside the recording.")


def _check_start(init: Any, labels: Any, ids: pd.Index) -> tuple[Start, str | list[int] | None]:
    n_units = len(ids)
    if labels is not None:
        if init is not None:
            raise InputError("labels holds the partition fixed, so there is nothing for init to start. Give only one.")
        return Start(n_units, _check_labelling("labels", labels, ids), fixed=True), None
    if init is None:
        return Start(n_units, None, fixed=False), None
    if isinstance(init, str):
        if init not in ("one", "singletons"):
            raise InputError(f"init is {init!r}. Give 'one', 'singletons' or one label per unit.")
        return Start(n_units, np.zeros(n_units, np.int64) if init == "one" else np.arange(n_units), fixed=False), init
    partition = _check_labelling("init", init, ids)
    return Start(n_units, partition, fixed=False), partition.tolist()


def _check_labelling(name: str, labelling: Any, ids: pd.Index) -> np.ndarray:
    """Number a labelling from 0. A missing or empty label, or -1, leaves a unit on its own."""
    if isinstance(labelling, xr.DataArray) and labelling.ndim == 1 and labelling.dims[0] in labelling.coords:
        labelling = labelling.to_series()
    elif isinstance(labelling, Mapping):
        labelling = pd.Series(labelling, dtype=object)
    if isinstance(labelling, pd.Series):
        absent = ids[~ids.isin(labelling.index)]
        if len(absent) or labelling.index.has_duplicates:
            fault = f"has no label for unit {absent[0]}" if len(absent) else "repeats a unit id"
            raise InputError(f"{name} is matched to units by id, and {fault}. Give a plain array to match by position.")
        labelling = labelling.loc[ids]
    values = np.asarray(labelling, dtype=object)
    if values.shape != (len(ids),):
        what = f"has shape {values.shape}" if values.ndim else f"is {labelling!r}"
        raise InputError(f"{name} {what}. Give one label for each of the {len(ids)} units.")
    try:
        codes, names = pd.factorize(values)
    except TypeError:
        raise InputError(f"{name} must hold numbers or text, one label per unit.") from None
    alone = np.isin(codes, [-1, *(code for code, label in enumerate(names) if label in (-1, ""))])
    return by_size(np.where(alone, -1 - np.arange(len(ids)), codes))

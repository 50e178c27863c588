"""Fit the model to one epoch's counts, whole or one chain at a time."""

import hashlib
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.result import Fit
from ..core.settings import OPTIONS, Priors, completed
from ..sampler.checkpoint import Checkpoint
from ..sampler.cores import available_cores, using
from ..sampler.interface import Method
from ..sampler.progress import Progress, showing
from ..sampler.runner import ChainResult, carry_out
from .covariates import TRIAL_AVERAGE
from .diagnostics import pointer_to_assemblies
from .effort import in_words, rough_seconds, run_lengths
from .job import Job, MethodName, Noise, check_whole, method_class, prepare
from .nearest import nearest_columns
from .rescue import saving_draws
from .summary import assemblies_of, summarise

_MANY_COUNTS = 4_000_000  # from which only as many runs are in memory as there are cores
_log = logging.getLogger(__name__)


def fit(
    counts: xr.DataArray | ArrayLike | Mapping[str, xr.DataArray | ArrayLike],
    *,
    resolution: Literal["coarse", "fine"] = "coarse",
    method: MethodName = "collapsed",
    noise: Noise | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    init: Literal["one", "singletons"] | ArrayLike | Mapping[Any, Any] | None = None,
    labels: ArrayLike | Mapping[Any, Any] | None = None,
    priors: Priors | Mapping[str, float] | None = None,
    common_gain: bool | None = None,
    shared: int | Literal["auto"] | None = None,
    drift: bool | None = None,
    covariates: Any = None,
    overshoot: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    cores: int | None = None,
) -> Fit:
    """Find the populations in one epoch, or its assemblies.

    Ctrl-C returns the draws so far, and ``diagnostics["interrupted"]`` is then true.

    Chains that agree do not show that the populations are real. Read ``diagnostics["verdict"]``, then run ``assess``.

    Args:
        counts: one epoch from ``bin_spikes``, or a plain unit × time array. NaN means not observed. Several epochs by
            name are pooled into one fit, in which each unit may have another rate in each; see ``epoch_profile``.
        resolution: "coarse" finds populations, which are independent of each other and have any number of factors, and
            notes each unit's assembly in ``units["assembly"]``. "fine" fits the assemblies themselves, far sooner:
            groups that each follow one trajectory. None of the priors applies to their search.
        method: "collapsed", or "paper" for the published sampler.
        noise: "negative_binomial" (the collapsed method's default) or "poisson" (the paper method's only choice).
        chains: how many chains to run. Those of the default method are sets of restarts under one background.
        draws: kept iterations per chain. In the default method each is a search in a part of the time, and by default
            there are 64 in all, or 32 for the populations of over 120 units.
        warmup: discarded iterations per chain, for the paper method. Restarts need none.
        seed: the same seed gives the same result, on any number of cores.
        init: "one", "singletons" or a labelling. By default each search starts from single units.
        labels: a labelling to hold fixed while the rest is fitted. A labelling has one number or text per unit, matched
            by unit id in a Series, DataArray or dictionary and by position otherwise. A label that is missing, empty
            or -1 leaves its unit alone.
        priors: a ``Priors``, or a dictionary of its settings such as ``{"nu": 0.33}``.
        common_gain: False is ``shared=0``. True, without ``shared``, allows one signal that raises or lowers all units.
        shared: the number of signals on which all units load, with either sign. "auto" is as many as the counts
            support, and is the default but for the fine resolution, which has none.
        drift: whether each unit may change slowly on its own. By default it may, where the counts support that.
        covariates: known regressors, with a weight for each unit: a DataArray, DataFrame, Series or pynapple object
            indexed by seconds, an array with a row for each bin, "trial_average" for each unit's own mean response
            over the segments, or a list of these. What they explain no longer joins units.
        overshoot: for the paper method, update the number of factors exactly as the paper prints it. That rule adds
            factors whether or not the counts support them, so use it only to reproduce the paper.
        checkpoint: a folder in which to save the chains as they run. The same call resumes from it.
        progress: whether to show progress and the time left on standard error.
        cores: the most cores to use. By default all.

    Examples:
        >>> rest = mx.fit(counts["rest_1"], chains=2, draws=4)  # shorter than the default
        >>> rest.units.query("clustered")["cluster"].nunique()
        3
    """
    given = locals()
    job = prepare(counts, **{name: given[name] for name in OPTIONS})
    return run_job(job, checkpoint=checkpoint, progress=progress, cores=cores)


def run_job(
    job: Job, *, checkpoint: str | os.PathLike[str] | None = None, progress: bool = True, cores: int | None = None
) -> Fit:
    """Run a fit whose arguments have been checked."""
    if cores is not None:
        cores = check_whole("cores", cores, 1)
    saved = check_checkpoint(job, checkpoint)
    with using(cores) as cores, showing(progress):
        sampler = build(job)
        shown = Progress(str(job.counts.attrs.get("epoch") or "fit"), rough_time([job], cores)) if progress else None
        try:
            results, stopped = _sample(job, sampler, saved, cores, shown)
        finally:
            if shown:
                shown.close()
        with saving_draws(job, results):
            try:
                return _finished(job, sampler, results, cores)
            except KeyboardInterrupt:
                if stopped:
                    raise
                _log.warning("Sampling has finished and is being summarised. Press Ctrl-C again to drop it.")
                return _finished(job, sampler, results, cores)


def _finished(job: Job, sampler: Method, results: Sequence[ChainResult], cores: int) -> Fit:
    """The fit, with the assemblies and the nearest populations if the job asks for them."""
    result = summarise(job, sampler, results)
    if not job.extras:
        return result
    if job.settings.method == "collapsed" and job.settings.resolution == "coarse" and not job.start.fixed:
        fine = job.for_assemblies()
        runs, stopped = _sample(fine, build(fine), None, cores, None)
        if stopped:
            raise KeyboardInterrupt
        result.units["assembly"] = assemblies_of(fine, runs)
        result.diagnostics["verdict"] += pointer_to_assemblies(result)
    for name, values in nearest_columns(result).items():
        result.units[name] = values
    return result


def _sample(
    job: Job, sampler: Method, saved: Checkpoint | None, cores: int, shown: Progress | None
) -> tuple[list[ChainResult], bool]:
    """The chains that have draws, and whether Ctrl-C stopped them."""
    options: dict[str, Any] = {"checkpoint": saved, "cores": cores, "progress": shown}
    options["width"] = job.settings.chains if job.counts.size < _MANY_COUNTS else 1
    runs, stopped = carry_out(sampler, job.settings.seed, job.start, run_lengths(job.settings), **options)
    if not runs:
        raise KeyboardInterrupt
    return list(runs.values()), stopped


def rough_time(jobs: Iterable[Job], cores: int | None) -> str:
    """How long these fits will take, one after another. Empty if none of them has a search to do."""
    cores = min(cores or available_cores(), available_cores())
    times = [rough_seconds(job.settings, job.counts.shape, cores) for job in jobs if not job.start.fixed]
    return in_words(np.sum(times, axis=0)) if times else ""


def build(job: Job) -> Method:
    """The job's method, bound to its counts."""
    return method_class(job.settings)(job.observations(), job.settings)


def run_one(job: Job, sampler: Method, index: int, checkpoint: str | os.PathLike[str] | None = None) -> ChainResult:
    """Carry out one chain of a fit, in silence. ``assemble`` makes of all of them exactly what ``fit`` gives."""
    saved, length = check_checkpoint(job, checkpoint), run_lengths(job.settings)[index]
    with using(1):
        results, stopped = carry_out(sampler, job.settings.seed, job.start, {index: length}, checkpoint=saved)
    if stopped:
        raise KeyboardInterrupt
    return results[index]


def assemble(job: Job, sampler: Method, results: Sequence[ChainResult]) -> Fit:
    """The fit from the results of ``run_one``, in the order of their numbers."""
    with using(1), saving_draws(job, results):
        return _finished(job, sampler, results, 1)


def check_checkpoint(job: Job, folder: str | os.PathLike[str] | None) -> Checkpoint | None:
    """Open an epoch's place in a checkpoint folder, refusing one that cannot be written or is another run's."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"checkpoint is {folder!r}. Give the path of a folder.")
    epoch = str(job.counts.attrs.get("epoch", "counts"))
    # Names come from users' files. The digest keeps apart those that differ only in case or in what is replaced here.
    name = f"{re.sub(r'[^A-Za-z0-9_]+', '_', epoch)[:60]}-{hashlib.sha256(ascii(epoch).encode()).hexdigest()[:8]}"
    return Checkpoint(Path(folder).expanduser() / name, job.identity())


def refit(original: Fit, counts: xr.DataArray, bins: slice = slice(None), **changes: Any) -> Fit:
    """Fit other counts with an earlier fit's settings, learning the background anew, and without the assemblies.

    ``bins`` says which of the fit's bins these counts have. This is a step of a larger analysis, so Ctrl-C is
    passed on.
    """
    options = completed(original.settings)
    if original.background is not None and options["covariates"]:
        given = original.background["covariates"].isel(time=bins).drop_vars("time")
        options["covariates"] = [given, *[TRIAL_AVERAGE] * (TRIAL_AVERAGE in options["covariates"])]
    for name in ("init", "labels"):
        if isinstance(options.get(name), list):
            options[name] = pd.Series(options[name], index=original.units.index)
    if changes.get("labels") is not None:
        options["init"] = None
    running = {name: changes.pop(name) for name in ("progress", "cores") if name in changes}
    result = run_job(replace(prepare(counts, **(options | changes)), extras=False), **running)
    if result.diagnostics["interrupted"]:
        raise KeyboardInterrupt
    return result

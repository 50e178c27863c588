"""Fit the model to one epoch's counts, whole or one chain at a time."""

import hashlib
import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.result import Fit
from ..sampler.checkpoint import Checkpoint
from ..sampler.interface import Method
from ..sampler.priors import Priors
from ..sampler.runner import ChainResult, run_chains, serial_blas
from .assembly import summarise
from .job import Job, MethodName, Noise, check_whole, method_class, prepare

_log = logging.getLogger(__name__)


def fit(
    counts: xr.DataArray | ArrayLike,
    *,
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
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    cores: int | None = None,
) -> Fit:
    """Find the populations in one epoch.

    Ctrl-C returns the draws so far, and ``diagnostics["interrupted"]`` is then true.

    Args:
        counts: one epoch from ``bin_spikes``, or a plain unit × time array. NaN means not observed.
        method: "collapsed", or "paper" for the published sampler.
        noise: "negative_binomial" (the collapsed method's default) or "poisson" (the paper method's only choice).
        chains: how many independent chains to run.
        draws: kept iterations per chain. The default depends on the method and the number of units.
        warmup: discarded iterations per chain, with a default of the same kind.
        seed: the same seed gives the same result, on any number of cores.
        init: "one", "singletons" or a labelling. By default the chains start from different places.
        labels: a labelling to hold fixed while the rest is fitted. A labelling has one number or text per unit, matched
            by unit id in a Series, DataArray or dictionary and by position otherwise. A label that is missing, empty
            or -1 leaves its unit alone.
        priors: a ``Priors``, or a dictionary of its settings such as ``{"nu": 0.33}``.
        common_gain: whether a gain shared by all units may be fitted. True by default for the collapsed method.
        checkpoint: a folder in which to save the chains as they run. The same call resumes from it.
        progress: whether to show progress and the time left on standard error.
        cores: the most cores to use. By default one per chain, as far as there are any.
    """
    job = prepare(
        counts,
        method=method,
        noise=noise,
        chains=chains,
        draws=draws,
        warmup=warmup,
        seed=seed,
        init=init,
        labels=labels,
        priors=priors,
        common_gain=common_gain,
    )
    if cores is not None:
        cores = check_whole("cores", cores, 1)
    saved = check_checkpoint(job, checkpoint)
    title = str(job.counts.attrs.get("epoch") or "fit") if progress else None
    build = method_class(method)
    with serial_blas():
        sampler: Method = build(job.observations(), job.settings)
        results = run_chains(
            sampler, job.settings, job.start, range(chains), checkpoint=saved, cores=cores, title=title
        )
        try:
            return summarise(job, sampler, results)
        except KeyboardInterrupt:
            if not _complete(job, results):
                raise
            _log.warning("Sampling has finished and is being summarised. Press Ctrl-C again to drop it.")
            return summarise(job, sampler, results)


def run_chain(job: Job, index: int, checkpoint: str | os.PathLike[str] | None = None) -> ChainResult:
    """Run one chain of a fit to its end, in silence. ``assemble`` makes of all of them exactly what ``fit`` gives."""
    saved = check_checkpoint(job, checkpoint)
    build = method_class(job.settings.method)
    with serial_blas():
        (result,) = run_chains(
            build(job.observations(), job.settings), job.settings, job.start, [index], checkpoint=saved
        )
    if len(result.log_density) < job.settings.draws:
        raise KeyboardInterrupt
    return result


def assemble(job: Job, results: Sequence[ChainResult]) -> Fit:
    """The fit from the results of ``run_chain``, in the order of the chains."""
    build = method_class(job.settings.method)
    with serial_blas():
        return summarise(job, build(job.observations(), job.settings), [ChainResult(*result) for result in results])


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


def refit(original: Fit, counts: xr.DataArray, **changes: Any) -> Fit:
    """Fit other counts with an earlier fit's settings. It is a step of a larger analysis, so Ctrl-C is passed on."""
    options = {name: value for name, value in original.settings.items() if name != "version"}
    for name in ("init", "labels"):
        if isinstance(options.get(name), list):
            options[name] = pd.Series(options[name], index=original.units.index)
    if changes.get("labels") is not None:
        options["init"] = None
    result = fit(counts, **(options | changes))
    if result.diagnostics["interrupted"]:
        raise KeyboardInterrupt
    return result


def _complete(job: Job, results: Sequence[ChainResult]) -> bool:
    return sum(len(result.log_density) for result in results) == job.settings.chains * job.settings.draws

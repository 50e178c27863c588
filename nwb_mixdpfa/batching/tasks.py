"""The tasks of a batch, which run on workers. A worker reads its own input: only requests and results travel."""

import threading
import warnings
from collections import OrderedDict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..core.errors import InputError
from ..core.result import Fit
from ..fitting.covariates import from_recording
from ..fitting.job import Job
from ..fitting.run import assemble, build, check_checkpoint, prepare, rough_time, run_one
from ..recordings.binning import bin_spikes
from ..recordings.sources import load_any
from ..results.destination import Destination
from ..results.writer import check_counts
from ..sampler.cores import using
from ..sampler.interface import Method
from ..sampler.runner import ChainResult


@dataclass(frozen=True)
class Request:
    """One recording, and what to do with it."""

    token: str  # new for each recording in each run, since a Dask worker outlives both
    source: str
    load: dict[str, Any]
    binning: dict[str, Any]
    fit: dict[str, Any]
    checkpoint: str | None


@dataclass(frozen=True)
class Plan:
    """How a recording's work divides."""

    identities: dict[str, Any]  # by epoch: a digest of its counts and settings
    runs: int  # of each epoch
    size: str  # in words
    warnings: list[str]


_RECORDINGS_KEPT = 2
_recent: OrderedDict[str, tuple[dict[str, Job], list[str]]] = OrderedDict()
_reading = threading.Lock()


def plan_recording(request: Request, destination: Destination, unit_columns: bool = False) -> Plan:
    """Read and bin a recording, and refuse now whatever would fail after sampling."""
    jobs, messages = _jobs(request)
    if destination.recording is not None or unit_columns:
        check_counts(destination, {name: job.counts for name, job in jobs.items()}, unit_columns=unit_columns)
    for job in jobs.values():
        check_checkpoint(job, request.checkpoint)
    first = next(iter(jobs.values()))
    bins = " + ".join(f"{job.counts.sizes['time']:,}" for job in jobs.values())
    size = f"{first.counts.sizes['unit']:,} units, {bins} bins"
    if time := rough_time(jobs.values(), 1):
        size += f", {time} of one core"
    return Plan({name: job.identity() for name, job in jobs.items()}, first.settings.chains, size, messages)


def sample_run(request: Request, plan: Plan, epoch: str, index: int) -> ChainResult:
    job = _job(request, plan, epoch)
    return run_one(job, _sampler(job), index, checkpoint=request.checkpoint)


def assemble_epoch(request: Request, plan: Plan, epoch: str, *runs: ChainResult) -> Fit:
    job = _job(request, plan, epoch)
    return assemble(job, _sampler(job), runs)


@lru_cache(maxsize=1)
def _sampler(job: Job) -> Method:
    """What the runs of one epoch share. A worker keeps the latest, as its next task is likely to be another of them."""
    with using(1):
        return build(job)


def _job(request: Request, plan: Plan, epoch: str) -> Job:
    job = _jobs(request)[0].get(epoch)
    if job is None or job.identity() != plan.identities[epoch]:
        raise InputError(
            "Two workers disagree about this recording: it changed during the run, or they see different files or "
            "versions of nwb-mixdpfa. Put that right and run again."
        )
    return job


def _jobs(request: Request) -> tuple[dict[str, Job], list[str]]:
    """Every epoch's job. All are binned together, because the rate filter looks at them all."""
    with _reading:  # the threads of one worker would otherwise each read the same recording
        if request.token not in _recent:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                session = load_any(request.source, **request.load)
                epochs = bin_spikes(session, **request.binning, quiet=True)
                options = from_recording(request.fit, session)
                jobs = {name: prepare(counts, **options) for name, counts in epochs.items()}
            messages = [str(item.message) for item in caught if issubclass(item.category, UserWarning)]
            _recent[request.token] = jobs, list(dict.fromkeys(messages))
            if len(_recent) > _RECORDINGS_KEPT:
                _recent.popitem(last=False)
        _recent.move_to_end(request.token)
        return _recent[request.token]

"""Cluster many recordings, dividing the work by recording, epoch and run."""

import inspect
import logging
import os
import threading
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.atomic import StrPath, check_writable
from ..core.errors import InputError
from ..core.result import Fit
from ..fitting.job import check_whole
from ..fitting.run import fit
from ..recordings.binning import bin_spikes
from ..recordings.sources import load
from ..results.destination import choose_destination
from ..results.export import export_csv
from ..results.store import read_results
from ..results.summary import LABEL
from ..results.writer import Results, write, write_or_rescue
from .digest import options_digest
from .manifest import TABLES, Entry, is_manifest, read_manifest
from .names import Item, name_outputs, stored_facts
from .progress import Progress
from .tasks import Plan, Request, assemble_epoch, plan_recording, sample_run
from .workers import DaskWorkers, LocalWorkers, WorkerDiedError

SUMMARY = "batch_summary.csv"
_COLUMNS = ["source", "status", "output", "epochs", "units", "converged", "message"]
_COLUMNS_ASKED = "batch_unit_columns"  # a fact of its own, since an Allen file gets no columns to show for it
_WAKE_EVERY = 1.0  # seconds; on Windows, Ctrl-C does not end a wait
_REMIND_EVERY = 600.0  # seconds; jobs can queue for hours
_log = logging.getLogger(__name__)


def batch(
    sources: Iterable[StrPath | int] | StrPath | pd.DataFrame,
    output: StrPath,
    *,
    client: Any = None,
    cores: int | None = None,
    overwrite: bool = False,
    results_only: bool = False,
    unit_columns: bool = False,
    checkpoint: StrPath | None = None,
    cache_dir: StrPath = "allen_cache",
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Load, bin, fit and write each recording, with the results that those steps give one at a time.

    A recording that fails costs only itself, so look at the ``status`` column of what is returned.

    A rerun knows a source by its path and does not notice new contents, so give ``overwrite`` after sorting again.

    Args:
        sources: paths, URLs or Allen session ids. Or a manifest: a CSV, TSV or Excel table, or a DataFrame, with a
            ``source`` in each row, and any of ``animal``, ``group``, ``name``, ``epochs_file``, ``units_file``,
            ``trials_file`` and ``sampling_rate``. Its labels are stored with the results, for ``summarise``.
        output: the folder for one NWB file per source, and ``batch_summary.csv``.
        client: a Dask ``Client`` or a scheduler's address. By default the work runs in processes on this machine.
        cores: the number of those processes. By default one per core.
        overwrite: do finished recordings again, instead of skipping them.
        results_only: write small files of results, and not annotated copies of local NWB files.
        unit_columns: also add the labels to each file's Units table, as ``write_results`` does. Finished recordings
            get them with no new fit. A source that is no local NWB file fails.
        checkpoint: a folder in which to save the chains as they run. The same call resumes from it.
        cache_dir: where Allen sessions are found or downloaded.
        progress: whether to show finished recordings and runs on standard error.
        **options: those of ``load``, ``bin_spikes`` and ``fit``, such as ``epochs``, ``duration`` or ``seed``.
            ``covariates`` may name time series of the recordings.

    Returns:
        One row per source: ``source``, ``status`` ("done", "skipped" or "failed"), ``output``, ``epochs``, ``units``,
        ``converged`` (in every epoch) and ``message``.

    Examples:
        >>> summary = mx.batch(["recording.nwb"], "results", epochs="rest_1", chains=1, draws=4, cores=1)
        >>> summary["status"].tolist()
        ['done']
    """
    entries = _entries(sources)
    if cores is not None and client is not None:
        raise InputError("cores is for local processes, and a Dask cluster has its own workers. Give one or the other.")
    if unit_columns and results_only:
        raise InputError(
            "A file of results alone has no Units table to add columns to. Leave out --results-only "
            "(results_only=True) or --unit-columns (unit_columns=True)."
        )
    cores = None if cores is None else check_whole("cores", cores, 1)
    loading, binning, fitting = _divide(options)
    options_digest(loading, binning, fitting, results_only)  # refuses bad options before anything is made
    folder = Path(_absolute(output))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output}: {error.strerror}. Choose another place.") from None
    check_writable(folder / SUMMARY, overwrite=True)
    items = name_outputs(entries, folder)
    template = Request("", "", {**loading, "cache_dir": _absolute(cache_dir)}, binning, fitting, None)
    digests = {item.digest: options_digest(loading | item.loading, binning, fitting, results_only) for item in items}

    rows: dict[str, dict[str, Any]] = {}
    workers = LocalWorkers(cores) if client is None else DaskWorkers(client)
    threads = ThreadPoolExecutor(workers.recordings_at_once)
    try:
        with closing(workers), closing(Progress(len(items), shown=progress)) as bar:
            run = _Run(workers, template, digests, overwrite, results_only, unit_columns, checkpoint, bar)
            pending = {threads.submit(run.outcome, item): item for item in items}
            for future in _as_finished(pending, workers):
                item = pending[future]
                rows[item.digest] = row = future.result()
                bar.finish_recording(f"{item.shown} failed: {row['message']}" if row["status"] == "failed" else "")
    finally:
        threads.shutdown(cancel_futures=True)  # waits for a file that is being written
    table = pd.DataFrame([rows[item.digest] for item in items], columns=_COLUMNS)
    table = table.astype({"epochs": "Int64", "units": "Int64", "converged": "boolean"})
    try:
        export_csv(table, folder / SUMMARY, overwrite=True)
    except (OSError, InputError) as error:  # the table matters most when the disk is full
        warnings.warn(f"The summary could not be saved: {error}", stacklevel=2)
    return table


def _as_finished(futures: Iterable[Any], workers: LocalWorkers | DaskWorkers) -> Iterator[Any]:
    """The futures as they finish, with a word whenever a cluster has nobody to work on them."""
    waiting, said = set(futures), -np.inf
    while waiting:
        if isinstance(workers, DaskWorkers) and time.monotonic() - said > _REMIND_EVERY and not workers.has_workers():
            said = time.monotonic()
            _log.warning(
                "The scheduler has no workers, and the batch will wait for them. If their jobs have reached a "
                "walltime, submit more, as cluster.adapt does."
            )
        done, waiting = wait(waiting, _WAKE_EVERY, FIRST_COMPLETED)
        yield from done


@dataclass(frozen=True)
class _Run:
    """What the recordings of one batch share."""

    workers: LocalWorkers | DaskWorkers
    template: Request
    digests: dict[str, str]  # of each recording's options, by the digest of its source
    overwrite: bool
    results_only: bool
    unit_columns: bool
    checkpoint: StrPath | None
    progress: Progress
    # HDF5 does one thing at a time anyway, and this way only one recording's fits need be in memory here.
    turn: threading.Lock = field(default_factory=threading.Lock)

    def outcome(self, item: Item) -> dict[str, Any]:
        """See one recording through, and give its row of the summary."""
        try:
            row = self._finished(item) or self._cluster(item)
            return {"source": item.shown, "output": str(item.output), **row}
        except (Exception, CancelledError) as error:
            expected = isinstance(error, InputError | OSError | WorkerDiedError)
            message = " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
            return {"source": item.shown, "status": "failed", "output": "", "message": message}

    def _finished(self, item: Item) -> dict[str, Any] | None:
        if self.overwrite or not item.output.exists():
            return None
        with self.turn:
            facts = stored_facts(item.output)
            if facts.get("batch_options") != self.digests[item.digest]:
                raise InputError(
                    f"{item.output} is there, but was not made with these options. "
                    "Choose another folder, or replace it with --overwrite (overwrite=True)."
                )
            stored = {key: text for key, text in facts.items() if key.startswith(LABEL) and text}
            # Neither a corrected manifest nor columns need a new fit.
            relabelled = item.labels and _label_facts(item) != stored
            changes = dict.fromkeys(stored, "") | _label_facts(item) if relabelled else {}
            if self.unit_columns and _COLUMNS_ASKED not in facts:
                changes[_COLUMNS_ASKED] = "asked"
            if changes:
                place = choose_destination(item.output, output=None, in_place=True, results_only=False, overwrite=False)
                write(Results({}, facts=changes, unit_columns=_COLUMNS_ASKED in changes), place)
            return _summary("skipped", read_results(item.output))

    def _cluster(self, item: Item) -> dict[str, Any]:
        destination = choose_destination(
            item.source if os.path.isfile(item.source) else None,
            output=item.output,
            in_place=False,
            results_only=self.results_only,
            overwrite=self.overwrite,
        )
        saved = None if self.checkpoint is None else os.path.join(_absolute(self.checkpoint), item.digest)
        request = replace(self.template, token=uuid.uuid4().hex, source=item.source, checkpoint=saved)
        request = replace(request, load=request.load | item.loading)
        workers = self.workers
        futures = [workers.submit(plan_recording, request, destination, self.unit_columns)]
        try:
            plan = workers.result(futures[0])
            self.progress.announce(f"{item.shown}: {plan.size}", [f"{item.shown}: {text}" for text in plan.warnings])
            fits = self._sample(request, plan, futures)
            workers.wait(list(fits.values()))
            with self.turn:
                facts = {"batch_source": item.digest, "batch_options": self.digests[item.digest], **_label_facts(item)}
                if self.unit_columns:
                    facts[_COLUMNS_ASKED] = "asked"
                done = {epoch: workers.result(future) for epoch, future in fits.items()}
                results = Results(done, facts=facts, unit_columns=self.unit_columns)
                write_or_rescue(results, destination)
                return _summary("done", dict(results.fits))
        finally:
            with suppress(Exception):  # the connection may be what failed
                workers.cancel(futures)

    def _sample(self, request: Request, plan: Plan, futures: list[Any]) -> dict[str, Any]:
        """The future of each epoch's fit. Every task joins ``futures``."""

        def submit(task: Any, epoch: str, *args: Any) -> Any:
            futures.append(self.workers.submit(task, request, plan, epoch, *args))
            return futures[-1]

        fits = {}
        for epoch in plan.identities:
            runs = [submit(sample_run, epoch, index) for index in range(plan.runs)]
            self.progress.follow(runs)
            fits[epoch] = submit(assemble_epoch, epoch, *runs)
        return fits


def _summary(status: str, fits: dict[str, Fit]) -> dict[str, Any]:
    doubtful = [name for name, result in fits.items() if not result.diagnostics["converged"]]
    populations = [result.units["cluster"][result.units["clustered"]].nunique() for result in fits.values()]
    units = len(next(iter(fits.values())).units)
    message = f"{units} units; populations: {', '.join(map(str, populations))}"
    if doubtful:
        message += f"; not converged: {', '.join(doubtful)}"
    if any(result.background is None for result in fits.values()):
        message += "; fitted by an earlier release, without drift or shared signals"
    return {"status": status, "epochs": len(fits), "units": units, "converged": not doubtful, "message": message}


def _label_facts(item: Item) -> dict[str, str]:
    return {(LABEL + name).replace("\0", ""): text.replace("\0", "") for name, text in item.labels.items()}


def _entries(sources: Any) -> Sequence[str | Entry]:
    if isinstance(sources, pd.DataFrame):
        return read_manifest(sources)
    names = []
    for source in [sources] if isinstance(sources, str | os.PathLike | int) else sources:
        if not isinstance(source, str | os.PathLike | int | np.integer):
            raise InputError(
                f"Workers cannot read a {type(source).__name__} themselves. Give paths, URLs or Allen ids."
            )
        names.append(os.fspath(source) if isinstance(source, os.PathLike) else str(source))
    if not names:
        raise InputError("There are no sources. Give at least one path, URL or Allen id.")
    if len(names) == 1 and is_manifest(names[0]):
        return read_manifest(names[0])
    return names


def _divide(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Split options among load, bin_spikes and fit. Bad ones are refused here once, and not for every recording."""
    known = [list(inspect.signature(step).parameters)[1:] for step in (load, bin_spikes, fit)]  # type: ignore[arg-type]
    known[1].remove("quiet")
    if unknown := set(options).difference(*known):
        raise InputError(f"batch has no option {min(unknown)!r}. It takes those of load, bin_spikes and fit.")
    loading, binning, fitting = ({name: options[name] for name in names if name in options} for names in known)
    for name in TABLES:
        if loading.get(name) is not None:
            loading[name] = _absolute(loading[name])
            if not os.path.isfile(loading[name]):
                raise InputError(f"There is no table at {loading[name]}. Check the path.")
    return [loading, binning, fitting]


def _absolute(path: StrPath) -> str:
    return os.path.abspath(os.path.expanduser(path))

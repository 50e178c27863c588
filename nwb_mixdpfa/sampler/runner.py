"""Run chains side by side on threads, with progress, checkpoints and Ctrl-C.

Each chain has its own generator, made from the seed and its number. So neither the number of threads nor the order in
which they take chains can change a result.
"""

import json
import logging
import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .checkpoint import Checkpoint
from .interface import Chain, Method, Settings
from .progress import Progress

SAVE_EVERY = 8.0  # seconds; with the iteration under way, a kill loses about ten
_STATE, _LEARNT = "state.", "learnt."
_log = logging.getLogger(__name__)


class Start(NamedTuple):
    """Where the chains begin."""

    n_units: int
    labels: np.ndarray | None  # None leaves it to the method
    fixed: bool


class ChainResult(NamedTuple):
    """All that is kept of one chain."""

    labels: np.ndarray  # (draw, unit)
    n_factors: np.ndarray  # (draw, unit)
    log_density: np.ndarray  # (draw,)
    expected_counts: np.ndarray  # (unit, time)
    learnt: dict[str, np.ndarray]


def generator(seed: int, *stream: int) -> np.random.Generator:
    """One of the independent random streams of a seed. None of them is ``default_rng(seed)``, which simulates."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def available_cores() -> int:
    """The cores that this process may use, which under SLURM or taskset are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas:
    """Holds BLAS to one thread: its own threads would fight the chains for cores and could reorder sums.

    The limit is process-wide, so the last of any overlapping fits lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.restore_original_limits()


serial_blas = _SerialBlas()


class _Run:
    """One chain with its draws so far. Only one thread at a time touches it."""

    def __init__(
        self, method: Method, settings: Settings, start: Start, index: int, checkpoint: Checkpoint | None
    ) -> None:
        self._method, self._start, self._index, self._checkpoint = method, start, index, checkpoint
        self._rng = generator(settings.seed, 0, index)
        self._chain: Chain | None = None
        self._draws: dict[str, np.ndarray] = {
            "labels": np.zeros((settings.draws, start.n_units), np.int16),
            "n_factors": np.zeros((settings.draws, start.n_units), np.int16),
            "log_density": np.zeros(settings.draws),
        }
        self.total = settings.warmup + settings.draws
        self.steps = self.kept = 0
        self._expected_counts: np.ndarray | None = None
        self._learnt: dict[str, np.ndarray] = {}
        self._saved_at = time.monotonic()
        self._resume = checkpoint.load(index) if checkpoint else None
        if self._resume:
            self.steps, self.kept = int(self._resume["steps"]), len(self._resume["log_density"])
            self._expected_counts = self._resume.get("expected_counts")
            self._learnt = _with_prefix(self._resume, _LEARNT)
            for name, draws in self._draws.items():
                draws[: self.kept] = self._resume[name]

    def advance(self) -> None:
        """Run one iteration."""
        chain = self._live_chain()
        if (draw := chain.step()) is not None:
            self._draws["labels"][self.kept] = np.unique(draw.labels, return_inverse=True)[1]
            self._draws["n_factors"][self.kept] = draw.n_factors
            self._draws["log_density"][self.kept] = draw.log_density
            self.kept += 1
        self.steps += 1
        if self.steps == self.total:
            self._expected_counts, self._learnt, self._chain = chain.expected_counts(), chain.learnt(), None
        if self.steps == self.total or time.monotonic() - self._saved_at >= SAVE_EVERY:
            self.save()

    def save(self) -> None:
        """Write the checkpoint, if there is one."""
        if self._checkpoint is None:
            return
        arrays = {"steps": np.array(self.steps), **self._kept_draws()}
        if self._chain is not None:
            arrays["generator"] = np.array(json.dumps(self._rng.bit_generator.state))
            arrays |= {_STATE + name: array for name, array in self._chain.snapshot().items()}
        elif self._expected_counts is not None:
            arrays["expected_counts"] = self._expected_counts
            arrays |= {_LEARNT + name: array for name, array in self._learnt.items()}
        else:
            return  # not yet started in this process
        self._saved_at = time.monotonic()
        self._checkpoint.save(self._index, arrays)

    def result(self) -> ChainResult:
        """The draws so far, of which there must be at least one."""
        if self._expected_counts is not None:
            return ChainResult(**self._kept_draws(), expected_counts=self._expected_counts, learnt=self._learnt)
        chain = self._live_chain()
        return ChainResult(**self._kept_draws(), expected_counts=chain.expected_counts(), learnt=chain.learnt())

    def _kept_draws(self) -> dict[str, np.ndarray]:
        return {name: draws[: self.kept] for name, draws in self._draws.items()}

    def _live_chain(self) -> Chain:
        if self._chain is None:
            labels = None if self._start.labels is None else self._start.labels.copy()
            self._chain = self._method.start(labels, self._start.fixed, self._index, self._rng)
            if saved := self._resume:
                self._chain.restore(_with_prefix(saved, _STATE))
                self._rng.bit_generator.state = json.loads(str(saved["generator"]))
                self._resume = None
        return self._chain


def _with_prefix(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class _ChainPool:
    """Threads that each take the waiting chain that is furthest behind, for one iteration.

    So all chains have draws when the user stops early, and three chains keep two cores busy to the end.
    """

    def __init__(self, runs: list[_Run], cores: int) -> None:
        self._waiting = [run for run in runs if run.steps < run.total]
        self._lock = threading.Lock()
        self._size = min(cores, len(self._waiting))
        self._busy = 0
        self._stopping = False
        self.error: BaseException | None = None
        self.idle = threading.Event()  # not Thread.join, which an interrupt can leave believing that a thread has ended

    def start(self) -> None:
        if not self._size:
            self.idle.set()
        for _ in range(self._size):
            threading.Thread(target=self._work, name="mixdpfa-chains", daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            if not self._busy:
                self.idle.set()

    def _work(self) -> None:
        while True:
            with self._lock:
                if self._stopping or not self._waiting:
                    if not self._busy:
                        self.idle.set()
                    return
                run = min(self._waiting, key=lambda run: run.steps)
                self._waiting.remove(run)
                self._busy += 1
            try:
                run.advance()
            except BaseException as error:  # raised again on the caller's thread
                self.error = self.error or error
                self.stop()
            with self._lock:
                self._busy -= 1
                if run.steps < run.total:
                    self._waiting.append(run)


def run_chains(
    method: Method,
    settings: Settings,
    start: Start,
    indices: Iterable[int],
    *,
    checkpoint: Checkpoint | None = None,
    cores: int | None = None,
    title: str | None = None,
) -> list[ChainResult]:
    """Run the numbered chains to their end, showing progress if there is a ``title``.

    After Ctrl-C the chains that have draws are returned as they stand. If none has, the interrupt goes on.
    """
    runs = [_Run(method, settings, start, index, checkpoint) for index in indices]
    done, total = sum(run.steps for run in runs), sum(run.total for run in runs)
    if done and title:
        _log.info("Resuming from the checkpoint, with %d of %d iterations done.", done, total)
    pool = _ChainPool(runs, min(cores or len(runs), available_cores()))
    progress = Progress(title, total, done) if title else None
    interrupted = False
    try:
        pool.start()
        while not pool.idle.wait(0.25):
            if progress:
                progress.update(sum(run.steps for run in runs))
    except KeyboardInterrupt:
        interrupted = True
    finally:
        pool.stop()
        if progress:
            progress.close(sum(run.steps for run in runs))
    if interrupted:
        _log.warning("Stopping after this iteration and keeping the draws so far. Press Ctrl-C again to drop them.")
        while not pool.idle.wait(0.25):
            pass
    if pool.error:
        raise pool.error
    for run in runs:
        if run.steps < run.total:
            run.save()
    if not any(run.kept for run in runs):
        raise KeyboardInterrupt
    return [run.result() for run in runs if run.kept]

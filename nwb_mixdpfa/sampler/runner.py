"""Carry out the runs of a fit side by side on threads, with progress, checkpoints and Ctrl-C.

Each chain has its own generator, made from the seed and its number. So neither the number of threads nor the order in
which they take chains can change a result.
"""

import json
import logging
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .checkpoint import Checkpoint
from .cores import idle_cores, start_thread
from .interface import Chain, Length, Method
from .progress import Progress

SAVE_EVERY = 8.0  # seconds; with the iteration under way, a kill loses about ten
_STATE = "state."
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


def generator(seed: int, *stream: int) -> np.random.Generator:
    """One of the independent random streams of a seed. None of them is ``default_rng(seed)``, which simulates."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


class _Run:
    """One run with its draws so far. Only one thread at a time touches it."""

    def __init__(
        self, method: Method, seed: int, start: Start, index: int, length: Length, checkpoint: Checkpoint | None
    ) -> None:
        self._method, self._start, self._index, self._checkpoint = method, start, index, checkpoint
        self._rng, self._length = generator(seed, 0, index), length
        self._chain: Chain | None = None
        self._draws: dict[str, np.ndarray] = {
            "labels": np.zeros((length.draws, start.n_units), np.int16),
            "n_factors": np.zeros((length.draws, start.n_units), np.int16),
            "log_density": np.zeros(length.draws),
        }
        self.total = sum(length)
        self.steps = self.kept = 0
        self._expected_counts: np.ndarray | None = None
        self._saved_at = time.monotonic()
        self._resume = checkpoint.load(index) if checkpoint else None
        if self._resume:
            self.steps, self.kept = int(self._resume["steps"]), len(self._resume["log_density"])
            self._expected_counts = self._resume.get("expected_counts")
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
            self._expected_counts, self._chain = chain.expected_counts(), None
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
        else:
            return  # not yet started in this process
        self._saved_at = time.monotonic()
        self._checkpoint.save(self._index, arrays)

    def result(self) -> ChainResult:
        """The draws so far, of which there must be at least one."""
        expected = self._live_chain().expected_counts() if self._expected_counts is None else self._expected_counts
        return ChainResult(**self._kept_draws(), expected_counts=expected)

    def _kept_draws(self) -> dict[str, np.ndarray]:
        return {name: draws[: self.kept] for name, draws in self._draws.items()}

    def _live_chain(self) -> Chain:
        if self._chain is None:
            labels = None if self._start.labels is None else self._start.labels.copy()
            self._chain = self._method.start(labels, self._start.fixed, self._index, self._length, self._rng)
            if saved := self._resume:
                self._chain.restore(_with_prefix(saved, _STATE))
                self._rng.bit_generator.state = json.loads(str(saved["generator"]))
                self._resume = None
        return self._chain


def _with_prefix(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class _RunPool:
    """Threads that each take a waiting run for one iteration. One with no run left lends its core to the others.

    Of the earliest ``width`` unfinished runs, the one furthest behind goes first. So all chains have draws when the
    user stops early, and three chains keep two cores busy to the end.
    """

    def __init__(self, runs: list[_Run], cores: int, width: int) -> None:
        self._waiting, self._width = [run for run in runs if run.steps < run.total], max(width, cores)
        self._order = {run: place for place, run in enumerate(runs)}
        self._lock = threading.Lock()
        self._threads = min(cores, len(self._waiting))
        self._busy = 0
        self._stopping = False
        self.error: BaseException | None = None
        self.idle = threading.Event()  # not Thread.join, which an interrupt can leave believing that a thread has ended

    def start(self) -> None:
        if not (size := self._threads):
            self.idle.set()
        for _ in range(size - 1):  # the first takes over the caller's core
            idle_cores().acquire()
        for _ in range(size):
            start_thread(self._work)

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            if not self._busy:
                self.idle.set()

    def _work(self) -> None:
        while True:
            with self._lock:
                if self._stopping or not self._waiting:
                    self._threads -= 1
                    if self._threads:
                        idle_cores().release()
                    if not self._busy:
                        self.idle.set()
                    return
                self._waiting.sort(key=self._order.__getitem__)
                run = min(self._waiting[: self._width - self._busy], key=lambda run: run.steps)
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


def carry_out(
    method: Method,
    seed: int,
    start: Start,
    lengths: Mapping[int, Length],
    *,
    checkpoint: Checkpoint | None = None,
    cores: int = 1,
    width: int = 1,
    progress: Progress | None = None,
) -> tuple[dict[int, ChainResult], bool]:
    """Take the numbered runs to their end, inside ``cores.using``. At most ``width``, or ``cores``, are in memory.

    Returns:
        The runs that have draws, and whether Ctrl-C stopped them.
    """
    runs = {index: _Run(method, seed, start, index, length, checkpoint) for index, length in lengths.items()}

    def done() -> int:
        return sum(run.steps for run in runs.values())

    total = sum(run.total for run in runs.values())
    if progress:
        if done():
            _log.info("Resuming from the checkpoint, with %d of %d iterations done.", done(), total)
        progress.extend(total, done())
    pool, interrupted = _RunPool(list(runs.values()), cores, width), False
    try:
        pool.start()
        while not pool.idle.wait(0.25):
            if progress:
                progress.update(done())
    except KeyboardInterrupt:
        interrupted = True
    finally:
        pool.stop()
    if interrupted:
        _log.warning("Stopping after this iteration and keeping the draws so far. Press Ctrl-C again to drop them.")
        while not pool.idle.wait(0.25):
            pass
    if progress:
        progress.update(done())
    if pool.error:
        raise pool.error
    for run in runs.values():
        if run.steps < run.total:
            run.save()
    return {index: run.result() for index, run in runs.items() if run.kept}, done() < total

"""Where a batch's tasks run: processes on this machine, or a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

import loky

from ..core.errors import InputError
from ..recordings.reading import require

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class WorkerDiedError(Exception):
    """A task ended the process that ran it, each time that it was tried."""

    def __str__(self) -> str:
        return "Its worker process died repeatedly. It may need more memory, or the file may be damaged."


class LocalWorkers:
    """One process per core, each in a pool of its own, since one that dies takes its whole pool's tasks with it."""

    def __init__(self, cores: int | None) -> None:
        cores = cores or loky.cpu_count()
        self.recordings_at_once = cores + 1  # one more, to keep the cores busy while a file is written
        self._threads = ThreadPoolExecutor(cores)
        self._pools: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, task: Callable[..., Any], *args: Any) -> "Future[Any]":
        """Run a task. An argument that is a future from an earlier call is replaced by its result."""
        return self._threads.submit(self._run, task, *args)

    def result(self, future: "Future[Any]") -> Any:
        return future.result()

    def wait(self, futures: "list[Future[Any]]") -> None:
        """Return when all have finished, or raise the error of the first that failed."""
        for future in futures:
            future.result()

    def cancel(self, futures: "list[Future[Any]]") -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in list(self._pools.values()):
            pool.shutdown(kill_workers=True)

    def _run(self, task: Callable[..., Any], *args: Any) -> Any:
        values = [arg.result() if isinstance(arg, Future) else arg for arg in args]
        thread = threading.get_ident()
        for _ in range(2):
            try:
                with self._lock:
                    if self._closed:
                        raise CancelledError
                    if thread not in self._pools:
                        self._pools[thread] = loky.ProcessPoolExecutor(
                            1, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
                        )
                    future = self._pools[thread].submit(task, *values)
                return future.result()
            except loky.BrokenProcessPool:
                self._pools.pop(thread).shutdown()
        raise WorkerDiedError


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent gets Ctrl-C too, and ends its workers

    def die_with_parent() -> None:  # a killed parent cannot end them, and they would sample on for nobody
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=die_with_parent, daemon=True).start()


class DaskWorkers:
    """A Dask cluster. Its scheduler runs again whatever was lost with a worker."""

    recordings_at_once = 64  # each is a waiting thread here; a chain's result stays on the cluster

    def __init__(self, client: Any) -> None:
        distributed = require("distributed", "dask")
        self._killed = distributed.KilledWorker
        self._owned = isinstance(client, str)
        if self._owned:
            try:
                client = distributed.Client(client, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {client}: {str(error).rstrip('.')}. "
                    "Start one with `dask scheduler`, and give the address that it prints."
                ) from None
        elif not isinstance(client, distributed.Client):
            raise InputError(f"client is {client!r}. Give a distributed.Client, or a scheduler's address.")
        self._client = client
        self._futures: set[Any] = set()
        self._lock = threading.Lock()
        self._closed = False

    def has_workers(self) -> bool:
        """False only if the scheduler says so. A lost connection is for the tasks to report."""
        try:
            return self._client.status != "running" or bool(self._client.nthreads())
        except (OSError, CancelledError):
            return True

    def submit(self, task: Callable[..., Any], *args: Any) -> Any:
        """Run a task. An argument that is a future from an earlier call is replaced by its result."""
        with self._lock:
            if self._closed:
                raise CancelledError
            future = self._client.submit(task, *args, pure=False)
            self._futures.add(future)
        return future

    def result(self, future: Any) -> Any:
        try:
            return future.result()
        except self._killed:
            raise WorkerDiedError from None

    def wait(self, futures: list[Any]) -> None:
        """Return when all have finished, or raise the error of the first that failed. Results stay on the cluster."""
        for future in futures:
            if future.exception() is not None:
                self.result(future)

    def cancel(self, futures: list[Any]) -> None:
        with self._lock:
            self._futures.difference_update(futures)
        if self._client.status == "running":
            self._client.cancel(futures)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self.cancel(list(self._futures))
        if self._owned:
            self._client.close()

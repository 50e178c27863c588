"""Tables that all runs need, worked out once by whichever of their threads come to ask."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from .cores import in_parallel


class SharedTable:
    """``finish([row(0), row(1), …])``, made when first wanted. A thread that would wait takes on rows instead."""

    def __init__(
        self, row: Callable[[int], Any], n_rows: int, finish: Callable[[list[Any]], np.ndarray] = np.array
    ) -> None:
        self._finish, self._lock = finish, threading.Lock()
        self._rows: list[Future[Any]] = [Future() for _ in range(n_rows)]
        self._open = deque((future, partial(row, index)) for index, future in enumerate(self._rows))
        self._table: np.ndarray | None = None

    def result(self) -> np.ndarray:
        """The table. A failure in any row is raised in every thread that asks."""
        if self._open:
            in_parallel(lambda _: self._work(), range(len(self._open)))
        with self._lock:
            if self._table is None:
                self._table, self._rows = self._finish([row.result() for row in self._rows]), []
            return self._table

    def _work(self) -> None:
        while self._open:
            try:
                future, work = self._open.popleft()
            except IndexError:  # another thread took the last
                break
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)
                raise

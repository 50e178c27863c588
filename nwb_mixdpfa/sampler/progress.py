"""Progress and time left, on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_LOG_EVERY = 30.0  # seconds between lines where standard error is a file, as on a cluster
_PACED = 0.3  # share of the iterations before which the pace misleads, since a run's first is its longest
_COMPILING = "Compiling the sampler for this machine. That is needed once, and can take a minute or two."
_COMPILING_LINES = 5
_wanted: ContextVar[bool] = ContextVar("progress", default=False)
_announced: ContextVar[set[str]] = ContextVar("announced")


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Say whether ``compiling`` shows anything."""
    token, _ = _wanted.set(wanted), _announced.set(set())
    try:
        yield
    finally:
        _wanted.reset(token)


def announce_compiling(text: str) -> None:
    """Say this, unless progress is off or compiling has been announced in this fit."""
    if _wanted.get() and not _announced.get():
        _announced.get().add(text)
        tqdm.write(text, file=sys.stderr)


@contextmanager
def compiling(parts: int) -> Iterator[Callable[[], None]]:
    """Announce compilation. Gives the function to call, from any thread, as each part is done."""
    wanted, redrawn, lock, done = _wanted.get(), _can_redraw(), threading.Lock(), 0
    announce_compiling(_COMPILING)

    def advance() -> None:
        nonlocal done
        with lock:
            done += 1
            bar.update()
            if wanted and not redrawn and done % -(-parts // _COMPILING_LINES) == 0:
                print(f"compiling: {done}/{parts} parts", file=sys.stderr, flush=True)

    shape = "{percentage:3.0f}%|{bar:12}| compiling: {n}/{total} parts"
    with tqdm(total=parts, bar_format=shape, leave=False, disable=not (wanted and redrawn)) as bar:
        yield advance


def _can_redraw() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Progress:
    """A bar over the iterations of all runs, or an occasional plain line where a bar cannot be redrawn."""

    def __init__(self, title: str, estimate: str = "") -> None:
        self._expect = f"; expect {estimate}" if estimate else ""
        self._title = "".join(letter if letter.isprintable() else " " for letter in title)
        self._earlier = self._total = self._done = 0
        self._began = self._printed = time.monotonic()
        self._pace_from = self._began, 0
        self._bar = None
        if _can_redraw():
            self._bar = tqdm(total=1, bar_format="{percentage:3.0f}%|{bar:12}| {desc}", leave=False)

    def extend(self, total: int, done: int) -> None:
        """Add a set of runs, of whose iterations some may have been done before."""
        self._earlier, self._total, self._done = self._total, self._total + total, self._total + done
        self._pace_from = time.monotonic(), self._done
        self._show("more runs, since the answer is still changing" if self._earlier else f"starting{self._expect}")

    def update(self, done: int) -> None:
        """Show how many iterations of the latest set have been run."""
        now, self._done = time.monotonic(), self._earlier + done
        if self._bar is None and now - self._printed < _LOG_EVERY:
            return
        state = f"{tqdm.format_interval(now - self._began)} so far"
        since, done_then = self._pace_from
        if self._done - done_then >= _PACED * (self._total - done_then) > 0:
            left = (self._total - self._done) * (now - since) / (self._done - done_then)
            state += f", about {tqdm.format_interval(left)} left"
        elif not self._earlier:
            state += self._expect
        self._show(state)

    def close(self) -> None:
        """Replace the bar by a last line."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        state = "done in" if 0 < self._done == self._total else "stopped after"
        self._show(f"{state} {tqdm.format_interval(time.monotonic() - self._began)}")

    def _show(self, state: str) -> None:
        line, self._printed = f"{self._title}: {self._done}/{self._total} iterations, {state}", time.monotonic()
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.n, self._bar.total = self._done, self._total
            self._bar.set_description_str(line)

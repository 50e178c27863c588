"""Progress and time left, on standard error."""

import sys
import time

from tqdm import tqdm

_LOG_EVERY = 30.0  # seconds between lines where standard error is a file, as on a cluster


class Progress:
    """A bar over the iterations of all chains, or an occasional plain line where a bar cannot be redrawn."""

    def __init__(self, title: str, total: int, done: int) -> None:
        self._title = "".join(letter if letter.isprintable() else " " for letter in title)
        self._total, self._first = total, done
        self._began = self._printed = time.monotonic()
        self._pace_from: tuple[float, int] | None = None
        self._bar = None
        if sys.stderr.isatty() or "ipykernel" in sys.modules:
            self._bar = tqdm(total=total, initial=done, bar_format="{percentage:3.0f}%|{bar:12}| {desc}", leave=False)
        self._show(self._line(done, "starting (the first run on a machine also compiles)"))

    def update(self, done: int) -> None:
        """Show how many iterations have been run."""
        now = time.monotonic()
        if self._pace_from is None and done > self._first:
            self._pace_from = now, done  # the first iteration may include compilation, which says nothing of the pace
        if self._pace_from is None or (self._bar is None and now - self._printed < _LOG_EVERY):
            return
        state = f"{tqdm.format_interval(now - self._began)} so far"
        since, done_then = self._pace_from
        if done > done_then:
            state += f", about {tqdm.format_interval((self._total - done) * (now - since) / (done - done_then))} left"
        if self._bar is not None:
            self._bar.n = done
        self._show(self._line(done, state))

    def close(self, done: int) -> None:
        """Replace the bar by a last line."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        state = "done in" if done == self._total else "stopped after"
        self._show(self._line(done, f"{state} {tqdm.format_interval(time.monotonic() - self._began)}"))

    def _line(self, done: int, state: str) -> str:
        return f"{self._title}: {done}/{self._total} iterations, {state}"

    def _show(self, line: str) -> None:
        self._printed = time.monotonic()
        if self._bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self._bar.set_description_str(line)

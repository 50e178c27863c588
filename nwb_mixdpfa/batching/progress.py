"""A batch's progress bar, which the threads of all its recordings share."""

import logging
import threading
import warnings
from typing import Any

from tqdm import tqdm

_log = logging.getLogger(__name__)


class Progress:
    """Finished recordings, and finished runs of the recordings that have started."""

    def __init__(self, n_recordings: int, *, shown: bool) -> None:
        layout = "{n}/{total} recordings |{bar}| {elapsed}, {remaining} left{postfix}"
        self._bar = tqdm(total=n_recordings, disable=not shown, bar_format=layout, smoothing=0)
        self._lock = threading.Lock()
        self._runs = self._finished = 0

    def announce(self, line: str, cautions: list[str]) -> None:
        """Log a line and raise warnings, above the bar."""
        with self._lock:
            self._bar.clear()
            for caution in cautions:
                warnings.warn(caution, stacklevel=1)
            _log.info("%s", line)
            self._bar.refresh()

    def follow(self, runs: list[Any]) -> None:
        """Count these futures as they finish."""
        with self._lock:
            self._runs += len(runs)
        for future in runs:
            future.add_done_callback(self._finish_run)

    def finish_recording(self, line: str) -> None:
        if line:
            self.announce(line, [])
        with self._lock:
            self._bar.update()

    def close(self) -> None:
        with self._lock:
            self._bar.close()

    def _finish_run(self, _: Any) -> None:
        with self._lock:
            self._finished += 1
            self._bar.set_postfix_str(f"{self._finished}/{self._runs} runs")

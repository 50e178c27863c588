"""The processor time of a fit of real counts, beside Rastermap and an earlier commit, one after the other."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import stopwatch
from .helpers.recordings import CORI, cori_counts
from .helpers.study import ROOT, Record

# The start and stop in Cori, the number of units, and what is timed. "trust" times a default fit and then its checks.
INPUTS = {
    "small": (1300, 1350, 83, ("trust", "fine", "rastermap")),
    "large": (100, 400, 300, ("coarse", "fine", "rastermap")),
    "long": (0, 2700, 279, ("fine", "rastermap")),
}


def times(data: Path, size: str, earlier: str | None, commit: str | None) -> Record:
    """``earlier`` is a checkout of that commit."""
    start, stop, n_units, tasks = INPUTS[size]
    counts = cori_counts(data / CORI, start, stop).values
    counts = counts[np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:n_units])]
    with tempfile.TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "counts.npy"), counts)

        def timed(task: str, checkout: Path | str = ROOT) -> Record:
            command = [sys.executable, stopwatch.__file__, task, path]
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            figures = json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
            if not Path(figures.pop("package")).is_relative_to(checkout):
                raise RuntimeError(f"Another copy of the package was imported in place of {checkout}.")
            return figures

        record: Record = {"coarse" if task == "trust" else task: timed(task) for task in tasks}
        if earlier and "coarse" in record:
            record["earlier"] = timed("coarse", earlier)
    return record | {"shape": counts.shape, "processor": _processor()}


def commit_of(checkout: Path) -> str:
    return subprocess.check_output(["git", "-C", checkout, "rev-parse", "--short", "HEAD"], text=True).strip()


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return named[1] if named else platform.processor()

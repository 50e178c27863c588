"""Time one task on one core, with any checkout of the package.

PYTHONPATH=CHECKOUT python analyses/stopwatch.py TASK COUNTS.npy

It uses only what every release has, and prints its figures as JSON.
"""

import json
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
from numba.core.event import install_timer

import nwb_mixdpfa as mx

QUIETLY = {"progress": False, "cores": 1}


def rastermap(counts: np.ndarray) -> None:
    from rastermap import Rastermap

    Rastermap(n_clusters=min(100, len(counts) // 2), n_PCs=min(200, len(counts) - 1), verbose=False).fit(counts)


TASKS = {
    "coarse": lambda counts: mx.fit(counts, **QUIETLY),
    "fine": lambda counts: mx.fit(counts, resolution="fine", **QUIETLY),
    "rastermap": lambda counts: rastermap(counts.astype(np.float32)),
}


def timed(work: Callable[[], object]) -> tuple[object, float]:
    """A result and its processor seconds. Work that spent over a twentieth of those on compiling is done again."""
    for _ in range(2):
        compiling: list[float] = []
        start = time.process_time()
        with install_timer("numba:compile", compiling.append):
            result = work()
        seconds = time.process_time() - start
        if sum(compiling) < seconds / 20:
            break
    return result, seconds


def main(task: str, path: str) -> None:
    work, counts = TASKS["coarse" if task == "trust" else task], np.load(path)
    work(mx.simulate(n_clusters=2, units_per_cluster=12, n_bins=100).counts.values)  # loads the kernels
    fit, seconds = timed(lambda: work(counts))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    record = {"seconds": seconds, "GB": peak / 1e9}
    if task == "trust":
        record["trust"] = timed(lambda: (mx.replicate(fit, **QUIETLY), mx.assess(fit, **QUIETLY)))[1]
    print(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Time one task on one core, with any checkout of the package.

PYTHONPATH=CHECKOUT python analyses/stopwatch.py TASK COUNTS.npy

It uses only what every release has, and prints its figures as JSON.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

QUIETLY = {"progress": False, "cores": 1}


def peak_gb() -> float:
    """Of this process. On Linux, ``ru_maxrss`` would start from its parent's."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def rastermap(counts: np.ndarray) -> None:
    from rastermap import Rastermap

    nodes, components = min(100, len(counts) // 2), min(200, len(counts) - 1)
    Rastermap(n_clusters=nodes, n_PCs=components, verbose=False).fit(counts.astype(np.float32))


def timed(work: Callable[[], object]) -> tuple[object, float]:
    """A result and its processor seconds. Work that spent over a twentieth of those on compiling is done again."""
    from numba.core.event import install_timer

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
    import nwb_mixdpfa as mx

    def work(counts: np.ndarray) -> mx.Fit | None:
        if task == "rastermap":
            return rastermap(counts)
        return mx.fit(counts, **({"resolution": "fine"} if task == "fine" else {}), **QUIETLY)

    counts = np.load(path)
    work(mx.simulate(n_clusters=2, units_per_cluster=12, n_bins=100).counts.values)  # loads the kernels
    fit, seconds = timed(lambda: work(counts))
    record = {"seconds": seconds, "GB": peak_gb(), "package": mx.__file__}
    if task == "trust":
        record["trust"] = timed(lambda: (mx.replicate(fit, **QUIETLY), mx.assess(fit, **QUIETLY)))[1]
    print(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Time and memory of the default fit on real recordings, beside Rastermap, and what the first run adds.

Each measurement runs in a process of its own, for its peak memory. Leave the machine otherwise idle.
The same command resumes.
"""

import os
import resource
import sys
import tempfile
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from traceback import walk_stack
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.effort import RUN
from nwb_mixdpfa.fitting.partitions import adjusted_rand_index

from .helpers.known import head_direction
from .helpers.recordings import allen_counts, steinmetz_counts
from .helpers.study import Record, Study, print_table, study_parser, timed

Input = tuple[xr.DataArray, np.ndarray | None]  # counts, and their true labels if there are any


def _alm(data: Path, start: float, seconds: float) -> Input:
    """The units that exceed 1 Hz from 600 to 900 s, in bins of 0.1 s."""
    session = mx.load(data / "nwb" / "dandi000006_alm.nwb")
    units = mx.bin_spikes(session, {"alm": (600, 900)}, quiet=True)["alm"]["unit"]
    counts = mx.bin_spikes(session, {"alm": (start, start + seconds)}, min_rate=0, quiet=True)["alm"]
    return counts.sel(unit=units), None


def _steinmetz(data: Path, most: int) -> Input:
    counts = steinmetz_counts(data / "steinmetz" / "session13.npz")
    return counts[np.sort(np.random.default_rng(0).permutation(len(counts))[:most])], None


def _simulated(_: Path, case: Any, **changes: Any) -> Input:
    truth = mx.simulate(case, **changes)
    return truth.counts, truth.labels.values


INPUTS: dict[str, Callable[[Path], Input]] = {
    "allen": lambda data: (allen_counts(data / "allen_719161530"), None),
    "alm": partial(_alm, start=600, seconds=300),
    "steinmetz-440": partial(_steinmetz, most=440),
    "steinmetz": partial(_steinmetz, most=684),
    "alm-short": partial(_alm, start=600, seconds=160),
    "alm-long": partial(_alm, start=400, seconds=1600),
    "direction-short": lambda data: (head_direction(data, 2200, 4), None),
    "direction-long": lambda data: (head_direction(data, 22_000, 4), None),
    "hour": partial(_simulated, case="brain-wide", n_clusters=10, units_per_cluster=30, n_bins=36_000, knot_spacing=45),
}
_BESIDE_RASTERMAP = ("allen", "alm", "steinmetz-440", "steinmetz")
PARTS = [*INPUTS, "compiling", "shares", "kernels"]


def _compile_everything() -> None:
    """Large clusters try many factors, whose loops would otherwise compile on the clock, once per installation."""
    from nwb_mixdpfa.sampler.collapsed.compiling import compile_kernels
    from nwb_mixdpfa.sampler.collapsed.kernels.addresses import prepare
    from nwb_mixdpfa.sampler.collapsed.kernels.lanes import MAX_DIMENSION

    compile_kernels()
    prepare(MAX_DIMENSION)


def ours(study: Study, name: str, seed: int) -> Record:
    counts, truth = INPUTS[name](study.args.data)
    _compile_everything()
    fit, times = study.timed_fit(counts, seed=seed)
    sizes = np.bincount(fit.labels)
    found = {"populations": int((sizes > 1).sum()), "largest": int(sizes.max()), "alone": int((sizes == 1).sum())}
    found |= {"signals": fit.background.sizes["signal"], "chain_ARI": fit.diagnostics["chain_ari"]}
    found["ARI"] = np.nan if truth is None else adjusted_rand_index(truth, fit.labels)
    runs = fit.settings["chains"] * fit.settings["warmup"] // RUN.warmup
    return {"units": counts.shape[0], "bins": counts.shape[1], "runs": runs, **times, **found}


def theirs(study: Study, name: str, seed: int) -> Record:
    from .helpers.rivals import rastermap

    counts = np.nan_to_num(INPUTS[name](study.args.data)[0].values)
    rastermap(counts[:, :300], 2, seed)  # it compiles on first use, as we do
    return timed(lambda: rastermap(counts, 2, seed))[1]


def compiling(study: Study, seed: int) -> Record:
    """The first fit with an empty cache, less the second."""
    counts = mx.simulate(seed=seed).counts
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        first, second = (timed(lambda: study.fit(counts))[1] for _ in range(2))
    return {name: first[name] - second[name] for name in ("seconds", "yardsticks")}


def shares(study: Study, seed: int) -> Record:
    """On one core, the share of the time that is in each kind of work, by looking at the stack 50 times a second."""
    counts, seen, done = INPUTS["steinmetz-440"](study.args.data)[0], Counter[str](), threading.Event()
    _compile_everything()

    def watch() -> None:
        while not done.wait(0.02):
            stack = {frame.f_code.co_name for top in sys._current_frames().values() for frame, _ in walk_stack(top)}
            kinds = {"in_parallel": "loops", "_survey": "survey", "advance": "runs"}
            seen[next((kind for name, kind in kinds.items() if name in stack), "serial")] += 1

    threading.Thread(target=watch, daemon=True).start()
    study.fit(counts, seed=seed, cores=1)
    done.set()
    return {kind: count / seen.total() for kind, count in seen.items()}


def _with_peak_memory(measure: Callable[..., Record], *arguments: Any) -> Record:
    warnings.simplefilter("ignore")  # of the recordings' known faults
    record = measure(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return {**record, "peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def _apart(measure: Callable[..., Record], *arguments: Any) -> Record:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, measure, *arguments).result()


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("speed", __doc__, seeds=1)
    parser.add_argument("data", type=Path, metavar="FOLDER", help="of real recordings")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    study = Study(args := parser.parse_args(argv))

    def mean(name: str, measure: Callable[..., Record], *arguments: Any) -> pd.Series:
        runs = [study.saved(f"{name}-{seed}", _apart, measure, study, *arguments, seed) for seed in study.seeds()]
        return pd.DataFrame(runs).mean()

    rows = {}
    for name in (part for part in args.parts if part in INPUTS):
        rows[name] = mean(name, ours, name)
        if name in _BESIDE_RASTERMAP:
            rows[name]["Rastermap_seconds"] = mean(f"rastermap-{name}", theirs, name)["seconds"]
    if rows:
        fine = dict.fromkeys(["ARI", "chain_ARI", "peak_GB"], "{:.2f}")
        print_table("Fits", pd.DataFrame(rows).T, "{:.0f}", Rastermap_seconds="{:.1f}", **fine)
    pairs = [name for name in ("alm", "direction") if {f"{name}-short", f"{name}-long"} <= set(rows)]
    if ratios := {name: (rows[f"{name}-long"] / rows[f"{name}-short"])[["yardsticks", "peak_GB"]] for name in pairs}:
        print_table("The cost of ten times the bins, as a ratio", pd.DataFrame(ratios).T, "{:.1f}")
    if "compiling" in args.parts:
        print_table("The first run adds", mean("compiling", compiling).drop("peak_GB").to_frame("time"), "{:.0f}")
    if "shares" in args.parts:
        share = mean("shares", shares)
        print_table("Work in steinmetz-440", share.drop("peak_GB").to_frame("share"), "{:.0%}")
        limits = {
            cores: 1 / (share["serial"] + share["survey"] + share["runs"] / min(cores, 4) + share["loops"] / cores)
            for cores in (2, 4, 8, 16, 32)
        }
        print_table(
            "The most that so many cores gain, with four runs", pd.Series(limits).to_frame("speed-up"), "{:.1f}"
        )
    if "kernels" in args.parts:
        from .kernel_limits import shares_of_peak

        peak, table = shares_of_peak(3000)
        title = f"Kernels, beside a peak of {peak / 1e9:.1f} billion vector operations a second"
        print_table(title, table, "{:.1f}", share_of_peak="{:.0%}")


if __name__ == "__main__":
    main()

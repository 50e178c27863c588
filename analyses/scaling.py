"""Time, memory and accuracy of the default fit at the size of a Neuropixels recording.

Each measurement runs in a process of its own, for its peak memory. Leave the machine otherwise idle.
The same command resumes. The part kernels shows how far the hot loops are from this machine's arithmetic limit.
"""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.partitions import adjusted_rand_index
from nwb_mixdpfa.recordings.simulation import Simulation
from nwb_mixdpfa.sampler.collapsed.kernels.addresses import prepare
from nwb_mixdpfa.sampler.collapsed.kernels.lanes import MAX_DIMENSION

from .helpers.recordings import steinmetz_counts
from .helpers.study import Record, Study, print_table, study_parser, timed
from .kernel_limits import shares_of_peak

PARTS = ["full", "bins", "units", "cores", "rastermap", "kernels", "steinmetz", "steinmetz-trust"]
CLUSTER_SIZE = 35


def simulate(n_clusters: int, n_bins: int, seed: int) -> Simulation:
    return mx.simulate("sparse", seed=seed, n_clusters=n_clusters, units_per_cluster=CLUSTER_SIZE, n_bins=n_bins)


def compiled_fit(study: Study, counts: xr.DataArray, cores: int, seed: int) -> tuple[mx.Fit, Record]:
    """Large clusters try many factors, whose loops would otherwise compile on the clock, once per installation."""
    prepare(MAX_DIMENSION)
    return study.timed_fit(counts, seed=seed, cores=cores, progress=True)


def ours(study: Study, n_clusters: int, n_bins: int, cores: int, seed: int) -> Record:
    truth = simulate(n_clusters, n_bins, seed)
    fit, times = compiled_fit(study, truth.counts, cores, seed)
    return {**times, "ARI": adjusted_rand_index(truth.labels, fit.labels)}


def theirs(n_clusters: int, n_bins: int, seed: int) -> Record:
    from .helpers.rivals import rastermap

    rastermap(simulate(n_clusters, 300, seed).counts.values, n_clusters, seed)  # it compiles on first use, as we do
    truth = simulate(n_clusters, n_bins, seed)
    labels, times = timed(lambda: rastermap(truth.counts.values, n_clusters, seed))
    return {**times, "ARI": adjusted_rand_index(truth.labels, labels)}


def steinmetz(study: Study, path: Path, stored: Path, cores: int, seed: int) -> Record:
    fit, times = compiled_fit(study, steinmetz_counts(path), cores, seed)
    mx.write_results({"trials": fit}, output=stored, overwrite=True)
    return {**times, "summary": repr(fit)}


def steinmetz_trust(stored: Path, cores: int, seed: int) -> Record:
    return {"findings": mx.assess(mx.read_results(stored)["trials"], seed=seed, cores=cores)["finding"].tolist()}


def with_peak_memory(measure: Callable[..., Record], *arguments: Any) -> Record:
    record = measure(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return {**record, "peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def apart(measure: Callable[..., Record], *arguments: Any) -> Record:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(with_peak_memory, measure, *arguments).result()


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("scaling", __doc__, seeds=1)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--clusters", type=int, default=20, help=f"of {CLUSTER_SIZE} units each (default: 20)")
    parser.add_argument("--bins", type=int, default=3000, help="default: 3000")
    parser.add_argument("--steinmetz", type=Path, help="the .npz file; without it those parts are left out")
    study = Study(args := parser.parse_args(argv))
    cores, rows, ratios, notes = args.cores or 2, {}, {}, []

    def row(title: str, name: str, *task: Any) -> float:
        runs = [study.saved(f"{name}-{seed}", apart, *task, seed) for seed in study.seeds()]
        rows[title] = pd.DataFrame(runs).mean()
        return rows[title]["yardsticks"]

    def simulated(n_clusters: int = args.clusters, n_bins: int = args.bins, cores: int = cores) -> float:
        title = f"{n_clusters * CLUSTER_SIZE} units × {n_bins} bins, {cores} core{'s' * (cores > 1)}"
        return row(title, f"{n_clusters}x{n_bins}-on-{cores}", ours, study, n_clusters, n_bins, cores)

    if "full" in args.parts:
        simulated()
    if "bins" in args.parts:
        ratios["cost of ten times the bins"] = simulated() / simulated(n_bins=args.bins // 10)
    if "units" in args.parts:
        fewer = max(args.clusters // 10, 1)
        ratios[f"cost of {args.clusters / fewer:g} times the units"] = simulated() / simulated(n_clusters=fewer)
    if "cores" in args.parts:
        ratios[f"speed-up from one core to {cores}"] = simulated(cores=1) / simulated()
    if "rastermap" in args.parts:
        title = f"Rastermap, {args.clusters * CLUSTER_SIZE} units × {args.bins} bins"
        row(title, f"rastermap-{args.clusters}x{args.bins}", theirs, args.clusters, args.bins)
    if args.steinmetz and {"steinmetz", "steinmetz-trust"} & set(args.parts):
        seed = args.first_seed
        name = "-".join(map(str, [args.steinmetz.stem, seed, *study.options.values()]))
        stored = args.output / f"{name}.nwb"
        run = study.saved(name, apart, steinmetz, study, args.steinmetz, stored, cores, seed)
        notes.append(run.pop("summary"))
        rows["Steinmetz"] = pd.Series({**run, "ARI": np.nan})
        if "steinmetz-trust" in args.parts:
            notes += study.saved(f"{name}-trust", apart, steinmetz_trust, stored, cores, seed)["findings"]

    if rows:
        print_table("Fits", pd.DataFrame.from_dict(rows, orient="index"), "{:.0f}", ARI="{:.3f}", peak_GB="{:.2f}")
    if ratios:
        print_table("Ratios of time on the clock", pd.Series(ratios).to_frame("ratio"))
    if "kernels" in args.parts:
        peak, table = shares_of_peak(args.bins)
        title = f"Kernels, beside a peak of {peak / 1e9:.1f} billion vector operations a second"
        print_table(title, table, "{:.1f}", share_of_peak="{:.0%}")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()

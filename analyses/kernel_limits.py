"""The hot kernels of the collapsed method beside one core's arithmetic peak. analyses.speed prints the table.

An operation is one addition, multiplication, comparison, division or fused multiply-add on eight lanes. The numbers of
operations are counted from the source, to leading order, and leave out loads and stores.
"""

import time
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
import pandas as pd

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare as prepare_job
from nwb_mixdpfa.sampler.collapsed.folding import fold_observations
from nwb_mixdpfa.sampler.collapsed.kernels.addresses import prepare
from nwb_mixdpfa.sampler.collapsed.kernels.lanes import WIDTH, rows, scratch, splat, total
from nwb_mixdpfa.sampler.collapsed.kernels.products import add_all, project_all, regress_all
from nwb_mixdpfa.sampler.collapsed.kernels.sites import add_sites, linearise, project, regress
from nwb_mixdpfa.sampler.collapsed.kernels.smoother import new_paths, row_length, smooth

N_UNITS = 35
SUMS = 12  # enough independent sums to hide the latency of a multiply-add
LINEARISE_OPERATIONS = 125
compiled = numba.njit(fastmath={"reassoc", "contract"})


@compiled
def _multiply_add(seed, repeats):
    sums, factor = scratch((0, 0, 0)), rows(seed)[0]
    for k in range(SUMS):
        sums[k] = splat(1.0 * k)
    for _ in range(repeats):
        for k in range(SUMS):
            sums[k] = sums[k] * factor + factor
    for k in range(1, SUMS):
        sums[0] += sums[k]
    return total(sums[0])


@compiled
def _paths(d, n_steps):
    return new_paths(d, n_steps)


@compiled
def _smooth(slopes, links, paths):
    return smooth(slopes, links, paths, np.empty(len(slopes)))


@compiled
def _linearise(data, sites, work):
    for unit in range(len(sites)):
        linearise(data, unit, -2.0, 0.0, sites[unit], work)


@compiled
def _products(weights, sites, moments, information, blocked):
    n, d = len(weights), weights.shape[1] - 1
    shape, slope, curvature = np.empty(d), np.empty((n, d + 1)), np.empty((n, d + 1, d + 1))
    if blocked:
        project_all(weights, moments, sites)
        add_all(weights, sites, information)
        regress_all(weights, sites, moments, slope, curvature)
        return
    for i in range(n):
        project(shape, weights[i], moments, sites[i])
        add_sites(shape, weights[i], sites[i], 1.0, information)
        regress(shape, weights[i], sites[i], moments, slope[i], curvature[i])


def _seconds(work: Callable[[], object]) -> float:
    work()
    times = []
    for _ in range(30):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def shares_of_peak(n_bins: int) -> tuple[float, pd.DataFrame]:
    """The peak in operations a second, and each kernel's time per bin and share of that peak."""
    peak = SUMS * 100_000 / _seconds(partial(_multiply_add, np.full(WIDTH, 0.5, np.float32), 100_000))
    job = prepare_job(mx.simulate("sparse", n_clusters=1, units_per_cluster=N_UNITS, n_bins=n_bins).counts)
    data, table = fold_observations(job.observations(), True), {}
    sites, n_steps = data.own_sites.copy(), data.counts.shape[1]

    def add(name: str, work: Callable[[], object], passes: int, operations: float) -> None:
        seconds = _seconds(work) / passes
        table[name] = {"ns_per_bin": 1e9 * seconds / n_bins, "share_of_peak": operations * n_steps / seconds / peak}

    add("likelihood, per unit", partial(_linearise, data, sites, sites[0].copy()), N_UNITS, LINEARISE_OPERATIONS)
    for d in (3, 9):
        prepare(d)
        paths, weights = _paths(d, n_steps), np.random.default_rng(0).normal(0, 0.3, (N_UNITS, d + 1))
        paths.information[:], paths.moments[:] = 0.0, 0.1
        paths.information[:, d + np.arange(1, d + 1).cumsum() - 1] = 2.0
        products = partial(_products, weights, sites, paths.moments, np.zeros_like(paths.moments), d >= 5)
        add(f"sums over units, {d - 1} factors, per unit", products, N_UNITS, 4 * row_length(d) + d)
        operations = 3.5 * d**3 + 10 * d**2 + 25 * d + 20
        add(f"smoother, {d - 1} factors", partial(_smooth, np.full(d, 0.9), data.links, paths), 1, operations)
    return peak, pd.DataFrame.from_dict(table, orient="index").rename_axis("kernel")

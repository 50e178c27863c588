"""The paper's simulation study (section 4 and appendix B), for each method.

    table      Table 1: one set of baseline-led parameters, with the spikes redrawn --seeds times
    starts     Figure 2: a chain from one cluster and a chain from singletons
    nu         the first of those chains with ν = 0.2, 0.3 and 0.4
    appendix   three factors, on the baseline-led case and on the case as printed

The method "overshoot" is the paper's with Algorithm 2 exactly as printed, and "gentle" is that with small, smooth
curves in place of births from the prior. Every fit is saved as it ends, and the same command resumes.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.figures.style import BLUE, INK, ORANGE
from nwb_mixdpfa.recordings.simulation import Simulation
from nwb_mixdpfa.sampler.paper import birth_death
from nwb_mixdpfa.sampler.paper.dynamics import draw_from_prior
from nwb_mixdpfa.sampler.paper.state import Cluster, Data

from .helpers.markdown import table
from .helpers.scenes import wander
from .helpers.study import FITS, PAPER, SAVED, Record, Run

METHODS: dict[str, dict[str, Any]] = {
    "paper": {"method": "paper"},
    "overshoot": {"method": "paper", "overshoot": True},
    "gentle": {"method": "paper", "overshoot": True},
    "collapsed": {"method": "collapsed"},
}
PARTS = ["table", "starts", "nu", "appendix"]
# Table 1 takes fifty fits, so its chains are shorter than the default ones, which the other parts run.
SHORT = {"warmup": 150, "draws": 150}
GENTLE_SD = 0.1  # of a newborn factor; those from the prior are about ten times as large


def shortest_interval(draws: list[int]) -> tuple[int, int]:
    """The shortest run of whole numbers that holds 95% of the draws; among equals, the one that holds most."""
    tally = np.bincount(draws)
    for width in range(1, len(tally) + 1):
        held = np.convolve(tally, np.ones(width, int), "valid")
        if held.max() >= 0.95 * len(draws):
            break
    return int(held.argmax()), int(held.argmax()) + width - 1


def covers(draws: list[int], truth: int) -> bool:
    low, high = shortest_interval(draws)
    return low <= truth <= high


def in_words(draws: list[int]) -> str:
    return "{:.2f} [{}, {}]".format(np.mean(draws), *shortest_interval(draws))


def one_chain(
    _: Path | None,
    method: str,
    simulation: dict[str, Any],
    seed: int = 0,
    redraw: bool = False,
    held: bool = False,
    **options: Any,
) -> Record:
    """One fit, with the true labels if they are ``held``.

    As in the paper, each true cluster is held against the cluster in which most of its units are.
    """
    truth, rng = mx.simulate(**simulation), np.random.default_rng(seed)
    truth = truth.redraw(seed) if redraw else truth

    def gentle_birth(data: Data, n_paths: int, stream: np.ndarray) -> Cluster:
        paths = GENTLE_SD * wander(rng, n_paths, len(data.restarts), 20)
        return Cluster(paths, draw_from_prior(data, n_paths, stream).dynamics)

    start = {"labels": truth.labels} if held else {"init": "one"}
    with patch.object(birth_death, "draw_from_prior", gentle_birth) if method == "gentle" else nullcontext():
        fit = mx.fit(truth.counts, chains=1, seed=seed, progress=False, cores=1, **METHODS[method], **start | options)
    true = truth.labels.values
    groups = [np.flatnonzero(true == label) for label in range(len(truth.baseline))]
    labels, n_factors = (fit.draws[name].values.reshape(-1, len(true)) for name in ("labels", "n_factors"))

    def majority_factors(group: np.ndarray) -> list[int]:
        companions = (labels[:, group, None] == labels[:, None, group]).sum(axis=2)
        return n_factors[np.arange(len(labels)), group[companions.argmax(axis=1)]].tolist()

    clusters = fit.clusters.sel(cluster=[np.bincount(fit.labels.values[group]).argmax() for group in groups])
    order = np.concatenate(groups)
    return {
        "ARI": float(adjusted_rand_score(true, fit.labels.values)),
        "k": fit.draws["n_clusters"].values.ravel().tolist(),
        "p": [majority_factors(group) for group in groups],
        "similarity": fit.similarity.values[np.ix_(order, order)].round(3).tolist(),
        **{name: clusters[name].values.round(4).tolist() for name in ("baseline", "baseline_low", "baseline_high")},
    }


def chain(method: str, simulation: dict[str, Any], short: bool = False, **options: Any) -> Run:
    if method == "collapsed":
        return Run(one_chain, FITS, method=method, simulation=simulation, **options)
    return Run(one_chain, PAPER, method=method, simulation=simulation, **(SHORT if short else {}), **options)


def baseline_errors(run: Record, truth: Simulation) -> tuple[np.ndarray, np.ndarray]:
    """For each true cluster and bin, the squared error of the baseline and whether its band covers the truth."""
    true = truth.baseline.values
    return (run["baseline"] - true) ** 2, (run["baseline_low"] <= true) & (true <= run["baseline_high"])


def print_table(title: str, rows: pd.DataFrame) -> None:
    header = [rows.index.name, *rows.columns.str.replace("_", " ")]
    print(f"\n{title}\n\n{table(header, rows.round(3).itertuples())}")


def print_table_1(method: str, runs: list[Record], truth: Simulation) -> None:
    n_clusters, _, n_factors = truth.factors.shape
    errors, covered = np.mean([baseline_errors(run, truth) for run in runs], axis=0)
    rows = pd.DataFrame(
        {
            "MSE_of_μ_(min,_max)": [f"{row.mean():.3f} ({row.min():.3f}, {row.max():.3f})" for row in errors],
            "coverage_of_μ_(min,_max)": [f"{row.mean():.3f} ({row.min():.2f}, {row.max():.2f})" for row in covered],
            "MSE_of_p": np.mean([(np.mean(run["p"], axis=1) - n_factors) ** 2 for run in runs], axis=0),
            "coverage_of_p": np.mean([[covers(p, n_factors) for p in run["p"]] for run in runs], axis=0),
        },
        index=pd.RangeIndex(1, n_clusters + 1, name="cluster"),
    )
    print_table(f"Table 1, {method} method, {len(runs)} redraws", rows)
    k = np.array([np.mean(run["k"]) for run in runs])
    ari = [run["ARI"] for run in runs]
    print(
        f"\nμ: MSE {errors.mean():.3f}, coverage {covered.mean():.3f}. "
        f"p: mean {np.mean([run['p'] for run in runs]):.2f}, MSE {rows['MSE_of_p'].mean():.3f}, "
        f"coverage {rows['coverage_of_p'].mean():.2f}. "
        f"k: mean {k.mean():.2f}, MSE {np.mean((k - n_clusters) ** 2):.3f}, "
        f"coverage {np.mean([covers(run['k'], n_clusters) for run in runs]):.2f}. "
        f"ARI: mean {np.mean(ari):.3f}, lowest {min(ari):.3f}."
    )


def overview(run: Record, truth: Simulation) -> Record:
    errors, covered = baseline_errors(run, truth)
    return {
        "ARI": run["ARI"],
        "k_[95%]": in_words(run["k"]),
        "mean_p": float(np.mean(run["p"])),
        "MSE_of_μ": float(errors.mean()),
        "coverage_of_μ": float(covered.mean()),
    }


def print_overviews(title: str, column: str, rows: dict[Any, Record]) -> None:
    print_table(title, pd.DataFrame(rows.values(), pd.Index(rows, name=column)))


def draw_partitions(panel: SubFigure, name: str, run: Record, n_clusters: int) -> None:
    """Panels A and B of the paper's figure, for one chain."""
    trace, histogram, matrix = panel.subplots(1, 3, width_ratios=[2, 1, 1.25])
    trace.plot(run["k"], color=BLUE, lw=0.7)
    trace.axhline(n_clusters, color=INK, ls="--", lw=0.8)
    trace.set(title=f"{name}: ARI {run['ARI']:.2f}", xlabel="kept iteration", ylabel="clusters (k)")
    trace.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    draw_histogram(histogram, "k", run["k"], n_clusters)
    panel.colorbar(
        matrix.imshow(run["similarity"], cmap="Blues", vmin=0, vmax=1), label="share of draws in one cluster"
    )
    matrix.set(xticks=[], yticks=[], xlabel="units, in their true order")


def draw_histogram(ax: Any, name: str, draws: list[int], truth: int) -> None:
    edges = np.arange(min(*draws, truth) - 1.5, max(*draws, truth) + 2)
    ax.hist(draws, edges, density=True, color=BLUE, rwidth=0.85)
    ax.axvline(truth, color=INK, ls="--", lw=0.8)
    ax.set(title=f"{name} = {in_words(draws)}", ylabel="share of draws")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def draw_figure(runs: dict[str, Record], truth: Simulation, path: Path) -> None:
    """Each run's partitions, and then the first three clusters of the first run. The truth is black."""
    n_clusters, _, n_factors = truth.factors.shape
    figure = Figure(figsize=(10, 2.3 * len(runs) + 4), layout="constrained")
    *panels, bottom = figure.subfigures(len(runs) + 1, height_ratios=[2.3] * len(runs) + [4])
    for panel, (name, run) in zip(panels, runs.items(), strict=True):
        draw_partitions(panel, name, run, n_clusters)
    run = next(iter(runs.values()))
    for cluster, (curve, histogram) in enumerate(bottom.subplots(2, 3, height_ratios=[3, 2]).T):
        true, mean = truth.baseline.values[cluster], np.array(run["baseline"][cluster])
        low, high = run["baseline_low"][cluster], run["baseline_high"][cluster]
        curve.fill_between(range(len(true)), low, high, color=ORANGE, alpha=0.45, lw=0)
        curve.plot(mean, color=BLUE, lw=1)
        curve.plot(true, color=INK, lw=1)
        cosine = true @ mean / (np.linalg.norm(true) * np.linalg.norm(mean))
        curve.set(title=f"cluster {cluster + 1}: cosine {cosine:.3f}", xlabel="bin", ylabel="baseline (μ)")
        draw_histogram(histogram, "p", run["p"][cluster], n_factors)
    figure.savefig(path, dpi=80)
    print(f"\nSaved {path}")


def run_method(method: str, args: argparse.Namespace) -> None:
    usual = {"case": "baseline-led", "seed": args.parameters}

    def run(simulation: dict[str, Any] = usual, **options: Any) -> Record:
        return chain(method, simulation, **options).result(None, SAVED)

    truth = mx.simulate(**usual)
    if "starts" in args.parts:
        runs = {"from one cluster": run(), "from singletons": run(init="singletons", seed=1)}
        print_overviews(f"Figure 2, {method} method", "start", {name: overview(r, truth) for name, r in runs.items()})
        draw_figure(runs, truth, args.output / f"figure2-{method}.png")
    if "nu" in args.parts:
        rows = {nu: overview(run(priors={"nu": nu}), truth) for nu in (0.2, 0.3, 0.4)}
        print_overviews(f"Sensitivity to ν, {method} method", "ν", rows)
    if "appendix" in args.parts:
        rows = {}
        for case in ("baseline-led", "as-printed"):
            simulation = usual | {"case": case, "n_factors": 3}
            three, record = mx.simulate(**simulation), run(simulation)
            rows[case] = overview(record, three)
            draw_figure({f"{case}, p = 3": record}, three, args.output / f"appendix-{case}-{method}.png")
        print_overviews(f"Three factors, {method} method", "case", rows)
    if "table" in args.parts:
        redraws = [run(seed=seed, redraw=True, short=True, init=args.start) for seed in range(args.seeds)]
        print_table_1(method, redraws, truth)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=["paper", "overshoot", "collapsed"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=50, help="the redraws of Table 1 (default: 50)")
    parser.add_argument("--start", choices=("one", "singletons"), default="one", help="of Table 1 (default: one)")
    parser.add_argument("--parameters", type=int, default=0, help="the seed of the true parameters (default: 0)")
    parser.add_argument("--output", type=Path, default=Path("results/simulation_study"), help="the folder for figures")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    for method in args.methods:
        run_method(method, args)


if __name__ == "__main__":
    main()

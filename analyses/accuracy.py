"""Accuracy on the five simulated cases, for both methods and five simpler ones.

The collapsed method gets 10 seeds and the others 3. The same command resumes.
"""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.recordings.simulation import Simulation

from .helpers.rivals import RIVALS
from .helpers.study import Record, Study, print_table, study_parser

CASES = ["baseline-led", "as-printed", "three-factors", "shared-baseline", "sparse"]
METHODS = ["collapsed", "paper", *RIVALS]


def baseline_errors(fit: mx.Fit, truth: Simulation) -> Record:
    """As in the paper, each true cluster is held against the cluster in which most of its units were put."""
    found = [
        np.bincount(fit.labels.values[truth.labels.values == true]).argmax() for true in range(len(truth.baseline))
    ]
    clusters, true = fit.clusters.sel(cluster=found), truth.baseline.values
    covered = (clusters["baseline_low"].values <= true) & (true <= clusters["baseline_high"].values)
    return {
        "baseline_MSE": float(np.mean((clusters["baseline"].values - true) ** 2)),
        "coverage": float(covered.mean()),
    }


def measure(study: Study, method: str, case: str, seed: int) -> Record:
    truth = mx.simulate(case, seed=seed)
    if method in RIVALS:
        labels, record = RIVALS[method](truth.counts.values, len(truth.baseline), seed), {}
    else:
        fit, record = study.timed_fit(truth.counts, method, seed=seed)
        labels = fit.labels.values
        record |= {**baseline_errors(fit, truth), "converged": fit.diagnostics["converged"]}
    return {"ARI": float(adjusted_rand_score(truth.labels.values, labels)), **record}


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("accuracy", __doc__, seeds=None)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    study = Study(args := parser.parse_args(argv))
    runs = pd.DataFrame(
        {"method": method, "case": case, **study.saved(f"{method}-{case}-{seed}", measure, study, method, case, seed)}
        for method in args.methods
        for seed in study.seeds(10 if method == "collapsed" else 3)
        for case in args.cases
    )
    print_table("Mean ARI", runs.pivot_table("ARI", "case", "method").loc[args.cases, args.methods])
    for method, own in runs[~runs["method"].isin(RIVALS)].groupby("method"):
        cases = own.groupby("case", sort=False)
        table = cases["ARI"].agg(seeds="size", ARI="mean", lowest_ARI="min")
        table = table.join(cases[["baseline_MSE", "coverage", "yardsticks", "cpu_yardsticks"]].mean())
        table["converged"] = cases["converged"].sum().astype(int)
        print_table(f"The {method} method", table, "{:.3f}", yardsticks="{:.0f}", cpu_yardsticks="{:.0f}")


if __name__ == "__main__":
    main()

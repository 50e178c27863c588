"""Accuracy where the groups are known: under shared signals, planted among real units, and in stacked real recordings.

The other methods are told the number of groups. The same command resumes.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from .helpers.known import REAL, SIMULATED, pair_shares
from .helpers.rivals import RIVALS
from .helpers.study import Record, Study, print_table, study_parser

CASES = SIMULATED | REAL
METHODS = ["collapsed", "ward", "spectral", "rastermap"]
_UNTOLD = {"gain-alone", "ring"}  # the number of groups would be the whole answer


def measure(study: Study, method: str, case: str, seed: int) -> Record:
    counts, groups, options = CASES[case](study.args.data, seed)
    if method in RIVALS:
        labels = RIVALS[method](counts.values, len(np.unique(groups)), seed)
    else:
        labels = study.fit(counts, seed=seed, **options).labels.values
    labels, groups = labels[groups >= 0], groups[groups >= 0]
    return {"ARI": float(adjusted_rand_score(groups, labels)), **pair_shares(labels, groups)}


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("known_groups", __doc__, seeds=3)
    parser.add_argument("--data", type=Path, help="the folder of real recordings; without it only simulations are run")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    study = Study(args := parser.parse_args(argv))
    cases = [case for case in args.cases if args.data or case in SIMULATED]
    runs = pd.DataFrame(
        {"method": method, "case": case, **study.saved(f"{method}-{case}-{seed}", measure, study, method, case, seed)}
        for seed in study.seeds()
        for method in args.methods
        for case in cases
        if method not in RIVALS or case not in _UNTOLD
    )
    for figure, title, number in (
        ("ARI", "Mean ARI", "{:.2f}"),
        ("crossing", "Joined pairs that cross groups", "{:.1%}"),
        ("kept", "Pairs within a group that are joined", "{:.1%}"),
        ("joined", "All pairs that are joined", "{:.1%}"),
    ):
        print_table(title, runs.pivot_table(figure, "case", "method", sort=False), number)


if __name__ == "__main__":
    main()

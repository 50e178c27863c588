"""The published sampler's number of factors, with and without the event that overshoots ρ in Algorithm 2.

Each fit is of one baseline-led cluster of five units whose labels are held, so only the update of p is at work.
"""

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx

from .helpers.study import Record, Study, print_table, study_parser

TRUE_FACTORS = (0, 1, 2, 3)
RULES = {"stops before it (default)": False, "applies it (overshoot=True)": True}
LENGTH = {"chains": 1, "warmup": 100, "draws": 200}


def measure(study: Study, n_factors: int, overshoot: bool, seed: int) -> Record:
    truth = mx.simulate("baseline-led", seed=seed, n_clusters=1, n_factors=n_factors)
    options = {**LENGTH, **study.options, "method": "paper", "overshoot": overshoot, "seed": seed}
    return {"p": float(study.fit(truth.counts, labels=truth.labels, **options).draws["n_factors"].mean())}


def main(argv: list[str] | None = None) -> None:
    study = Study(study_parser("paper_factors", __doc__, seeds=4).parse_args(argv))

    def mean_p(n_factors: int, overshoot: bool) -> float:
        arguments = study, n_factors, overshoot
        runs = [study.saved(f"p{n_factors}-{overshoot}-{seed}", measure, *arguments, seed) for seed in study.seeds()]
        return float(np.mean([run["p"] for run in runs]))

    table = {f"true p = {p}": [mean_p(p, overshoot) for overshoot in RULES.values()] for p in TRUE_FACTORS}
    print_table("Mean number of factors", pd.DataFrame(table, pd.Index(RULES, name="At the last event, the rule")))


if __name__ == "__main__":
    main()

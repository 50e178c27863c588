"""The published sampler's number of factors, with and without the event that overshoots ρ in Algorithm 2.

First, one baseline-led cluster of five units has its labels held, so that only the update of p is at work. Then all
ten clusters are fitted freely, for the first two seeds, and once more with gentle curves in place of births from the
prior.
"""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.partitions import adjusted_rand_index
from nwb_mixdpfa.sampler.paper import birth_death
from nwb_mixdpfa.sampler.paper.dynamics import draw_from_prior
from nwb_mixdpfa.sampler.paper.state import Cluster, Data

from .helpers.scenes import wander
from .helpers.study import Record, Study, print_table, study_parser

TRUE_FACTORS = (0, 1, 2, 3)
RULES = {"stops before it (default)": False, "applies it (overshoot=True)": True}
GENTLE_SD = 0.1  # of a newborn factor; those from the prior are about ten times as large
LENGTH = {"chains": 1, "warmup": 100, "draws": 200}


def measure(study: Study, n_factors: int, overshoot: bool, seed: int) -> Record:
    truth = mx.simulate("baseline-led", seed=seed, n_clusters=1, n_factors=n_factors)
    options = {**LENGTH, **study.options, "method": "paper", "overshoot": overshoot, "seed": seed}
    return {"p": float(study.fit(truth.counts, labels=truth.labels, **options).draws["n_factors"].mean())}


def measure_freely(study: Study, overshoot: bool, gentle: bool, seed: int) -> Record:
    truth, rng = mx.simulate("baseline-led", seed=seed), np.random.default_rng(seed)

    def gentle_birth(data: Data, n_paths: int, stream: np.ndarray) -> Cluster:
        paths = GENTLE_SD * wander(rng, n_paths, len(data.restarts), 20)
        return Cluster(paths, draw_from_prior(data, n_paths, stream).dynamics)

    with patch.object(birth_death, "draw_from_prior", gentle_birth) if gentle else nullcontext():
        options = {"chains": 1, "warmup": 150, "draws": 50, **study.options, "init": "one", "seed": seed}
        fit = study.fit(truth.counts, method="paper", overshoot=overshoot, **options)
    means = {name: float(fit.draws[key].mean()) for name, key in (("p", "n_factors"), ("k", "n_clusters"))}
    return {"ARI": adjusted_rand_index(truth.labels, fit.labels), **means}


def main(argv: list[str] | None = None) -> None:
    study = Study(study_parser("paper_factors", __doc__, seeds=4).parse_args(argv))

    def mean_p(n_factors: int, overshoot: bool) -> float:
        arguments = study, n_factors, overshoot
        runs = [study.saved(f"p{n_factors}-{overshoot}-{seed}", measure, *arguments, seed) for seed in study.seeds()]
        return float(np.mean([run["p"] for run in runs]))

    table = {f"true p = {p}": [mean_p(p, overshoot) for overshoot in RULES.values()] for p in TRUE_FACTORS}
    print_table("Mean number of factors", pd.DataFrame(table, pd.Index(RULES, name="At the last event, the rule")))

    rules = {"default": (False, False), "overshoot": (True, False), "overshoot, gentle births": (True, True)}
    rows = {
        name: pd.DataFrame(
            study.saved(f"free-{rule[0]}-{rule[1]}-{seed}", measure_freely, study, *rule, seed)
            for seed in study.seeds()[:2]
        ).mean()
        for name, rule in rules.items()
    }
    print_table("Ten clusters with two factors each, fitted freely", pd.DataFrame(rows).T.rename_axis("rule"))


if __name__ == "__main__":
    main()

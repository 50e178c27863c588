"""Accuracy of the published sampler on the baseline-led case, from one cluster and from singletons.

Each seed is one fit with the default settings, whose even chains start from one cluster and whose odd chains start
from singletons. The same command resumes.
"""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx

from .helpers.study import Record, Study, print_table, study_parser


def measure(study: Study, seed: int) -> Record:
    truth = mx.simulate("baseline-led", seed=seed)
    fit = study.fit(truth.counts, method="paper", seed=seed)
    chains = [adjusted_rand_score(truth.labels.values, labels) for labels in fit.chain_labels.values]
    return {
        "from_one_cluster": float(np.mean(chains[0::2])),
        "from_singletons": float(np.mean(chains[1::2])),
        "all_chains": float(adjusted_rand_score(truth.labels.values, fit.labels.values)),
        "clusters": float(fit.draws["n_clusters"].mean()),
        "highest_R-hat": max(
            fit.diagnostics[f"rhat_{name}"] or 1.0 for name in ("log_density", "n_clusters", "n_factors")
        ),
    }


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("paper_accuracy", __doc__, seeds=6)
    study = Study(args := parser.parse_args(argv))
    if args.chains is not None and args.chains < 2:
        parser.error("the two starts need --chains 2 or more")
    runs = pd.DataFrame({seed: study.saved(f"seed{seed}", measure, study, seed) for seed in study.seeds()}).T
    runs.loc["mean"] = runs.mean()
    print_table("ARI of the maxPEAR partition against the truth", runs.rename_axis("seed"), "{:.3f}", clusters="{:.1f}")


if __name__ == "__main__":
    main()

"""Of the pairs given a similarity near s, is a share s truly together? On simulations weak enough to leave doubt.

The same command resumes.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx

from .helpers.study import Record, Study, print_table, study_parser

EDGES = [0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]


def draw_sizes(kind: str, rng: np.random.Generator) -> list[int]:
    """Four populations of 3 to 9 units, or 24 units divided among four as the default prior would."""
    if kind == "even":
        return rng.integers(3, 10, 4).tolist()
    return [int(size) for size in rng.multinomial(24, rng.dirichlet(np.ones(4))) if size]


def measure(study: Study, kind: str, n_bins: int, offset: float, gamma: float, seed: int) -> Record:
    sizes = draw_sizes(kind, np.random.default_rng([seed, 2]))
    truth = mx.simulate("as-printed", seed=seed, units_per_cluster=sizes, n_bins=n_bins, offset_mean=offset)
    fit, labels = study.fit(truth.counts, seed=seed, priors={"gamma": gamma}), truth.labels.values
    first, second = np.triu_indices(len(labels), 1)
    return {
        "ARI": float(adjusted_rand_score(labels, fit.labels.values)),
        "similarity": fit.similarity.values[first, second].tolist(),
        "together": (labels[first] == labels[second]).tolist(),
    }


def reliability(runs: list[Record]) -> pd.DataFrame:
    """Pairs within a simulation are not independent, so the standard error takes whole simulations as its sample."""
    pairs = pd.concat(pd.DataFrame(run).assign(run=index) for index, run in enumerate(runs))
    band = np.digitize(pairs["similarity"], EDGES[1:-1])
    rows = {}
    for index, (low, high) in enumerate(pairwise(EDGES)):
        inside = pairs[band == index]
        share = inside["together"].mean()
        residuals = (inside["together"] - share).groupby(inside["run"]).sum()
        rows[f"{low} to {high}"] = {
            "pairs": len(inside),
            "mean_similarity": inside["similarity"].mean(),
            "truly_together": share,
            "standard_error": np.sqrt((residuals**2).sum()) / len(inside) if len(residuals) > 1 else np.nan,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("similarity")


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("calibration", __doc__, seeds=400)
    parser.add_argument("--bins", type=int, default=200, help="default: 200")
    parser.add_argument("--offset", type=float, default=-0.5, help="the mean log count per bin (default: -0.5)")
    parser.add_argument("--sizes", choices=["even", "prior"], default="even", help=draw_sizes.__doc__)
    parser.add_argument("--gamma", type=float, default=1.0, help="the fit's prior on sizes (default: 1)")
    study = Study(args := parser.parse_args(argv))
    setting = args.sizes, args.bins, args.offset, args.gamma
    runs = [study.saved("-".join(map(str, [*setting, seed])), measure, study, *setting, seed) for seed in study.seeds()]
    print_table(f"{len(runs)} simulations, mean ARI {np.mean([run['ARI'] for run in runs]):.2f}", reliability(runs))


if __name__ == "__main__":
    main()

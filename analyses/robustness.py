"""What the default fit does with data that break the model.

Each fault is added to four true populations, and to independent units in which any cluster is false.
The same command resumes.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.partitions import pairs_together

from .helpers.study import Record, Study, print_table, study_parser

N_BINS = 500


def poisson(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(expected)


def drift(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As when a probe moves: all log rates follow one ramp, each unit with its own slope."""
    return rng.poisson(expected * np.exp(rng.normal(0, 0.5, (len(expected), 1)) * np.linspace(-1, 1, N_BINS)))


def common_gain(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As with arousal: one fluctuation, as strong as a population's own baseline, scales all rates."""
    return rng.poisson(expected * np.exp(0.5 * zscore(gaussian_filter1d(rng.normal(size=N_BINS), 5))))


def bursts(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same rates, but half the units fire in bursts of geometric length, four spikes on average."""
    events = rng.poisson(expected / 4)
    bursty = events + rng.negative_binomial(np.maximum(events, 1), 1 / 4) * (events > 0)
    return np.where(np.arange(len(expected))[:, None] % 2, bursty, rng.poisson(expected))


def refractory(expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """No spike within a fifth of a bin, 20 ms, of the last one."""
    counts = np.zeros(expected.shape, int)
    for row, candidates in zip(counts, rng.poisson(expected), strict=True):
        last = -np.inf
        for time in np.sort(np.repeat(np.arange(N_BINS), candidates) + rng.random(candidates.sum())):
            if time - last >= 0.2:
                row[int(time)] += 1
                last = time
    return counts


EVEN, INDEPENDENT = [7] * 4, [1] * 28
FAULTS = {
    "none": (poisson, EVEN),
    "shared-drift": (drift, EVEN),
    "common-gain": (common_gain, EVEN),
    "bursts": (bursts, EVEN),
    "refractoriness": (refractory, EVEN),
    "unequal-sizes": (poisson, [30, 8, 4, 3]),
    "lone-units": (poisson, [7] * 3 + [1] * 7),
}


def measure(study: Study, fault: str, sizes: list[int], seed: int) -> Record:
    truth = mx.simulate("as-printed", seed=seed, units_per_cluster=sizes, n_bins=N_BINS)
    counts = FAULTS[fault][0](truth.expected_counts.values, np.random.default_rng([seed, 2]))
    fit = study.fit(truth.counts.copy(data=counts), seed=seed)
    return {
        "ARI": float(adjusted_rand_score(truth.labels.values, fit.labels.values)),
        "populations_found": int((fit.clusters["n_units"] > 1).sum()),
        "unclustered_units": int((~fit.units["clustered"]).sum()),
        "pairs_together": pairs_together(fit.labels.values),
    }


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("robustness", __doc__, seeds=4)
    parser.add_argument("--faults", nargs="+", choices=list(FAULTS), default=list(FAULTS))
    study = Study(args := parser.parse_args(argv))

    def mean(name: str, fault: str, sizes: list[int]) -> pd.Series:
        return pd.DataFrame(
            study.saved(f"{name}-{seed}", measure, study, fault, sizes, seed) for seed in study.seeds()
        ).mean()

    rows = {}
    for fault in args.faults:
        sizes = FAULTS[fault][1]
        row = rows[fault] = mean(fault, fault, sizes).drop("pairs_together")
        if sizes == EVEN:
            row["independent_pairs_joined"] = mean(f"{fault}-independent", fault, INDEPENDENT)["pairs_together"]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fault")
    print_table(f"Mean of {args.seeds} seeds", table, "{:.1f}", ARI="{:.2f}", independent_pairs_joined="{:.1%}")


if __name__ == "__main__":
    main()

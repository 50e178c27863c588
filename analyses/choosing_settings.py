"""How bin size, duration and rate threshold affect accuracy, on spike trains with known populations.

The same command resumes.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx

from .helpers.study import Record, Study, print_table, study_parser

STEP, SECONDS, N_POPULATIONS = 0.01, 200.0, 4
BIN_SIZES = [0.05, 0.1, 0.25, 0.5, 1.0]
TIMESCALES = [0.1, 1.0]
DURATIONS = [10.0, 25.0, 50.0, 100.0, 200.0]
THRESHOLDS = [0.0, 0.5, 1.0, 2.0]
RATE_BANDS = [0.0, 0.5, 1.0, 2.0, 5.0, np.inf]
PARTS = ["bin-size", "duration", "rate"]


def record(seed: int, timescale: float, size: int, rates: tuple[float, float]) -> tuple[mx.Session, np.ndarray]:
    """Populations with a baseline and two factors, each white noise smoothed by a Gaussian of ``timescale`` seconds.

    Mean rates are log-uniform in ``rates``. Unit ids are row numbers in the labels.
    """
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(N_POPULATIONS), size))
    noise = rng.normal(size=(N_POPULATIONS, 3, round(SECONDS / STEP)))
    curves = zscore(gaussian_filter1d(noise, timescale / STEP, mode="wrap"), axis=2)
    trains = {}
    for unit, label in enumerate(labels):
        gain = np.exp(np.array([0.5, *rng.normal(0, 0.4, 2)]) @ curves[label])
        counts = rng.poisson(np.exp(rng.uniform(*np.log(rates))) * STEP * gain / gain.mean())
        trains[unit] = np.sort(np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum())) * STEP
    return mx.load(trains), labels


def accuracy(study: Study, timescale: float, bin_size: float, duration: float, seed: int) -> Record:
    session, labels = record(seed, timescale, size=7, rates=(3, 20))
    counts = mx.bin_spikes(session, {"all": (0, duration)}, bin_size=bin_size, min_rate=0, quiet=True)["all"]
    fit = study.fit(counts, seed=seed)
    return {"ARI": float(adjusted_rand_score(labels[fit.units.index], fit.labels.values))}


def placement(study: Study, min_rate: float, seed: int) -> Record:
    """A unit is placed rightly when its own population is the commonest among the rest of its cluster."""
    session, labels = record(seed, timescale=0.3, size=12, rates=(0.2, 20))
    counts = mx.bin_spikes(session, {"all": (0, 50)}, min_rate=min_rate, quiet=True)["all"]
    found, true = study.fit(counts, seed=seed).labels.values, labels[counts["unit"].values]
    rates, outcomes = counts.values.sum(axis=1) / 50, []
    for unit in range(len(found)):
        others = true[(found == found[unit]) & (np.arange(len(found)) != unit)]
        outcomes.append(
            "unclustered" if not len(others) else "right" if np.bincount(others).argmax() == true[unit] else "wrong"
        )
    fast = rates > THRESHOLDS[-1]
    return {"ARI": float(adjusted_rand_score(true[fast], found[fast])), "rate": rates.tolist(), "outcome": outcomes}


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("choosing_settings", __doc__, seeds=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    study = Study(args := parser.parse_args(argv))

    def mean_ari(*setting: float) -> float:
        name = "-".join(map(str, setting))
        return np.mean(
            [study.saved(f"{name}-{seed}", accuracy, study, *setting, seed)["ARI"] for seed in study.seeds()]
        )

    if "bin-size" in args.parts:
        table = {f"{size:g} s": [mean_ari(timescale, size, 50.0) for timescale in TIMESCALES] for size in BIN_SIZES}
        index = pd.Index([f"{timescale:g} s" for timescale in TIMESCALES], name="timescale")
        print_table("ARI by bin size, in 50 s", pd.DataFrame(table, index))
    if "duration" in args.parts:
        table = {f"{duration:g} s": [mean_ari(0.3, 0.1, duration)] for duration in DURATIONS}
        print_table("ARI by duration, in bins of 0.1 s", pd.DataFrame(table, pd.Index(["0.3 s"], name="timescale")))
    if "rate" in args.parts:
        runs = {
            rate: [study.saved(f"above-{rate}-{seed}", placement, study, rate, seed) for seed in study.seeds()]
            for rate in THRESHOLDS
        }
        table = {f"{rate:g} Hz": [np.mean([run["ARI"] for run in own])] for rate, own in runs.items()}
        print_table("By rate threshold", pd.DataFrame(table, [f"ARI among units above {THRESHOLDS[-1]:g} Hz"]))
        units = pd.concat(map(pd.DataFrame, runs[0.0]), ignore_index=True)
        names = [
            f"{low:g} to {high:g} Hz" if high < np.inf else f"above {low:g} Hz" for low, high in pairwise(RATE_BANDS)
        ]
        outcomes = pd.crosstab(pd.cut(units["rate"], RATE_BANDS, labels=names), units["outcome"])
        print_table(
            "Units by rate, with no threshold",
            outcomes.reindex(columns=["right", "unclustered", "wrong"], fill_value=0),
        )


if __name__ == "__main__":
    main()

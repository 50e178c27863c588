"""On real counts: pairs joined after shifting, held-out prediction, agreement between seeds and halves, and time.

The same command resumes.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.partitions import pairs_together
from nwb_mixdpfa.questions.trust.checks import bits_per_spike
from nwb_mixdpfa.questions.trust.controls import shift_units
from nwb_mixdpfa.sampler.runner import generator

from .helpers.recordings import allen_counts, steinmetz_counts
from .helpers.rivals import average_linkage
from .helpers.study import Record, Study, print_table, study_parser

METHODS = ["collapsed", "paper", "average-linkage"]
PARTS = ["fit", "shifted", "seeds", "halves", "held-out"]


def cluster(study: Study, method: str, counts: xr.DataArray, seed: int) -> Record:
    if method == "average-linkage":
        return {"labels": average_linkage(counts.values, width=2.0).tolist()}
    fit, times = study.timed_fit(counts, method, seed=seed)
    return {"labels": fit.labels.values.tolist(), "chain_ari": fit.diagnostics["chain_ari"], **times}


def hide_entries(counts: xr.DataArray, seed: int) -> xr.DataArray:
    """The counts with a random tenth of the entries made missing."""
    return counts.copy(data=np.where(generator(seed, 2).random(counts.shape) < 0.1, np.nan, counts.values))


def predict(study: Study, method: str, counts: xr.DataArray, labels: np.ndarray | None, seed: int) -> Record:
    training = hide_entries(counts, seed)
    fit = study.fit(training, method=method, labels=labels, seed=seed)
    return {"bits": bits_per_spike(counts, training, fit.expected_counts)}


def measure(study: Study, name: str, counts: xr.DataArray, method: str, parts: list[str], seed: int) -> Record:
    def clustered(what: str, data: xr.DataArray, seed: int) -> Record:
        return study.saved(f"{name}-{method}-{what}-{seed}", cluster, study, method, data, seed)

    areas = counts["region"].values if len(set(counts["region"].values)) > 1 else None
    figures = {}
    if "fit" in parts:
        whole = clustered("whole", counts, seed)
        sizes = np.bincount(whole["labels"])
        figures["populations"] = (sizes > 1).sum()
        figures["unclustered units"] = (sizes == 1).sum()
        figures["pairs together, %"] = 100 * pairs_together(whole["labels"])
        figures["ARI with areas"] = np.nan if areas is None else adjusted_rand_score(areas, whole["labels"])
        figures["ARI between chains"] = whole.get("chain_ari")
        figures["time, yardsticks"] = whole.get("yardsticks")
        figures["processor time, yardsticks"] = whole.get("cpu_yardsticks")
    if "shifted" in parts:
        shifted = clustered("shifted", shift_units(counts, seed), seed)
        figures["pairs together when shifted, %"] = 100 * pairs_together(shifted["labels"])
    if "seeds" in parts and method != "average-linkage":
        labels = [clustered("whole", counts, seed + step)["labels"] for step in (0, 1)]
        figures["ARI between seeds"] = adjusted_rand_score(*labels)
    if "halves" in parts:
        middle = counts.sizes["time"] // 2
        halves = {"first": counts[:, :middle], "second": counts[:, middle:]}
        figures["ARI between halves"] = adjusted_rand_score(
            *(clustered(*half, seed)["labels"] for half in halves.items())
        )
    if "held-out" in parts and method != "average-linkage":
        partitions = {"fitted": None, "one population": np.zeros(len(counts), int)}
        for what, fixed in (partitions if areas is None else {**partitions, "areas": areas}).items():
            key = f"{name}-{method}-held-out-{what.replace(' ', '-')}-{seed}"
            figures[f"held-out bits per spike, {what}"] = study.saved(key, predict, study, method, counts, fixed, seed)[
                "bits"
            ]
    return figures


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("real_data", __doc__, seeds=3)
    parser.add_argument("--allen", type=Path, help="the folder with Y.csv and Lab_neuron.csv")
    parser.add_argument("--kilosort", type=Path, help="a Kilosort folder, which gets the parts fit and shifted only")
    parser.add_argument("--steinmetz", type=Path, help="a recording's .npz, which gets all parts but seeds and halves")
    parser.add_argument("--sampling-rate", type=float, default=30000, help="of the Kilosort folder (default: 30000)")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["collapsed", "average-linkage"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args(argv)
    inputs = []
    if args.allen:
        inputs.append((args.allen, allen_counts(args.allen), args.parts))
    if args.kilosort:
        (counts,) = mx.bin_spikes(mx.load(args.kilosort, sampling_rate=args.sampling_rate)).values()
        inputs.append((args.kilosort, counts, [part for part in args.parts if part in ("fit", "shifted")]))
    if args.steinmetz:
        parts = [part for part in args.parts if part not in ("seeds", "halves")]
        inputs.append((args.steinmetz, steinmetz_counts(args.steinmetz), parts))
    if not inputs:
        parser.error("give --allen, --kilosort or --steinmetz")

    study = Study(args)
    for folder, counts, parts in inputs:
        name, columns = folder.resolve().name, {}
        for method in args.methods:
            runs = [measure(study, name, counts, method, parts, seed) for seed in study.seeds()]
            columns[method] = pd.DataFrame(runs, dtype=float).mean()
        title = f"{name}: {counts.shape[0]} units × {counts.shape[1]} bins, mean of {args.seeds} seeds"
        print_table(title, pd.concat(columns, axis=1), "{:.4g}")


if __name__ == "__main__":
    main()

"""How often `compare_epochs` declares a change, when there is none and when a third of the units move.

    python -m analyses.change_detection

Each run is saved as it ends, and the same command resumes.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx

SIZES = [8, 8, 8]


def simulate_epochs(seed: int, moving: bool, case: str = "as-printed", n_bins: int = 500) -> dict[str, xr.DataArray]:
    """Two epochs of 24 units. Only the populations carry over: trajectories, loadings and rates are drawn anew."""
    rng = np.random.default_rng([seed, moving])
    before = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    after = before.copy()
    if moving:
        movers = rng.choice(len(before), len(before) // 3, replace=False)
        after[movers] = (before[movers] + rng.integers(1, len(SIZES), len(movers))) % len(SIZES)
    epochs = {}
    for name, labels in (("before", before), ("after", after)):
        sizes = [int(size) for size in np.bincount(labels) if size]
        truth = mx.simulate(case, seed=int(rng.integers(2**31)), units_per_cluster=sizes, n_bins=n_bins)
        rows = np.empty(len(labels), int)
        rows[np.argsort(labels, kind="stable")] = np.argsort(truth.labels.values, kind="stable")
        epochs[name] = truth.counts.isel(unit=rows).assign_coords(unit=np.arange(len(labels)))
    return epochs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20, help="simulations of each kind (default: 20)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--case", default="as-printed", help="a case of mx.simulate (default: as-printed)")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--output", type=Path, default=Path("results/change_detection"))
    args = parser.parse_args()

    args.output.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed in range(args.first_seed, args.first_seed + args.runs):
        for moving, truth in enumerate(["same", "moved"]):
            path = args.output / f"{args.case}-{truth}-{seed}.json"
            if not path.exists():
                options = {"progress": False, "cores": args.cores}
                epochs = simulate_epochs(seed, bool(moving), args.case)
                fits = {name: mx.fit(counts, seed=seed, **options) for name, counts in epochs.items()}
                partial = path.with_suffix(".partial")
                mx.compare_epochs(fits, **options).pairs.iloc[0].to_json(partial)
                partial.replace(path)
            rows.append({"truth": truth, **json.loads(path.read_text())})
            print(f"seed {seed}, {truth}: {rows[-1]['finding']}", flush=True)

    runs = pd.DataFrame(rows).groupby("truth", sort=False)
    summary = runs[["ari", "across", "ceiling"]].mean().assign(runs=runs.size(), declared=runs["changed"].sum())
    print(summary.round(2).to_string())


if __name__ == "__main__":
    main()

"""How many of the pairs in a core are joined again in counts that had no part in finding it.

python -m analyses.cores FOLDER [RECORDING...]

The first half of each real recording is fitted and given to `replicate`. The second half is then fitted on its own.
FOLDER holds the recordings that docs/architecture.md lists.
"""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.fitting.partitions import pairs_together

from .helpers.scenes import RECORDINGS, recording
from .helpers.study import Record, Study, print_table, study_parser


def measure(study: Study, name: str, seed: int) -> Record:
    args = study.args
    counts = recording(args.data, name, np.random.default_rng(seed), args.units, args.bins)
    middle = counts.sizes["time"] // 2
    if timeline_of(counts).in_trials:
        trial = timeline_of(counts).segment
        middle = int(np.searchsorted(trial, trial[middle]))
    first, second = (study.fit(half, seed=seed) for half in (counts[:, :middle], counts[:, middle:]))
    table, later = mx.replicate(first, seed=seed, progress=False, cores=args.cores), second.units["cluster"]

    def again(groups: list) -> list[bool]:
        return [later[one] == later[other] for group in groups for one, other in combinations(group, 2)]

    cores, whole = again(list(table["core"])), again(list(first.units.groupby("cluster").groups.values()))
    return {
        "units": len(counts),
        "bins": counts.sizes["time"],
        "populations": len(table),
        "that_repeat": int(table["repeats"].sum()),
        "pairs_in_cores": len(cores),
        "joined_again": float(np.mean(cores)) if cores else np.nan,
        "of_all_joined_pairs": float(np.mean(whole)) if whole else np.nan,
        "of_any_pairs": pairs_together(later),
    }


def main() -> None:
    parser = study_parser("cores", __doc__, seeds=1)
    parser.add_argument("data", type=Path, metavar="FOLDER")
    parser.add_argument("recordings", nargs="*", metavar="RECORDING", help=f"of {', '.join(RECORDINGS)} (default: all)")
    parser.add_argument("--units", type=int, default=60, help="the most units, drawn at random (default: 60)")
    parser.add_argument("--bins", type=int, default=2400, help="the most bins, from the start (default: 2400)")
    study = Study(args := parser.parse_args())
    if unknown := set(args.recordings) - set(RECORDINGS):
        parser.error(f"There is no recording {min(unknown)}. Choose among: {', '.join(RECORDINGS)}")
    rows = {
        f"{name}, seed {seed}": study.saved(f"{name}-{args.units}-{args.bins}-{seed}", measure, study, name, seed)
        for name in args.recordings or RECORDINGS
        for seed in study.seeds()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("recording")
    print_table("Pairs joined again in the second half", table, "{:.0%}")
    kept = (table["joined_again"] * table["pairs_in_cores"]).sum()
    print(f"\nOf all {table['pairs_in_cores'].sum()} pairs in cores, {kept:.0f} are joined again.")


if __name__ == "__main__":
    main()

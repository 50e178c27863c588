"""Both resolutions beside simpler methods, between the halves of real recordings and on planted groups.

K-means, spectral clustering and Rastermap are told to make six groups. The part "speed" times the fine resolution and
Rastermap, each in a process of its own. The same command resumes.
"""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit
from scipy.stats import zscore
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of

from .helpers import rivals
from .helpers.known import pair_shares, plate
from .helpers.panel import PANEL, active, cori_counts, m1_counts
from .helpers.study import Record, Study, print_table, study_parser, timed

RIVALS = {
    "k-means": rivals.k_means,
    "spectral": rivals.spectral,
    "ica": rivals.ica,
    "rastermap": partial(rivals.rastermap, nodes=25),
}
METHODS = ["fine", "coarse", *RIVALS]
PARTS = ["halves", "known", "speed"]
_SURE = 0.8


def groups(study: Study, method: str, counts: xr.DataArray, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Labels, and the similarities of a method that has them."""
    if method in RIVALS:
        return RIVALS[method](counts.values, 6, seed, traces=rivals.band_passed), None
    fit = study.fit(counts, resolution=method, seed=seed)
    return fit.labels.values, fit.similarity.values


def between_halves(study: Study, method: str, name: str, seed: int) -> Record:
    counts = PANEL[name](study.args.data, np.random.default_rng(seed))
    (one, first), (two, second) = (groups(study, method, counts[:, own], seed) for own in timeline_of(counts).halves())
    sizes = [np.unique(labels, return_counts=True)[1] for labels in (one, two)]
    record = {
        "ARI": float(adjusted_rand_score(one, two)),
        "grouped": float(np.mean([own[own >= 3].sum() for own in sizes]) / len(counts)),
        "largest": float(np.mean([own.max() for own in sizes]) / len(counts)),
    }
    if first is not None and second is not None:
        sure = np.triu([first >= _SURE, second >= _SURE], 1)
        again = np.array([two[:, None] == two, one[:, None] == one])
        record["sure_pairs_joined_again"] = float(again[sure].sum() / max(sure.sum(), 1))
    return record


def on_known_groups(study: Study, method: str, seed: int) -> Record:
    """Six assemblies planted in M1 by dropping spikes, and M1 with each unit moved in time by a lag of its own."""
    rng = np.random.default_rng(seed)
    counts = active(m1_counts(study.args.data)[:, :2400], 100, rng)
    truth = rng.permutation(len(counts)) // 10
    paths = zscore(gaussian_filter1d(rng.standard_normal((10, counts.shape[1])), 1.5), axis=1)
    survival = np.where(truth[:, None] < 6, expit(rng.uniform(0.9, 2.1, (len(counts), 1)) * paths[truth]), 1.0)
    found = groups(study, method, counts.copy(data=rng.binomial(counts.values.astype(int), survival)), seed)[0]
    shifted = counts.copy(data=[np.roll(row, rng.integers(len(row))) for row in counts.values])
    return {
        "planted_ARI": float(adjusted_rand_score(truth[truth < 6], found[truth < 6])),
        "pairs_joined_when_shifted": pair_shares(groups(study, method, shifted, seed)[0], truth)["joined"],
    }


def large(case: str, data: Path, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Counts, and their groups where those are known."""
    if case == "cori":
        counts = cori_counts(data, 0, 2700).values
        return counts[counts.mean(axis=1) > 0.1], None
    if case == "plate":
        counts, wells, _ = plate(data, seed)
        return counts.values, wells
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(40), 50)
    paths = zscore(gaussian_filter1d(rng.standard_normal((40, 18_000)), 3), axis=1)
    rows = [rng.poisson(np.exp(rng.normal(-0.7, 0.6) + rng.uniform(0.2, 0.6) * paths[own])) for own in truth]
    return np.array(rows, np.int16), truth


def speed(method: str, case: str, data: Path, seed: int, cores: int | None) -> Record:
    """Timed after a small run of the same method, so that neither compiles."""
    from rastermap import Rastermap

    def run(counts: np.ndarray) -> np.ndarray | None:
        if method == "fine":
            return mx.fit(counts, resolution="fine", seed=seed, progress=False, cores=cores).labels.values
        Rastermap(n_clusters=min(100, len(counts) // 2), verbose=False).fit(zscore(counts.astype("f4"), axis=1))
        return None

    counts, truth = large(case, data, seed)
    run(np.random.default_rng(0).poisson(1.0, (210, 300)))
    labels, record = timed(lambda: run(counts))
    record = {"seconds": record["seconds"], "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    if labels is not None and truth is not None:
        record |= {"ARI": float(adjusted_rand_score(truth, labels)), "crossing": pair_shares(labels, truth)["crossing"]}
    return record


def _apart(*arguments: object) -> Record:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(speed, *arguments).result()


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("assemblies", __doc__, seeds=3)
    parser.add_argument("data", type=Path, help="the folder of real recordings")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    study = Study(args := parser.parse_args(argv))
    runs = [(method, seed) for seed in study.seeds() for method in args.methods]
    if "halves" in args.parts:
        table = pd.DataFrame(
            {"method": way, "recording": name}
            | study.saved(f"halves-{way}-{name}-{seed}", between_halves, study, way, name, seed)
            for way, seed in runs
            for name in PANEL
        )
        print_table("ARI between halves", table.pivot_table("ARI", "recording", "method", sort=False))
        print_table("Means over the recordings", table.groupby("method", sort=False).mean(numeric_only=True))
    if "known" in args.parts:
        table = pd.DataFrame(
            {"method": way} | study.saved(f"known-{way}-{seed}", on_known_groups, study, way, seed)
            for way, seed in runs
        )
        print_table("In M1", table.groupby("method", sort=False).mean(), pairs_joined_when_shifted="{:.1%}")
    if "speed" in args.parts:
        rows = {
            f"{case}, {way}": study.saved(f"speed-{way}-{case}", _apart, way, case, args.data, runs[0][1], args.cores)
            for case in ("cori", "plate", "simulated")
            for way in ("fine", "rastermap")
        }
        print_table("Large inputs", pd.DataFrame(rows).T, crossing="{:.1%}")


if __name__ == "__main__":
    main()

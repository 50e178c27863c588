"""The paper's Neuropixels study (section 5): its Figure 3 and the supplement to it.

    python -m analyses.neuropixels 719161530 --cache-dir allen_cache    the paper's recording, by id or by path
    python -m analyses.neuropixels OTHER.nwb                            the same design on another Allen file
    python -m analyses.neuropixels FOLDER                               one epoch, from Y.csv and Lab_neuron.csv

Fits are saved as they run, and the same command resumes.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx

from .helpers.recordings import allen_counts

PAPER_RECORDING = "719161530"
PAPER_EPOCHS = {
    "D1": (3182.462857, 3781.963503),
    "S1": (3781.963503, 4083.215117),
    "N": (4083.215117, 4683.716567),
    "D2": (4713.741627, 5397.312443),
    "S2": (6389.157337, 6689.408117),
}
PAPER_UNITS = {"CA1": 24, "LGd": 36, "LP": 12, "VISp": 11}
SECONDS = 50.0


def paper_counts(session: mx.Session) -> dict[str, xr.DataArray]:
    """The authors' selection: 50 s from the midpoint of each epoch, and well isolated units of four areas."""
    windows = {name: (np.mean(ends), np.mean(ends) + SECONDS) for name, ends in PAPER_EPOCHS.items()}
    counts = mx.bin_spikes(session, windows, regions=list(PAPER_UNITS), where=["snr > 3", "n_spikes > 1000"])
    found = counts["D1"]["region"].to_series().value_counts().to_dict()
    print("Units:", found, "as in the paper" if found == PAPER_UNITS else f"where the paper has {PAPER_UNITS}")
    return counts


def similar_counts(session: mx.Session) -> dict[str, xr.DataArray]:
    """The first 50 s of two drifting gratings, of natural movie three and of the two longest spontaneous epochs."""
    spontaneous = session.epochs[session.epochs.index.str.startswith("spontaneous")]
    first, second = spontaneous.nlargest(2, "duration").sort_values("start_time").index
    names = {"D1": "drifting_gratings_1", "S1": first, "N": "natural_movie_three_1", "D2": "drifting_gratings_2"}
    return mx.bin_spikes(session, {**names, "S2": second}, duration=SECONDS)


def fit_all(counts: dict[str, xr.DataArray], folder: Path, **options: object) -> Path:
    """Fit and compare the epochs into one file of results, unless it already holds just these."""
    path = folder / "results.nwb"
    if path.exists():
        stored = mx.read_results(path)
        asked = {key: value for key, value in options.items() if value is not None and key != "cores"}
        if list(stored) != list(counts) or not all(
            np.array_equal(fit.counts, counts[name], equal_nan=True) and asked.items() <= fit.settings.items()
            for name, fit in stored.items()
        ):
            raise SystemExit(f"{path} is from other data or settings. Choose another --output.")
        return path
    fits = {}
    for name, epoch in counts.items():
        fits[name] = mx.fit(epoch, priors={"nu": 0.33}, checkpoint=folder / "checkpoint", **options)
        if fits[name].diagnostics["interrupted"]:
            raise SystemExit("Interrupted. The same command resumes.")
    comparison = mx.compare_epochs(fits, cores=options["cores"]) if len(fits) > 1 else None
    return mx.write_results(fits, output=path, comparison=comparison)


def one_chain(fit: mx.Fit, chain: int) -> mx.Fit:
    """The fit with one chain's similarity matrix, which is what the paper draws."""
    draws = fit.draws["labels"].values[chain]
    return replace(fit, similarity=fit.similarity.copy(data=np.mean(draws[:, :, None] == draws[:, None, :], axis=0)))


def draw_figures(fits: dict[str, mx.Fit], comparison: mx.Comparison | None, folder: Path) -> None:
    name, first = next(iter(fits.items()))
    by_area = first.units.sort_values(["region", "cluster"]).index
    by_map = first.units.assign(map=first.map_labels.values).sort_values(["map", "region"]).index

    def grid(n_panels: int) -> tuple[Figure, list]:
        n_columns = min(n_panels, 4 if comparison else 3)
        n_rows = -(-n_panels // n_columns)
        figure = Figure(figsize=(4.8 * n_columns, 4.4 * n_rows), layout="constrained")
        return figure, [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(n_panels)]

    figure, panels = grid(4 + len(fits) + bool(comparison))
    mx.plot.histogram(first, ax=panels[0]).set_title(f"A  {name}", loc="left")
    panels[0].legend(frameon=False)
    mx.plot.similarity(first, ax=panels[1]).set_title(f"B  {name}, by maxPEAR", loc="left")
    mx.plot.counts(first, ax=panels[2]).set_title("C  observed counts", loc="left")
    mx.plot.rates(first, ax=panels[3]).set_title("C  fitted rates", loc="left")
    for (epoch, fit), ax in zip(fits.items(), panels[4:], strict=False):
        mx.plot.similarity(one_chain(fit, 0), order=by_area, ax=ax).set_title(f"D  {epoch}, first chain", loc="left")
    if comparison:
        mx.plot.ari(comparison, "chain_ari", ax=panels[-1]).set_title("D  between epochs", loc="left")
    figure.savefig(folder / "figure3.png", dpi=100, bbox_inches="tight")

    figure, panels = grid(len(fits) + 1 + bool(comparison))
    for (epoch, fit), ax in zip(fits.items(), panels, strict=False):
        mx.plot.similarity(one_chain(fit, 1), order=by_area, ax=ax).set_title(f"A  {epoch}, second chain", loc="left")
    mx.plot.similarity(one_chain(first, 0), order=by_map, ax=panels[len(fits)]).set_title(
        f"B  {name}, by MAP", loc="left"
    )
    if comparison:
        mx.plot.ari(comparison, "chain_map_ari", ax=panels[-1]).set_title("C  between epochs", loc="left")
    figure.savefig(folder / "supplement.png", dpi=100, bbox_inches="tight")


def follow_pooled(counts: dict, folder: Path, **options: int | None) -> None:
    """Beyond the paper: one fit of all the epochs, and each population's profile through them."""
    whole = mx.fit(counts, priors={"nu": 0.33}, checkpoint=folder / "checkpoint", **options)
    profile, figure = mx.epoch_profile(whole), Figure(figsize=(13, 3.6), layout="constrained")
    for ax, measure in zip(figure.subplots(1, 3), ("rate", "coherence", "dimension"), strict=True):
        mx.plot.epoch_profile(profile, measure, ax=ax)
    figure.savefig(folder / "profile.png", dpi=100)
    print(whole, profile.attrs["finding"], sep="\n")


def summarise(fit: mx.Fit, running: pd.DataFrame | None, planted: pd.Series | None) -> dict[str, object]:
    anatomy = mx.compare_anatomy(fit)
    row = {
        "units": len(fit.units),
        "populations": anatomy.sizes["cluster"],
        "unclustered": int((~fit.units["clustered"]).sum()),
        "mean_k": fit.draws["n_clusters"].mean().item(),
        "chain_ari": fit.diagnostics["chain_ari"],
        "same_area": anatomy["same_group"].item(),
        "chance": anatomy["chance"].item(),
    }
    if running is not None:
        row["clusters_tied_to_running"] = tied = running["cluster"][running["tied"]].tolist()
    if planted is not None:
        truth = planted.loc[fit.units.index]
        row["ari_with_planted"] = adjusted_rand_score(truth, fit.labels)
        if running is not None:
            row["planted_tied"] = [int(truth[fit.units["cluster"] == cluster].mode()[0]) for cluster in tied]
    return row


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", help="an Allen recording's id or NWB file, or a folder with Y.csv")
    parser.add_argument("--cache-dir", default="allen_cache", help="where a recording given by id is kept")
    parser.add_argument("--planted", type=Path, help="for a simulated recording, a CSV of unit ids and true groups")
    parser.add_argument("--method", choices=("collapsed", "paper"), default="collapsed")
    for option in ("--draws", "--warmup", "--cores"):
        parser.add_argument(option, type=int)
    parser.add_argument("--output", type=Path, help="default: results/neuropixels/SOURCE-METHOD")
    args = parser.parse_args(argv)

    source, session = Path(args.source), None
    if source.is_dir():
        counts = {"movie": allen_counts(source)}
    else:
        session = (
            mx.load_allen(int(args.source), cache_dir=args.cache_dir) if args.source.isdigit() else mx.load(source)
        )
        counts = paper_counts(session) if session.identifier == PAPER_RECORDING else similar_counts(session)
    folder = args.output or Path("results/neuropixels") / f"{source.resolve().stem}-{args.method}"
    folder.mkdir(parents=True, exist_ok=True)

    path = fit_all(counts, folder, method=args.method, draws=args.draws, warmup=args.warmup, cores=args.cores)
    fits, comparison = mx.read_results(path), mx.read_comparison(path)
    running = None if session is None else mx.compare_behaviour(fits, session.time_series("running_speed"))
    planted = args.planted and pd.read_csv(args.planted, index_col=0).iloc[:, 0]
    rows = {
        name: summarise(fit, None if running is None else running[running["epoch"] == name], planted)
        for name, fit in fits.items()
    }
    summary = pd.DataFrame.from_dict(rows, orient="index").rename_axis("epoch")
    print(summary.round(2).to_string(), *([comparison] if comparison else []), sep="\n")
    if comparison and len(comparison.fates):
        fates, n_moves = comparison.fates["fate"].value_counts(), comparison.moves["confirmed"].sum()
        print(f"Fates: {fates.to_dict()}. Confirmed moves: {n_moves} of {len(comparison.moves)}.")
        mx.export_csv(comparison.fates, folder / "fates.csv", overwrite=True)
    if comparison and args.method == "collapsed":
        follow_pooled(counts, folder, draws=args.draws, warmup=args.warmup, cores=args.cores)
    mx.export_csv(summary, folder / "summary.csv", overwrite=True)
    draw_figures(fits, comparison, folder)
    mx.write_report(fits, folder / "report.html", comparison=comparison, behaviour=running, overwrite=True)
    print(f"Figures, tables and the report are in {folder}")


if __name__ == "__main__":
    try:
        main()
    except mx.InputError as error:
        raise SystemExit(f"error: {error}") from None

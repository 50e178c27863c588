"""The commands that question stored fits: ``compare``, ``anatomy``, ``behaviour``, ``trust`` and ``export``."""

import argparse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .options import Commands, add_output_options
from .printing import show, tell

if TYPE_CHECKING:
    from ..core.result import Fit

_KEEPING = "The answer is printed. With -o or --in-place it is also stored in the NWB file."


def register(commands: Commands) -> None:
    def add(name: str, run: Any, summary: str, detail: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=f"{detail} {_KEEPING}")
        parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
        parser.add_argument("--epoch", action="append", metavar="NAME", help="only this epoch; may be repeated")
        add_output_options(parser, required=False).add_argument("--csv", metavar="TABLE.csv", help="save the table")
        parser.set_defaults(run=run)
        return parser

    parser = add(
        "compare",
        compare,
        "do the populations change between epochs?",
        "Compare the populations of every pair of epochs. Halves are refitted, which takes about as long as the fits.",
    )
    parser.add_argument("--no-ceiling", action="store_true", help="skip the refits, and so declare no change")

    parser = add("anatomy", anatomy, "are the populations just anatomy?", "Cross clusters with areas, beside chance.")
    add_by_option(parser)

    parser = add(
        "behaviour",
        behaviour,
        "do the populations follow a time series?",
        "Test each cluster's trajectories against a time series, such as running speed.",
    )
    parser.add_argument("series", metavar="SERIES", help="the time series' name, as `inspect` lists it")
    add_recording_option(parser)

    add(
        "trust",
        trust,
        "can the populations be trusted?",
        "Check convergence, prediction of held-out counts and a shifted control, at two to three times a fit's cost.",
    )

    parser = commands.add_parser(
        "export",
        help="save a table as CSV, or show the populations in Phy",
        description="Save a stored table as CSV, or add each epoch's populations to a Phy folder as new columns.",
    )
    parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
    parser.add_argument("-o", "--output", metavar="TABLE.csv", help="the file to write")
    parser.add_argument("--phy", metavar="FOLDER", help="add columns for Phy here; its own files are not touched")
    parser.add_argument(
        "--table",
        choices=("units", "trajectories", "pairs", "matches", "moves"),
        default="units",
        help="the last three come from a stored comparison (default: units)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.set_defaults(run=export)


def add_by_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", default="region", metavar="COLUMN", help="unit column to set clusters against (default: region)"
    )


def add_recording_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--recording", metavar="SOURCE", help="where the time series is, if not in RESULTS.nwb")


def compare(args: argparse.Namespace) -> None:
    from ..questions.comparing import compare_epochs

    comparison = compare_epochs(_begin(args, comparison=True), ceiling=not args.no_ceiling)
    show("ARI between epochs, and between chains on the diagonal")
    show(comparison.ari.to_pandas().rename_axis(index=None, columns=None).round(2).to_string())
    show(f"\n{comparison}")
    _finish(args, comparison, comparison=comparison)


def anatomy(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.anatomy import anatomy_table, compare_anatomy

    results = {name: compare_anatomy(fit, args.by) for name, fit in _begin(args, f"anatomy:{args.by}").items()}
    for name, result in results.items():
        show(f"{name}: {result.attrs['finding']}")
        show(f"{anatomy_table(result).to_string()}\n" if result.sizes["group"] else "")
    figures = {name: result.drop_vars("n_unclustered").to_dataframe() for name, result in results.items()}
    _finish(args, pd.concat(figures, names=["epoch"]), f"anatomy:{args.by}", results)


def behaviour(args: argparse.Namespace) -> None:
    from ..questions.behaviour import behaviour_finding

    fits = _begin(args, f"behaviour:{args.series}")
    table = against_series(args, fits, args.series)
    results = {name: table[table["epoch"] == name].reset_index(drop=True) for name in fits}
    for name, rows in results.items():
        show(f"{name}: {behaviour_finding(rows)}")
        show(f"{rows.drop(columns=['epoch', 'n_bins']).round(4).to_string(index=False)}\n" if len(rows) else "")
    _finish(args, table, f"behaviour:{args.series}", results)


def against_series(args: argparse.Namespace, fits: Mapping[str, "Fit"], name: str) -> Any:
    """The table of ``compare_behaviour`` for a time series in the results' file or in ``--recording``."""
    from ..questions.behaviour import compare_behaviour
    from ..recordings.sources import load

    try:
        series = load(args.recording or args.results).time_series(name)
    except InputError as error:
        if args.recording:
            raise
        raise InputError(f"{error} If the series is in another file, name that with --recording.") from None
    return compare_behaviour(fits, series.rename(name))


def trust(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.trust import assess

    results = {}
    for name, fit in _begin(args, "trust").items():
        results[name] = table = assess(fit)
        show(f"{name}: {table.loc['overall', 'finding']}")
        for check in table.drop(index="overall").itertuples():
            show(f"  {'passed' if check.passed else 'in doubt'}: {check.finding}")
    _finish(args, pd.concat(results, names=["epoch"]), "trust", results)


def export(args: argparse.Namespace) -> None:
    from ..results.export import check_csv, export_csv, trajectory_table
    from ..results.phy import write_phy_columns
    from ..results.store import read_comparison, read_results

    if not (args.output or args.phy):
        raise InputError("Say where to export: -o TABLE.csv, or --phy FOLDER.")
    if args.output:
        check_csv(args.output, overwrite=args.overwrite)
    elif args.table != "units":
        raise InputError(f"Phy shows only the units' labels. For --table {args.table}, give -o TABLE.csv.")
    if args.phy:
        for path in write_phy_columns(read_results(args.results), args.phy, overwrite=args.overwrite):
            tell(f"Wrote {path}")
        tell("Open the folder in Phy again to see the columns. -1 is unclustered, and a blank was not fitted.")
    if not args.output:
        return
    table: Any
    if args.table in ("units", "trajectories"):
        fits = read_results(args.results)
        table = fits if args.table == "units" else trajectory_table(fits)
    elif comparison := read_comparison(args.results):
        table = getattr(comparison, args.table)
    else:
        raise InputError(f"{args.results} holds no comparison. Add one with `nwb-mixdpfa compare --in-place`.")
    tell(f"Wrote {export_csv(table, args.output, overwrite=args.overwrite)}")


def _begin(args: argparse.Namespace, kind: str | None = None, *, comparison: bool = False) -> dict[str, "Fit"]:
    """The chosen fits, once it is certain that the answer can be kept where it was asked for."""
    from ..core.selection import suggest
    from ..results.destination import check_room, choose_destination
    from ..results.export import check_csv
    from ..results.store import read_analyses, read_results

    fits = read_results(args.results)
    for name in args.epoch or ():
        if name not in fits:
            raise InputError(f"{args.results} has no results for {name!r}. {suggest(name, list(fits))}")
    fits = {name: fits[name] for name in args.epoch or fits}
    if args.csv:
        check_csv(args.csv, overwrite=args.overwrite)
    if args.output or args.in_place:
        place = {"output": args.output, "in_place": args.in_place, "overwrite": args.overwrite}
        check_room(choose_destination(args.results, results_only=False, **place), (), comparison=comparison)
        stored = read_analyses(args.results)
        if not args.overwrite and any(kind in stored[name] for name in fits):
            raise InputError(f"{args.results} already holds this analysis. To replace it, add --overwrite.")
    return fits


def _finish(
    args: argparse.Namespace, table: Any, kind: str = "", results: Mapping[str, Any] | None = None, **stored: Any
) -> None:
    from ..results.export import export_csv
    from ..results.store import write_results

    if args.csv:
        tell(f"Wrote {export_csv(table, args.csv, overwrite=args.overwrite)}")
    if args.output or args.in_place:
        analyses = {name: {kind: result} for name, result in (results or {}).items()}
        place = {"output": args.output, "in_place": args.in_place, "overwrite": args.overwrite}
        tell(f"Wrote {write_results({}, args.results, analyses=analyses, **stored, **place)}")

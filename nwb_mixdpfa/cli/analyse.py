"""The commands that question stored fits: ``compare``, ``anatomy``, ``behaviour``, ``trust`` and ``export``."""

import argparse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .asking import add_question, add_recording_option, begin, finish, read_series
from .options import Commands
from .printing import show, tell

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit

_COMPARED = ("pairs", "matches", "moves")


def register(commands: Commands) -> None:
    parser = add_question(
        commands,
        "compare",
        compare,
        "do the populations change between epochs?",
        "Compare the populations of every pair of epochs. Halves are refitted, which takes about as long as the fits.",
    )
    parser.add_argument("--no-ceiling", action="store_true", help="skip the refits, and so declare no change")
    parser.add_argument("--cores", type=int, metavar="N", help="most cores to use (default: all)")

    parser = add_question(
        commands,
        "anatomy",
        anatomy,
        "are the populations just anatomy?",
        "Set the populations against areas, or against a measurement such as depth, beside chance.",
    )
    add_by_option(parser)
    parser.add_argument(
        "--kind", choices=("auto", "category", "number"), default="auto", help="what the column holds (default: auto)"
    )
    parser.add_argument("--within", metavar="COLUMN", help="permute units only inside its groups, such as probes")

    parser = add_question(
        commands,
        "behaviour",
        behaviour,
        "do the populations follow a time series?",
        "Test each population's trajectories against a time series, such as running speed.",
    )
    parser.add_argument("series", metavar="SERIES", help="the time series' name, as `inspect` lists it")
    add_recording_option(parser)
    parser.add_argument("--events", action="store_true", help="take the series' times as events, whatever its values")
    parser.add_argument(
        "--max-lag", type=float, metavar="S", help="seconds to search on either side (default: 0, or 0.5 for events)"
    )

    parser = add_question(
        commands,
        "trust",
        trust,
        "which populations repeat, and can they be trusted?",
        "Find the populations that repeat in both halves of their epoch. Then check convergence, the prediction of "
        "hidden units, and controls with less shared. This costs about six times what the fits did.",
    )
    parser.add_argument("--cores", type=int, metavar="N", help="most cores to use (default: all)")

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
        default="units",
        metavar="NAME",
        help="units (the default) or trajectories; pairs, matches or moves of a stored comparison; or a stored answer, "
        "such as replication, trust or behaviour:running_speed",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.set_defaults(run=export)


def add_by_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", default="region", metavar="COLUMN", help="unit column to set populations against (default: region)"
    )


def compare(args: argparse.Namespace) -> None:
    from ..questions.epochs.comparing import compare_epochs

    comparison = compare_epochs(begin(args, comparison=True), ceiling=not args.no_ceiling, cores=args.cores)
    show("ARI between epochs, and between chains on the diagonal")
    show(comparison.ari.to_pandas().rename_axis(index=None, columns=None).round(2).to_string())
    show(f"\n{comparison}")
    finish(args, {}, comparison, comparison=comparison)


def anatomy(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.anatomy import anatomy_table, compare_anatomy

    kind = f"anatomy:{args.by}" + (f" within {args.within}" if args.within else "")
    fits = begin(args, kind)
    results = {name: compare_anatomy(fit, args.by, kind=args.kind, within=args.within) for name, fit in fits.items()}
    for name, result in results.items():
        show(f"{name}: {result.attrs['finding']}")
        show(f"{anatomy_table(result).to_string()}\n" if result.sizes["group"] else "")
    figures = {name: result.drop_vars("n_unclustered").to_dataframe() for name, result in results.items()}
    finish(args, {kind: results}, pd.concat(figures, names=["epoch"]))


def behaviour(args: argparse.Namespace) -> None:
    from ..questions.activity.behaviour import behaviour_finding, compare_behaviour

    fits = begin(args, f"behaviour:{args.series}")
    series = read_series(args, args.series)
    series = {args.series: sorted(series["time"].values)} if args.events else series
    table = compare_behaviour(fits, series, max_lag=args.max_lag)
    results = {name: table[table["epoch"] == name].reset_index(drop=True) for name in fits}
    for name, rows in results.items():
        show(f"{name}: {behaviour_finding(rows)}")
        show(f"{rows.drop(columns=['epoch', 'n_bins']).round(4).to_string(index=False)}\n" if len(rows) else "")
    finish(args, {f"behaviour:{args.series}": results})


def trust(args: argparse.Namespace) -> None:
    from ..questions.trust.checks import assess
    from ..questions.trust.replication import replication_finding
    from ..results.store import read_analyses

    fits, stored = begin(args, "trust"), read_analyses(args.results)
    checks = {}
    replication: dict[str, pd.DataFrame] = {}
    for name, fit in fits.items():
        if "replication" in stored[name] and not args.overwrite:
            show(f"{name}: {replication_finding(stored[name]['replication'])}")
        elif tables := replicate_each({name: fit}, args.cores):
            replication |= tables
            show(f"{name}: {replication_finding(tables[name])}")
        checks[name] = table = assess(fit, cores=args.cores)
        show(f"{name}: {table.loc['overall', 'finding']}")
        for check in table.drop(index="overall").itertuples():
            show(f"  {'' if check.skipped else 'passed: ' if check.passed else 'in doubt: '}{check.finding}")
    finish(args, {"trust": checks, "replication": replication})


def replicate_each(fits: Mapping[str, "Fit"], cores: int | None = None) -> dict[str, "pd.DataFrame"]:
    """The table of ``replicate`` for each epoch that can be halved. Of the others, says why not."""
    from ..questions.trust.replication import halves_of, replicate

    tables = {}
    for name, fit in fits.items():
        try:
            halves_of(fit)
        except InputError as error:
            tell(f"warning: Skipped the test of which populations of {name} repeat. {error}")
        else:
            tables[name] = replicate(fit, cores=cores)
    return tables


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
    elif args.table not in _COMPARED:
        table = _stored_answer(args.results, args.table)
    elif comparison := read_comparison(args.results):
        table = getattr(comparison, args.table)
    else:
        raise InputError(f"{args.results} holds no comparison. Add one with `nwb-mixdpfa compare --in-place`.")
    tell(f"Wrote {export_csv(table, args.output, overwrite=args.overwrite)}")


def _stored_answer(path: str, kind: str) -> "pd.DataFrame":
    from ..results.export import answer_table
    from ..results.store import read_analyses

    stored = read_analyses(path)
    if results := {name: analyses[kind] for name, analyses in stored.items() if kind in analyses}:
        return answer_table(results)
    kinds = ["units", "trajectories", *_COMPARED, *dict.fromkeys(str(key) for keys in stored.values() for key in keys)]
    raise InputError(
        f"{path} holds no table {kind!r}. Choose one of: {', '.join(kinds)}. A command stores its answer when it is "
        "given --in-place."
    )

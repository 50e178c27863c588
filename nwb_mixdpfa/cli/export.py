"""``nwb-mixdpfa export``: a stored table as CSV, or the populations as columns in Phy or in the Units table."""

import argparse
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .options import Commands
from .printing import tell

if TYPE_CHECKING:
    import pandas as pd

_COMPARED = ("pairs", "fates", "matches", "moves")


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "export",
        help="save a table as CSV, or show the populations in Phy",
        description="Save a stored table as CSV, or add each epoch's populations to a Phy folder, or to the file's own "
        "Units table, as new columns.",
    )
    parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
    parser.add_argument("-o", "--output", metavar="TABLE.csv", help="the file to write")
    parser.add_argument("--phy", metavar="FOLDER", help="add columns for Phy here; its own files are not touched")
    parser.add_argument(
        "--unit-columns", action="store_true", help="add each epoch's labels to the Units table of RESULTS.nwb itself"
    )
    parser.add_argument(
        "--table",
        default="units",
        metavar="NAME",
        help="units (the default) or trajectories; pairs, fates, matches or moves of a stored comparison; or a stored "
        "answer, such as replication, trust or behaviour:running_speed",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..results.export import check_csv, export_csv, trajectory_table
    from ..results.phy import write_phy_columns
    from ..results.store import read_comparison, read_results, write_results

    if not (args.output or args.phy or args.unit_columns):
        raise InputError("Say where to export: -o TABLE.csv, --phy FOLDER or --unit-columns.")
    if args.output:
        check_csv(args.output, overwrite=args.overwrite)
    elif args.table != "units":
        raise InputError(
            f"Phy and the Units table get only the units' labels. For --table {args.table}, give -o TABLE.csv."
        )
    if args.phy:
        for path in write_phy_columns(read_results(args.results), args.phy, overwrite=args.overwrite):
            tell(f"Wrote {path}")
        tell("Open the folder in Phy again to see the columns. -1 is unclustered, and a blank was not fitted.")
    if args.unit_columns:
        tell(f"Added the columns to {write_results({}, args.results, in_place=True, unit_columns=True)}")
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

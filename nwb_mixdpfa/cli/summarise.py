"""``nwb-mixdpfa summarise``: many files of results as one table."""

import argparse

from .options import Commands
from .printing import show, tell


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "summarise",
        help="turn many results into one table",
        description="One tidy table about many files of results, with the answers that are stored in them.",
    )
    parser.add_argument("sources", nargs="+", metavar="RESULTS", help="the folder that `batch` wrote, or files")
    parser.add_argument(
        "--per",
        choices=("epoch", "population", "animal", "group"),
        default="epoch",
        help="what a row is (default: an epoch of a recording)",
    )
    parser.add_argument("-o", "--output", "--csv", metavar="TABLE.csv", help="save the table, and do not print it")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..results.export import check_csv, export_csv
    from ..results.summary import summarise

    if args.output:
        check_csv(args.output, overwrite=args.overwrite)
    table = summarise(args.sources, per=args.per)
    if args.output:
        tell(f"Wrote {export_csv(table, args.output, overwrite=args.overwrite)}")
    else:
        show(table.round(3).to_string(index=False))

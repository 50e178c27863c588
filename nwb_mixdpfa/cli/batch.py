"""``nwb-mixdpfa batch``: many recordings, on this machine's cores or on a Dask cluster."""

import argparse

from .options import Commands, add_fit_options, fit_options
from .printing import show, tell
from .shell import quoted
from .source_options import add_selection_options, add_source_options, bin_options, load_options


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "batch",
        help="cluster many recordings, here or on a Dask cluster",
        description="Do what `cluster` does for each source, dividing the work by recording, epoch and chain. A bad "
        "recording does not stop the others, and a rerun skips those that are finished.",
        usage="%(prog)s SOURCE... -o FOLDER [--scheduler ADDRESS] [options]",
    )
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="NWB files or URLs, sorters' folders, Allen ids; or one manifest, a table with the columns source, "
        "animal, group and any of epochs_file, units_file and trials_file",
    )
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", required=True, metavar="FOLDER", help="gets one NWB file per source")
    group.add_argument("--overwrite", action="store_true", help="do finished recordings again")
    group.add_argument("--results-only", action="store_true", help="write small files, not copies of the recordings")
    group.add_argument("--unit-columns", action="store_true", help="also add the labels to each file's Units table")
    place = parser.add_argument_group("where to run").add_mutually_exclusive_group()
    place.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
    place.add_argument("--cores", type=int, metavar="N", help="local processes (default: one per core)")
    add_selection_options(parser)
    add_source_options(parser)
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..batching.run import batch

    table = batch(
        args.sources,
        args.output,
        client=args.scheduler,
        cores=args.cores,
        overwrite=args.overwrite,
        results_only=args.results_only,
        unit_columns=args.unit_columns,
        checkpoint=args.checkpoint,
        cache_dir=args.cache_dir,
        **load_options(args),
        **bin_options(args),
        **fit_options(args),
    )
    width = max(map(len, table["source"]))
    for row in table.itertuples():
        outcome = row.message if row.status == "failed" else f"{row.output}  ({row.message})"
        show(f"{row.source:<{width}}  {row.status:<7}  {outcome}")
    tally = table["status"].value_counts()
    tell(", ".join(f"{tally.get(status, 0)} {status}" for status in ("done", "skipped", "failed")) + ".")
    if tally.get("failed", 0) < len(table):
        tell(f"For figures over animals: nwb-mixdpfa report {quoted(args.output)} -o report.html")
    return 1 if "failed" in tally else 0

"""``nwb-mixdpfa report``."""

import argparse
from pathlib import Path

from .analyse import add_by_option, replicate_each
from .asking import add_recording_option, read_series
from .options import Commands
from .printing import tell


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "report",
        help="write findings and figures as one HTML page",
        description="Write one self-contained HTML page about stored results, and the analyses stored with them. "
        "Epochs with no stored comparison are compared now, which takes about as long as the fits did.",
    )
    parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote; it is only read")
    parser.add_argument("-o", "--output", metavar="REPORT.html", required=True, help="the page to write")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing page")
    parser.add_argument("--no-ceiling", action="store_true", help="compare epochs without refitting their halves")
    parser.add_argument("--trust", action="store_true", help="also run what `trust` does, which refits")
    parser.add_argument(
        "--behaviour", action="append", metavar="SERIES", help="also test this time series; may be repeated"
    )
    add_recording_option(parser)
    add_by_option(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.anatomy import unit_groups
    from ..questions.behaviour import compare_behaviour
    from ..questions.comparing import comparable, compare_epochs
    from ..questions.trust import assess
    from ..report.page import check_report, write_report
    from ..results.store import read_analyses, read_comparison, read_results

    fits, stored = read_results(args.results), read_analyses(args.results)
    check_report(args.output, overwrite=args.overwrite)
    for fit in fits.values():
        unit_groups(fit, args.by)  # a misspelt column is refused before any refit

    asked = dict.fromkeys(args.behaviour or ())
    tables = [compare_behaviour(fits, read_series(args, name)) for name in asked]
    for analyses in stored.values():
        for kind, table in analyses.items():
            if kind.startswith("behaviour:") and kind.removeprefix("behaviour:") not in asked:
                tables.append(table)

    comparison = read_comparison(args.results)
    if comparison is None and comparable(fits):
        comparison = compare_epochs(fits, ceiling=not args.no_ceiling)
    trust = {name: analyses["trust"] for name, analyses in stored.items() if "trust" in analyses}
    replication = {}
    if args.trust:
        replication = replicate_each({name: fit for name, fit in fits.items() if "replication" not in stored[name]})
        trust |= {name: assess(fit) for name, fit in fits.items() if name not in trust}

    path = write_report(
        fits,
        args.output,
        comparison=comparison,
        behaviour=pd.concat(tables, ignore_index=True) if tables else None,
        trust=trust,
        replication=replication,
        analyses=stored,
        by=args.by,
        title=f"Functional populations in {Path(args.results).name}",
        overwrite=args.overwrite,
    )
    tell(f"Wrote {path}")

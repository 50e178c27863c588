"""``nwb-mixdpfa report``."""

import argparse
from pathlib import Path
from typing import Any

from ..catalogue.anatomy import UNIT_COLUMN
from ..catalogue.question import CORES, SERIES_OPTIONS
from ..catalogue.replication import replicate_each
from ..core.errors import InputError
from .asking import add_options, read_series, stored_series
from .options import Commands
from .printing import tell
from .shell import unquoted


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "report",
        help="write findings and figures as one HTML page",
        description="Write one self-contained HTML page about stored results, and the analyses stored with them. "
        "Epochs with no stored comparison are compared now. "
        "A folder of results gives a page about its animals.",
    )
    add = parser.add_argument
    add("results", metavar="RESULTS", help="a file that `cluster` wrote, or the folder that `batch` did")
    add("-o", "--output", metavar="REPORT.html", help="the page to write")
    add("--figures", metavar="FOLDER", help="save every figure here as PDF and SVG, beside a CSV of what it shows")
    add("--overwrite", action="store_true", help="replace an existing page, and figures")
    add("--no-ceiling", action="store_true", help="compare epochs by their ARIs alone, with no tests")
    add("--trust", action="store_true", help="also run what `trust` does, which refits")
    add(
        "--condition",
        action="append",
        metavar="COLUMN",
        type=unquoted,
        help="sort trials by this column; may be repeated (default: the columns that look like conditions)",
    )
    add("--behaviour", action="append", metavar="SERIES", help="test and draw this time series; may be repeated")
    add_options(parser, [*SERIES_OPTIONS, UNIT_COLUMN])
    add("--store", "--in-place", action="store_true", help="add what is worked out to RESULTS, which is else only read")
    add_options(parser, [CORES])
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..report.page import check_places, write_report

    check_places(args.output, args.figures, overwrite=args.overwrite)
    results = Path(args.results).expanduser()
    title = f"Functional populations in {results.absolute().name}"
    contents = _answer_each(args, results) if results.is_dir() else _answer(args, results)
    write_report(**contents, path=args.output, title=title, figures=args.figures, overwrite=args.overwrite)
    for place in filter(None, (args.output, args.figures)):
        tell(f"Wrote {place}")


def _answer_each(args: argparse.Namespace, folder: Path) -> dict[str, Any]:
    if args.recording or args.by != "region":
        raise InputError("--recording and --by are about one file of results. Leave them out for a folder.")
    if not args.store and (args.trust or args.condition or args.behaviour):
        raise InputError(
            "The page about a folder shows what its files hold. Add --store to work these answers out for each file "
            "and keep them there."
        )
    for path in sorted(folder.glob("[!.]*.[nN][wW][bB]")) if args.store else ():
        try:
            _answer(argparse.Namespace(**vars(args) | {"results": path}), path, compare=False)
        except InputError as error:
            tell(f"warning: Nothing was added to {path.name}. {error}")
    return {"fits": folder}


def _answer(args: argparse.Namespace, path: Path, compare: bool = True) -> dict[str, Any]:
    """The keywords of ``write_report`` for one file, with all that is asked for worked out, and stored if so."""
    from ..fitting.job import check_whole
    from ..questions.anatomy import unit_groups
    from ..questions.epochs.comparing import comparable, compare_epochs
    from ..questions.trust.checks import assess
    from ..report.working import channels_by_name, work_out
    from ..results.destination import choose_destination
    from ..results.store import read_analyses, read_comparison, read_results

    fits, stored, comparison = read_results(path), read_analyses(path), read_comparison(path)
    # Whatever can be refused is refused before any refit.
    destination = None
    if args.store:
        destination = choose_destination(path, output=None, in_place=True, results_only=False, overwrite=True)
    if args.cores is not None:
        check_whole("--cores", args.cores, 1)
    by, conditions = args.by, list(args.condition or ())
    if any(by in fit.counts.coords and fit.counts[by].dims == ("time",) for fit in fits.values()):
        by, conditions = "region", [by, *conditions]
    for fit in fits.values():
        unit_groups(fit, by)
    asked = {name: read_series(args, name) for name in args.behaviour or ()}
    again = [f"behaviour:{name}" for name in asked]  # --recording may name another source than before
    stored = {name: {kind: own[kind] for kind in own if kind not in again} for name, own in stored.items()}
    found = work_out(fits, stored, conditions, channels_by_name(asked))

    new_comparison = None
    try:
        if compare and comparison is None and comparable(fits):
            comparison = compare_epochs(fits, ceiling=not args.no_ceiling, cores=args.cores)
            new_comparison = None if args.no_ceiling else comparison  # stored, it would stand in the way of a whole one
        for name, fit in fits.items() if args.trust else ():
            if "replication" not in stored[name] and (tables := replicate_each({name: fit}, args.cores)):
                found[name]["replication"] = tables[name]
            if "trust" not in stored[name]:
                found[name]["trust"] = assess(fit, cores=args.cores)
    finally:  # what is finished is kept, after Ctrl-C too
        if destination and (new_comparison or any(found.values())):
            from ..results.writer import Results, write_safely

            write_safely(Results({}, new_comparison, found, basis=fits), destination)
            tell(f"Stored the new answers in {path}")
    analyses = {name: stored[name] | found[name] for name in fits}
    series = stored_series(args, stored) | asked if compare else {}
    return {"fits": fits, "comparison": comparison, "analyses": analyses, "series": series, "by": by}

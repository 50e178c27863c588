"""What the commands that question stored fits share: their options, the checks before, and the keeping after."""

import argparse
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .options import Commands, add_output_options
from .printing import tell

if TYPE_CHECKING:
    from ..core.result import Fit

_KEEPING = "The answer is printed. With -o or --in-place it is also stored in the NWB file."


def add_question(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], Any], summary: str, detail: str
) -> argparse.ArgumentParser:
    """Add a command that reads results, and can store its answer or save it as CSV."""
    parser = commands.add_parser(name, help=summary, description=f"{detail} {_KEEPING}")
    parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
    parser.add_argument("--epoch", action="append", metavar="NAME", help="only this epoch; may be repeated")
    add_output_options(parser, required=False).add_argument("--csv", metavar="TABLE.csv", help="save the table")
    parser.set_defaults(run=run)
    return parser


def add_recording_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--recording", metavar="SOURCE", help="where the time series is, if not in RESULTS.nwb")


def read_series(args: argparse.Namespace, name: str) -> Any:
    """A time series of the results' file, or of ``--recording``."""
    from ..recordings.sources import load

    try:
        return load(args.recording or args.results).time_series(name).rename(name)
    except InputError as error:
        if args.recording:
            raise
        raise InputError(f"{error} If the series is in another file, name that with --recording.") from None


def begin(args: argparse.Namespace, kind: str | None = None, *, comparison: bool = False) -> dict[str, "Fit"]:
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


def finish(
    args: argparse.Namespace, answers: Mapping[str, Mapping[str, Any]], table: Any = None, **stored: Any
) -> None:
    """Keep results, given by kind and then by epoch. The CSV holds ``table``, or else the first kind."""
    from ..results.export import answer_table, export_csv
    from ..results.store import write_results

    if args.csv:
        table = answer_table(next(iter(answers.values()))) if table is None else table
        tell(f"Wrote {export_csv(table, args.csv, overwrite=args.overwrite)}")
    if args.output or args.in_place:
        analyses: dict[str, dict[str, Any]] = {}
        for kind, results in answers.items():
            for name, result in results.items():
                analyses.setdefault(name, {})[kind] = result
        place = {"output": args.output, "in_place": args.in_place, "overwrite": args.overwrite}
        tell(f"Wrote {write_results({}, args.results, analyses=analyses, **stored, **place)}")

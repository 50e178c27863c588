"""A command for each question of the catalogue: its options, the checks before, and the keeping after."""

import argparse
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from ..catalogue import question_of, questions
from ..catalogue.change import Change
from ..catalogue.question import CORES, Option, Question
from ..core.errors import InputError
from ..core.words import exact, of_assemblies
from .options import Commands, add_output_options
from .printing import show, tell
from .shell import quoted, unquoted
from .source_options import ARTEFACTS_HELP, add_source_options, load_options

if TYPE_CHECKING:
    import xarray as xr

    from ..core.result import Fit
    from ..core.session import Session

_KEEPING = "The answer is printed. With -o or --in-place it is also stored in the NWB file."


def register(commands: Commands) -> None:
    for question in questions().values():
        if not question.command:
            continue
        description = f"{question.description} {_KEEPING}"
        parser = commands.add_parser(question.command, help=question.help, description=description)
        parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
        parser.add_argument("--epoch", action="append", metavar="NAME", help="only this epoch; may be repeated")
        add_output_options(parser, required=False).add_argument("--csv", metavar="TABLE.csv", help="save the table")
        if question.other_time:
            _add_other_time(parser, required=question.other_time == "required")
        add_options(parser, question.options)
        parser.set_defaults(run=partial(run, question))


def add_options(parser: argparse.ArgumentParser, options: Iterable[Option]) -> None:
    for option in options:
        text: dict[str, Any] = {} if "action" in option.settings else {"type": unquoted}
        parser.add_argument(*option.names, **text | option.settings)


def _add_other_time(parser: argparse.ArgumentParser, *, required: bool) -> None:
    group = parser.add_argument_group("the other time" if required else "the other time (default: the whole recording)")
    choice = group.add_mutually_exclusive_group(required=required)
    choice.add_argument(
        "--in", dest="target", type=unquoted, metavar="NAME", help="a stored epoch, or one that `inspect` lists"
    )
    choice.add_argument("--window", nargs=2, type=float, metavar=("START", "STOP"), help="in seconds")
    group.add_argument("--recording", metavar="SOURCE", help="where the spikes are, if not in RESULTS.nwb")
    group.add_argument("--same-units", action="store_true", help="trust its ids, although its spikes are not the fit's")
    group.add_argument("--mask-artefacts", action="store_true", help=ARTEFACTS_HELP)
    add_source_options(parser)


def run(question: Question, args: argparse.Namespace) -> None:
    from ..core.result import is_fine

    request = Request(args)
    _check_room(question, request)
    found: dict[Any, dict[str, Any]] = {}
    try:
        for epoch, name, answer in question.answers(request):
            if answer is not request.stored.get(epoch or "", {}).get(name):
                found.setdefault(epoch, {})[name] = answer
            text = (question_of(name) or question).printed(epoch or "", answer, request)
            if all(map(is_fine, [request.fits[epoch]] if epoch else request.fits.values())):
                text = of_assemblies(text, [*request.fits, name.partition(":")[2]])
            show(text)
    except BaseException as error:
        # After an error, only refits are worth a partly answered file.
        if found and (isinstance(error, KeyboardInterrupt) or CORES in question.options):
            _keep(question, request, found)
            _name_the_rest(question, request, found)
        raise
    _keep(question, request, found)


class Request:
    """One run of a question's command, as ``catalogue.question.Request`` describes it."""

    def __init__(self, args: argparse.Namespace) -> None:
        from ..core.selection import suggest
        from ..results.store import read_analyses, read_results

        self.args, self._all_fits = args, read_results(args.results)
        for name in args.epoch or ():
            if name not in self._all_fits:
                raise InputError(f"{args.results} has no results for {name!r}. {suggest(name, list(self._all_fits))}")
        self.fits = {name: self._all_fits[name] for name in args.epoch or self._all_fits}
        self.basis = dict(self.fits)  # all that the answers rest on
        self.stored = read_analyses(args.results)

    def series(self, name: str) -> Any:
        return read_series(self.args, name)

    def other_name(self) -> str:
        if self.args.window:
            return "{} to {} s".format(*map(exact, self.args.window))
        return self.args.target or "recording"

    def other_counts(self, fit: "Fit") -> "xr.DataArray":
        """Stored counts if they serve, and otherwise counted from the spikes."""
        from ..recordings.artefacts import screen_artefacts
        from ..recordings.binning import bin_spikes

        args, size, units = self.args, fit.counts.attrs.get("bin_size"), fit.units.index
        stored = None if args.recording else self._all_fits.get(args.target)
        if stored:
            self.basis[args.target] = stored
            if units.isin(stored.units.index).all() and stored.counts.attrs.get("bin_size") == size:
                return screen_artefacts(stored.counts, tell, mask=True) if args.mask_artefacts else stored.counts
        if size is None:
            raise InputError("This fit was of a plain array, with no bin size. Give its new counts in Python.")
        session = fitted_sorting(args, fit)
        epochs = {self.other_name(): tuple(args.window)} if args.window else args.target
        (counts, *others) = bin_spikes(
            session, epochs, bin_size=size, min_rate=0, units=units, mask_artefacts=args.mask_artefacts, quiet=True
        ).values()
        if others:
            raise InputError("The table of epochs has several. Choose one with --in NAME.")
        if not args.same_units:
            check_sorting(session, fit)
        return counts


def fitted_sorting(args: argparse.Namespace, fit: "Fit") -> "Session":
    from ..recordings.sources import load_any

    # The fit has chosen the units already, whatever filters it was made with.
    options: dict[str, Any] = load_options(args) | {"filters": False}
    load = partial(load_any, args.recording or args.results, cache_dir=args.cache_dir)
    if "units_table" not in options and (table := fit.counts.attrs.get("units_path")):
        with suppress(InputError):  # the same spikes may lie elsewhere in a converted file
            return load(units_table=table, **options)
    try:
        return load(**options)
    except InputError as error:
        if args.recording:
            raise
        raise InputError(f"{error} If the spikes are in another file, name that with --recording.") from None


def check_sorting(session: "Session", fit: "Fit") -> None:
    """Refuse a source with other spikes in the fitted time: every sorting numbers its units alike.

    One that has no spikes then, or names itself another recording, may go on from the fitted one. It draws a warning
    when its counts are used.
    """
    from ..results.link import mismatch

    ids, times, identifier = fit.units.index, fit.counts["time"].values, fit.counts.attrs.get("identifier")
    if identifier and session.identifier not in (None, identifier):
        return
    if evidence := mismatch(fit.counts, lambda position: session.spike_times(ids[position])):
        trains = map(session.spike_times, ids)
        if times.dtype.kind in "iuf" and any(((own > times.min()) & (own < times.max())).any() for own in trains):
            raise InputError(
                f"{session.source} is not the sorting that was fitted: {evidence}. Name the right one with --recording "
                "or --units-table. If these are the same neurons on another clock, add --same-units."
            )


def read_series(args: argparse.Namespace, name: str) -> Any:
    """A time series of the results' file, or of ``--recording``."""
    from ..recordings.sources import load_series

    try:
        series = load_series(args.recording or args.results, name).rename(name)
    except InputError as error:
        if args.recording:
            raise
        raise InputError(f"{error} If the series is in another file, name that with --recording.") from None
    if args.shift is not None:
        series = series.assign_coords(time=series["time"].values + args.shift)
        series.attrs.pop("start_time", None)
    return series


def stored_series(args: argparse.Namespace, stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The series that stored answers are about, as far as they are at hand to be drawn."""
    series = {}
    kinds = dict.fromkeys(str(kind) for own in stored.values() for kind in own)
    for kind, _, name in (kind.partition(":") for kind in kinds):
        if kind in ("behaviour", "tuning") and name not in series:
            with suppress(InputError):
                series[name] = read_series(args, name)
    return series


def _check_room(question: Question, request: Request) -> None:
    """Refuse, before the work, an answer that could not be kept where it was asked for."""
    from ..results.destination import check_room, choose_destination
    from ..results.export import check_csv

    args = request.args
    if args.csv:
        check_csv(args.csv, overwrite=args.overwrite)
    if args.output or args.in_place:
        destination = choose_destination(args.results, results_only=False, **_place(args))
        check_room(destination, (), comparison=isinstance(question, Change))
        if not args.overwrite and any(question.stored_name(request) in request.stored[name] for name in request.fits):
            raise InputError(f"{args.results} already holds this analysis. To replace it, add --overwrite.")


def _keep(question: Question, request: Request, found: Mapping[Any, Mapping[str, Any]]) -> None:
    """Save and store the answers, which are given by epoch and name."""
    from ..results.destination import choose_destination
    from ..results.export import answer_table, export_csv

    args, name = request.args, question.stored_name(request)
    analyses = {epoch: answers for epoch, answers in found.items() if epoch is not None}
    comparison = found.get(None, {}).get(name)
    tables = {epoch: question.table(answers[name]) for epoch, answers in analyses.items() if name in answers}
    try:
        if args.csv and (comparison or tables):
            tell(f"Wrote {export_csv(comparison or answer_table(tables), args.csv, overwrite=args.overwrite)}")
    finally:
        if args.output or args.in_place:
            from ..results.writer import Results, write_safely

            destination = choose_destination(args.results, results_only=False, **_place(args))
            write_safely(Results({}, comparison, analyses, basis=request.basis), destination)
            tell(f"Wrote {destination.path}")


def _name_the_rest(question: Question, request: Request, found: Mapping[Any, Mapping[str, Any]]) -> None:
    args, name = request.args, question.stored_name(request)
    rest = " ".join(f"--epoch {quoted(epoch)}" for epoch in request.fits if name not in found.get(epoch, {}))
    if rest and (args.csv or args.output or args.in_place):
        tell(f"That holds only what was finished. For the rest, give {rest}")


def _place(args: argparse.Namespace) -> dict[str, Any]:
    return {"output": args.output, "in_place": args.in_place, "overwrite": args.overwrite}

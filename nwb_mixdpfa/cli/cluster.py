"""``nwb-mixdpfa cluster``: from a recording to an NWB file of results."""

import argparse
import os
from typing import TYPE_CHECKING

from ..catalogue.replication import replicate_each
from ..core.errors import InputError
from ..core.words import counted
from .options import Commands, add_fit_options, add_output_options, fit_options
from .printing import show, tell
from .shell import quoted, unquoted
from .source_options import SOURCE_HELP, add_selection_options, add_source_options, bin_options, load_options

if TYPE_CHECKING:
    import xarray as xr

    from ..fitting.job import Job


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "cluster",
        help="find the populations in a recording, and write them into NWB",
        description="Bin each epoch, find its populations, and write the results into NWB. A local NWB file is copied "
        "and annotated; any other source gets a file of results alone. Ctrl-C keeps the draws so far.",
        usage="%(prog)s SOURCE (-o OUT.nwb | --in-place) [options]",
    )
    parser.add_argument("source", metavar="SOURCE", help=SOURCE_HELP)
    output = add_output_options(parser)
    output.add_argument(
        "--results-only", action="store_true", help="write a small file of results, and not a copy of the recording"
    )
    output.add_argument(
        "--name",
        type=unquoted,
        help="keep this fit as NAME (as EPOCH_NAME for several epochs), beside any others that the output holds",
    )
    output.add_argument(
        "--unit-columns",
        action="store_true",
        help="also add the labels to the file's Units table, where pynapple and Neurosift show them",
    )
    output.add_argument("--report", metavar="PAGE.html", help="also write the report, as `report` does")
    add_selection_options(parser)
    add_source_options(parser)
    add_fit_options(parser).add_argument("--cores", type=int, metavar="N", help="most cores to use (default: all)")
    parser.add_argument(
        "--pool",
        action="store_true",
        help="find one set of populations for all the epochs, which `profile` then follows through them",
    )
    parser.add_argument(
        "--replicate",
        action="store_true",
        help="also find which populations repeat in both halves of their epoch; this refits each half",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..fitting.covariates import from_recording
    from ..fitting.run import check_checkpoint, prepare, run_job
    from ..questions.trust.replication import replication_finding
    from ..recordings.binning import bin_spikes
    from ..recordings.sources import load_any
    from ..report.rendering import check_report
    from ..results.destination import choose_destination, holds_results
    from ..results.writer import Results, check_counts, write_or_rescue

    # Whatever can be refused is refused first: before a download, and long before sampling.
    if args.name is not None and args.output and holds_results(args.output):
        destination = choose_destination(
            args.output, output=None, in_place=True, results_only=False, overwrite=args.overwrite
        )
    else:
        destination = choose_destination(
            args.source if os.path.isfile(os.path.expanduser(args.source)) else None,
            output=args.output,
            in_place=args.in_place,
            results_only=args.results_only,
            overwrite=args.overwrite,
        )
    if args.report:
        check_report(args.report, overwrite=args.overwrite)
    session = load_any(args.source, cache_dir=args.cache_dir, **load_options(args))
    epochs = bin_spikes(session, **bin_options(args))
    if args.pool:
        epochs = _pooled(epochs)
    if args.name is not None:
        names = [args.name] if len(epochs) == 1 else [f"{epoch}_{args.name}" for epoch in epochs]
        epochs = {name: counts.assign_attrs(epoch=name) for name, counts in zip(names, epochs.values(), strict=True)}
    options = from_recording(fit_options(args), session)
    jobs = {name: prepare(counts, **options) for name, counts in epochs.items()}
    check_counts(destination, epochs, unit_columns=args.unit_columns)
    for job in jobs.values():
        check_checkpoint(job, args.checkpoint)
    tell(describe_size(jobs, args.cores))

    fits = {}
    analyses = {}
    interrupted = False
    try:
        for name, job in jobs.items():
            fits[name] = run_job(job, checkpoint=args.checkpoint, cores=args.cores)
            if fits[name].diagnostics["interrupted"]:
                raise KeyboardInterrupt
        for name in fits if args.replicate else ():
            for table in replicate_each({name: fits[name]}, args.cores).values():
                analyses[name] = {"replication": table}
    except KeyboardInterrupt:
        if not fits:
            raise
        interrupted = True
        tell(f"Interrupted. Saving the draws so far, of {len(fits)} of {counted(len(epochs), 'epoch')}.")
    finally:
        if fits:  # also when a later epoch has failed
            write_or_rescue(Results(fits, analyses=analyses, unit_columns=args.unit_columns), destination)
            tell(f"Wrote {destination.path}.")
    show("\n\n".join(map(repr, fits.values())))
    for name, answers in analyses.items():
        show(f"\n{name}: {replication_finding(answers['replication'])}")
    if interrupted and args.checkpoint:
        tell("To go on from here, run the same command with --overwrite.")
    elif not interrupted:
        if args.report:
            _report(args, destination.path)
        else:
            tell(f"For figures: nwb-mixdpfa report {quoted(destination.path)} -o report.html")
        tell(f"To browse it: nwb-mixdpfa explore {quoted(destination.path)} -o browse.html")
    return 130 if interrupted else 0


def _report(args: argparse.Namespace, results: os.PathLike[str]) -> None:
    """Run ``report`` with its own defaults."""
    from . import build_parser

    own = build_parser().parse_args(["report", f"--output={args.report}", "--", os.fspath(results)])
    own.overwrite, own.cores = args.overwrite, args.cores
    own.run(own)


def _pooled(epochs: "dict[str, xr.DataArray]") -> "dict[str, xr.DataArray]":
    from ..fitting.pooling import pool

    if len(epochs) < 2:
        raise InputError("--pool needs two or more epochs. Give --epoch or --window for each.")
    counts = pool(epochs)
    return {counts.attrs["epoch"]: counts}


def describe_size(jobs: "dict[str, Job]", cores: int | None) -> str:
    """How much work there is, so that a user can think again before it starts."""
    from ..fitting.run import rough_time

    first = next(iter(jobs.values()))
    bins = ", ".join(f"{name}: {counted(job.counts.sizes['time'], 'bin')}" for name, job in jobs.items())
    size = (
        f"Clustering {counted(first.counts.sizes['unit'], 'unit')} in {counted(len(jobs), 'epoch')} "
        f"({bins} of {first.counts.attrs['bin_size']:g} s)."
    )
    return f"{size} Expect {time} in all." if (time := rough_time(jobs.values(), cores)) else size

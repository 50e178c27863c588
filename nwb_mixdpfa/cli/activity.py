"""The commands ``tuning``, ``interaction``, ``transform``, ``reactivation`` and ``structure``."""

import argparse
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .asking import add_question, add_recording_option, begin, finish, read_series
from .options import Commands
from .printing import show
from .shell import unquoted
from .source_options import add_source_options, load_options

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..core.result import Fit


def register(commands: Commands) -> None:
    parser = add_question(
        commands,
        "tuning",
        tuning,
        "what is each population tuned to?",
        "Set each population against a continuous, circular or categorical variable, beside chance.",
    )
    add = parser.add_argument
    add("series", type=unquoted, metavar="VARIABLE", help="a time series or a column of trials that `inspect` lists")
    add("--kind", choices=("auto", "continuous", "circular", "categorical"), default="auto", help="(default: auto)")
    add("--bins", type=int, metavar="N", help="ranges of the variable (default: 12, or 24 round a circle)")
    add("--period", type=float, metavar="X", help="one turn of a circular variable (default: 2 pi or 360)")
    add_recording_option(parser)

    parser = add_question(
        commands,
        "interaction",
        interaction,
        "do populations interact, and which leads?",
        "Test each pair of populations for shared activity beyond drift, trials and shared signals, and find its lag.",
    )
    parser.add_argument("--max-lag", type=float, default=1.0, metavar="S", help="to search either way (default: 1)")
    _add_conditions(parser)

    parser = add_question(
        commands,
        "transform",
        transform,
        "follow the populations through another time",
        "Find the fitted populations' trajectories in another epoch, or in the whole recording, with loadings held.",
    )
    _add_target(parser, required=False)

    parser = add_question(
        commands,
        "reactivation",
        reactivation,
        "do the populations come back at another time?",
        "Test whether each population's pattern of correlations is present in another epoch, and when.",
    )
    _add_target(parser, required=True)
    _add_conditions(parser)

    add_question(
        commands,
        "structure",
        structure,
        "what is inside a population?",
        "Order each population's units by their loadings, and give each factor's share of the variance and timescale. "
        "--csv saves the order.",
    )


def _add_conditions(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", type=unquoted, metavar="COLUMN", help="take out the mean response to each value of this trial column"
    )


def _add_target(parser: argparse.ArgumentParser, *, required: bool) -> None:
    group = parser.add_argument_group("the other time" + " (default: the whole recording)" * (not required))
    choice = group.add_mutually_exclusive_group(required=required)
    choice.add_argument(
        "--in", dest="target", type=unquoted, metavar="NAME", help="a stored epoch, or one that `inspect` lists"
    )
    choice.add_argument("--window", nargs=2, type=float, metavar=("START", "STOP"), help="in seconds")
    group.add_argument("--recording", metavar="SOURCE", help="where the spikes are, if not in RESULTS.nwb")
    add_source_options(parser)


def tuning(args: argparse.Namespace) -> None:
    from ..questions.activity.members import time_coordinates
    from ..questions.activity.tuning import tuning

    kind, results = f"tuning:{args.series}", {}
    for name, fit in begin(args, kind).items():
        columns = [column for column in time_coordinates(fit.counts) if column not in ("time", "segment")]
        try:
            series = args.series if args.series in columns else read_series(args, args.series)
        except InputError as error:
            raise InputError(f"{error} The trials have: {', '.join(columns)}." if columns else str(error)) from None
        results[name] = result = tuning(fit, series, kind=args.kind, bins=args.bins, period=args.period)
        show(f"{name} ({result.attrs['kind']} variable): {result.attrs['finding']}")
        _show_table(result[["strength", "chance", "p_value", "tuned"]].to_dataframe().reset_index())
    finish(args, {kind: results})


def interaction(args: argparse.Namespace) -> None:
    from ..questions.activity.interaction import compare_populations

    results = {}
    for name, fit in begin(args, "interaction").items():
        results[name] = table = compare_populations(fit, args.max_lag, by=args.by)
        show(f"{name}: {table.attrs['finding']}")
        _show_table(table[table["linked"]])
    finish(args, {"interaction": results})


def transform(args: argparse.Namespace) -> None:
    from ..questions.activity.transform import transform

    kind, results = f"transform:{_target_name(args)}", {}
    for name, fit in begin(args, kind).items():
        results[name] = result = transform(fit, _target_counts(args, fit))
        show(f"{name}: followed through {_target_name(args)}, in {result.sizes['time']:,} bins.")
        figures = result[["n_units", "level"]].assign(baseline_sd=result["baseline"].std("time"))
        _show_table(figures.to_dataframe().reset_index().query("n_units > 1"))
    finish(args, {kind: results})


def reactivation(args: argparse.Namespace) -> None:
    from ..questions.activity.reactivation import reactivation

    kind, results = f"reactivation:{_target_name(args)}", {}
    fits = begin(args, kind)
    if not args.epoch and len(fits) > 1:  # an epoch is trivially present in itself
        fits.pop(args.target, None)
    for name, fit in fits.items():
        results[name] = result = reactivation(fit, _target_counts(args, fit), over_time=True, by=args.by)
        show(f"{name}, in {_target_name(args)}: {result.attrs['finding']}")
        _show_table(result.drop_dims("time").to_dataframe().reset_index())
    finish(args, {kind: results})


def structure(args: argparse.Namespace) -> None:
    from ..questions.activity.order import order_units
    from ..questions.activity.timescales import describe_factors

    orders, factors = {}, {}
    for name, fit in begin(args, "order").items():
        orders[name], factors[name] = order_units(fit), describe_factors(fit)
        show(f"{name}: {orders[name].attrs['finding']}")
        _show_table(factors[name])
    finish(args, {"order": orders, "factors": factors})


def _target_name(args: argparse.Namespace) -> str:
    return "{:g} to {:g} s".format(*args.window) if args.window else args.target or "recording"


def _target_counts(args: argparse.Namespace, fit: "Fit") -> "xr.DataArray":
    """The fit's units in the other time: stored counts if they serve, and otherwise counted from the spikes."""
    from ..recordings.binning import bin_spikes
    from ..recordings.sources import load_any
    from ..results.store import read_results

    size, units = fit.counts.attrs.get("bin_size"), fit.units.index
    stored = None if args.recording or not args.target else read_results(args.results).get(args.target)
    if stored and units.isin(stored.units.index).all() and stored.counts.attrs.get("bin_size") == size:
        return stored.counts
    if size is None:
        raise InputError("This fit was of a plain array, with no bin size. Give its new counts in Python.")
    try:
        # The fit has chosen the units already, whatever filters it was made with.
        options: dict[str, Any] = load_options(args) | {"filters": False}
        session = load_any(args.recording or args.results, cache_dir=args.cache_dir, **options)
    except InputError as error:
        if args.recording:
            raise
        raise InputError(f"{error} If the spikes are in another file, name that with --recording.") from None
    name = _target_name(args)
    epochs = {name: tuple(args.window)} if args.window else args.target
    (counts, *others) = bin_spikes(session, epochs, bin_size=size, min_rate=0, units=units, quiet=True).values()
    if others:
        raise InputError("The table of epochs has several. Choose one with --in NAME.")
    return counts


def _show_table(table: "pd.DataFrame") -> None:
    show(f"{table.to_string(index=False, float_format='{:.3g}'.format)}\n" if len(table) else "")

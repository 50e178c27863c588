"""``nwb-mixdpfa explore``."""

import argparse
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..catalogue.anatomy import UNIT_COLUMN
from ..catalogue.question import SERIES_OPTIONS
from ..core.errors import InputError
from .asking import add_options, check_sorting, fitted_sorting, read_series, stored_series
from .options import Commands
from .printing import tell
from .shell import unquoted
from .source_options import add_source_options

if TYPE_CHECKING:
    import xarray as xr

    from ..core.result import Fit
    from ..core.session import Session

_BEHAVIOUR = "/processing/behavior/"  # where NWB keeps it


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "explore",
        help="write a page on which to zoom into the raster and look up units",
        description="Write one HTML page that works offline: the sorted raster over the whole recording, with "
        "trajectories, behaviour, epochs and trials on its axis, and each population, assembly and unit to look up.",
    )
    add = parser.add_argument
    add("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote")
    add("-o", "--output", metavar="PAGE.html", required=True, help="the page to write")
    add("--overwrite", action="store_true", help="replace an existing page")
    add("--condition", action="append", metavar="COLUMN", type=unquoted, help="sort trials by it; may be repeated")
    add(
        "--behaviour",
        action="append",
        metavar="SERIES",
        help="draw this time series, and each unit's tuning to it; may be repeated (default: draw those of stored "
        "answers, or else those in the module `behavior`)",
    )
    add("--recording", metavar="SOURCE", help="where the spikes and the series are, if not in RESULTS.nwb")
    add_options(parser, [*(option for option in SERIES_OPTIONS if "--recording" not in option.names), UNIT_COLUMN])
    add_source_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..report.explorer.page import write_explorer
    from ..report.portrait import portraits_of
    from ..report.rendering import check_report
    from ..report.working import channels_by_name
    from ..results.store import read_analyses, read_results

    check_report(args.output, overwrite=args.overwrite)
    fits, stored = read_results(args.results), read_analyses(args.results)
    asked = {name: read_series(args, name) for name in args.behaviour or ()}
    portraits = portraits_of(fits, stored, args.condition or (), channels_by_name(asked), args.by)
    session, whole = None, None
    try:
        session, whole = _recording(args, fits)
    except InputError as error:
        tell(f"warning: The page has only the time that was fitted. {error}")
    series = channels_by_name(asked or stored_series(args, stored) or _usual_series(args, session))
    path = write_explorer(
        portraits,
        args.output,
        title=Path(args.results).name,
        session=session,
        whole=whole,
        series=[channel for channels in series.values() for channel in channels],
        overwrite=args.overwrite,
    )
    tell(f"Wrote {path}")


def _recording(args: argparse.Namespace, fits: "Mapping[str, Fit]") -> "tuple[Session, xr.DataArray]":
    """The source of the fits, and all their units' counts over the whole of it."""
    from ..recordings.binning import bin_spikes
    from ..report.explorer.tracks import MOST_VALUES, is_on_clock

    if not all(is_on_clock(fit.counts) for fit in fits.values()):
        raise InputError("Its counts are not on the clock of a recording.")
    units = list(dict.fromkeys(unit for fit in fits.values() for unit in fit.units.index))
    size = min(fit.counts.attrs["bin_size"] for fit in fits.values())
    first, last = next(iter(fits.values())).counts.attrs.get("spike_span", (0, 0))
    size *= max(1, math.ceil(len(units) * (last - first) / size / MOST_VALUES))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # `cluster` has told of the source's faults
        session = fitted_sorting(args, next(iter(fits.values())))
        for fit in fits.values():
            check_sorting(session, fit)
        # A table of epochs would otherwise stand for the whole.
        binned = bin_spikes(replace(session, _default_epochs=()), bin_size=size, min_rate=0, units=units, quiet=True)
    return session, next(iter(binned.values()))


def _usual_series(args: argparse.Namespace, session: "Session | None") -> dict[str, Any]:
    series = {}
    for path in session._series if session else ():
        if path.startswith(_BEHAVIOUR):
            with suppress(InputError):
                name = path.rpartition("/")[2]
                series[path if name in series else name] = read_series(args, path)
    return series

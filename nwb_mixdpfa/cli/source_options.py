"""Options that several commands share: how a source is read, and which units and times are binned."""

import argparse
from typing import Any

from .shell import unquoted

_LOAD = ("units_table", "sampling_rate", "time_unit", "epochs_file", "units_file", "trials_file")
_TIME = ("duration", "offset", "align", "window", "relative")
_BIN = (*_TIME, "bin_size", "min_rate", "regions", "where", "mask_silence", "mask_artefacts", "drop_duplicates")

SOURCE_HELP = "an NWB file, URL or DANDI address, a Phy, Kilosort, ALF or SpikeInterface folder, or an Allen session id"
ARTEFACTS_HELP = "treat bins in which most units fire at once as missing data"


def add_source_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the source")
    add = group.add_argument
    add("--epochs-file", metavar="TABLE", help="CSV, TSV or Excel table of epochs: name, start, stop in seconds")
    add("--units-file", metavar="TABLE", help="CSV, TSV or Excel table of unit ids and labels, such as region")
    add("--trials-file", metavar="TABLE", help="such a table of trials: start, and any stop, events and conditions")
    add("--sampling-rate", type=float, metavar="HZ", help="for spike times in samples, where the source does not say")
    add("--time-unit", choices=("s", "ms", "us", "samples"), help="of the spike times, if not seconds")
    add("--units-table", metavar="NAME", help="which Units table, in an NWB file that has several")
    add("--cache-dir", default="allen_cache", metavar="FOLDER", help="for Allen downloads (default: allen_cache)")
    filters = group.add_mutually_exclusive_group()
    filters.add_argument(
        "--filter",
        action="append",
        dest="filters",
        metavar="CONDITION",
        type=unquoted,
        help='change one of the quality filters: "amplitude_cutoff <= 0.2", "presence_ratio = any"',
    )
    filters.add_argument("--no-filters", action="store_true", help="keep what Allen's filters or Phy's labels remove")


def add_selection_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing time and units").add_argument
    # Both append to one list, so that results keep the order in which they were typed.
    add(
        "--epoch",
        action="append",
        dest="epochs",
        metavar="NAME",
        type=unquoted,
        help="an epoch that `inspect` lists, all of one name such as NREM, or trials such as "
        '"trials[response=correct]"; may be repeated (default: those of your own table, or else the whole recording)',
    )
    add(
        "--window",
        action="append",
        dest="epochs",
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="an epoch in seconds, named window_1 and so on; may be repeated",
    )
    switch: dict[str, Any] = {"action": "store_true", "default": None}
    add("--align", metavar="COLUMN", help="the trials' column of times from which --around is measured")
    add(
        "--around",
        dest="window",
        nargs=2,
        type=float,
        metavar=("FROM", "TO"),
        help="seconds from that event, or from each trial's start, such as -0.5 1",
    )
    add("--relative", **switch, help="the times in that column count from each trial's start")
    add("--duration", type=float, metavar="S", help="seconds to take from each epoch (default: all)")
    add("--offset", type=float, metavar="S", help="seconds to skip at the start of each epoch (default: 0)")
    add("--bin-size", type=float, metavar="S", help="in seconds (default: 0.1)")
    add("--min-rate", type=float, metavar="HZ", help="keep units above this rate in every epoch (default: 1)")
    add("--region", action="append", dest="regions", metavar="AREA", help="keep units in this area; may be repeated")
    add(
        "--where",
        action="append",
        metavar="CONDITION",
        type=unquoted,
        help='keep units that meet it: "snr > 3"; may be repeated',
    )
    add("--mask-silence", **switch, help="treat dropouts and lost units as missing data, and not as zeros")
    add("--mask-artefacts", **switch, help=ARTEFACTS_HELP)
    add("--drop-duplicates", **switch, help="of two units that share most of their spikes, keep only the larger")


def load_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``load`` that were given."""
    options = _given(args, (*_LOAD, "filters"))
    return {**options, "filters": False} if args.no_filters else options


def bin_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``bin_spikes`` that were given."""
    epochs: dict[str, Any] = {}
    n_windows = 0
    for epoch in args.epochs or ():
        if isinstance(epoch, str):
            epochs[epoch] = epoch
        else:
            n_windows += 1
            epochs[f"window_{n_windows}"] = epoch
    return _given(args, _BIN) | ({"epochs": epochs} if epochs else {})


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

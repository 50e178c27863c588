"""``nwb-mixdpfa inspect``."""

import argparse
import warnings

from .options import Commands
from .source_options import SOURCE_HELP, add_source_options, load_options


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show a recording's units, areas, epochs and rates",
        description="Show what there is to choose from in a recording, and anything in it that looks wrong.",
    )
    parser.add_argument("source", metavar="SOURCE", help=SOURCE_HELP)
    add_source_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..recordings.inspection import describe
    from ..recordings.sources import load_any

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the description lists them
        print(describe(load_any(args.source, cache_dir=args.cache_dir, **load_options(args))))

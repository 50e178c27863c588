"""The command line: argument parsing and printing.

Each module named in ``_COMMANDS`` has ``register(commands)``, which adds its parsers and sets their ``run``.
They import nothing heavy until they run, so that ``--help`` answers at once.
"""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from .._version import __version__
from ..core.caches import ensure_cache_folder
from ..core.errors import InputError
from .printing import tell
from .shell import expand

_COMMANDS = ("demo", "inspect", "cluster", "report", "explore", "asking", "export", "batch", "summarise", "convert")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation that works today would break with the next flag that is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nwb-mixdpfa",
        description="Find functional populations of neurons in a spike-sorted recording, and write them into NWB.",
        epilog="New here? Run `nwb-mixdpfa demo`. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"nwb-mixdpfa {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        import_module(f".{name}", __name__).register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if not hasattr(args, "run"):
        parser.print_help(sys.stderr)
        return 2
    if hasattr(args, "sources"):
        args.sources = expand(args.sources)
    ensure_cache_folder()
    try:
        with _plain_messages():
            status = args.run(args) or 0
        sys.stdout.flush()
        return status
    except InputError as error:
        tell(f"error: {error}")
        return 2
    except BrokenPipeError:  # `| head` has read enough; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        tell(f"error: {error}")
        return 1
    except MemoryError:
        tell("error: There is not enough memory. Use fewer units, a shorter --duration or a larger --bin-size.")
        return 1
    except KeyboardInterrupt:
        tell("Interrupted.")
        return 130


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Print warnings and the package's log as plain lines on standard error."""
    logger = logging.getLogger("nwb_mixdpfa")
    handler, level = _Lines(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot spell must not end the run
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            if not sys.warnoptions:  # these speak to programmers, about libraries that the user did not call
                warnings.simplefilter("ignore", FutureWarning)
                warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

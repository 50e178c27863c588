"""Options that several commands share: the model, the sampler and where results go."""

import argparse
from typing import Any, TypeAlias

from ..core.settings import OPTIONS, Option, Priors, options_of

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


def add_output_options(parser: argparse.ArgumentParser, *, required: bool = True) -> Any:
    """Add ``-o``, ``--in-place`` and ``--overwrite``, and return their group."""
    group = parser.add_argument_group("output")
    place = group.add_mutually_exclusive_group(required=required)
    place.add_argument("-o", "--output", metavar="OUT.nwb", help="write a new file and leave the source as it is")
    place.add_argument("--in-place", action="store_true", help="add the results to the source file itself")
    group.add_argument("--overwrite", action="store_true", help="replace an existing file, or results of the same name")
    return group


def add_fit_options(parser: argparse.ArgumentParser) -> Any:
    """Add the options of ``fit`` and return the sampler's group. Their defaults stay in the library."""
    group = parser.add_argument_group("sampler")
    background = parser.add_argument_group("what is not a population (not for --method paper)")
    for name, option in OPTIONS.items():
        if option.help:
            _add_flag(background if option.role == "background" else group, name, option)
    group.add_argument("--checkpoint", metavar="FOLDER", help="save progress here, and resume from it when run again")
    priors = parser.add_argument_group("priors")
    for name, option in options_of(Priors).items():
        _add_flag(priors, name, option)
    return group


def _add_flag(group: Any, name: str, option: Option) -> None:
    how: dict[str, Any] = {}
    if option.values is bool:
        how = {"action": argparse.BooleanOptionalAction}
    elif isinstance(option.values, tuple):
        how = {"choices": option.values}
    elif isinstance(option.default, float):
        how = {"type": float, "metavar": "X"}
    elif isinstance(option.values, range) or isinstance(option.default, int):
        how = {"type": int, "metavar": "N"}
    how |= option.flag
    text = option.help
    if option.default is not None and option.values is not bool:
        text = f"{text} (default: {str(option.default).removesuffix('.0')})"
    group.add_argument("--" + how.pop("name", name).replace("_", "-"), dest=name, default=None, help=text, **how)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``fit`` that decide its result."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    options = {name: given[name] for name, option in OPTIONS.items() if option.help and name in given}
    if priors := {name: given[name] for name in options_of(Priors) if name in given}:
        options["priors"] = priors
    return options

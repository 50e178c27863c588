"""Options that several commands share: the model, the sampler and where results go."""

import argparse
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[Any]"

_SAMPLER = (
    "method",
    "noise",
    "chains",
    "draws",
    "warmup",
    "seed",
    "init",
    "common_gain",
    "shared",
    "drift",
    "covariates",
    "overshoot",
)
_PRIORS = {
    "nu": "the number of populations is geometric with this parameter; smaller expects more (default: 0.2)",
    "gamma": "Dirichlet concentration of the populations' sizes (default: 1)",
    "alpha": "Poisson mean of a cluster's number of factors (default: 2)",
    "max_factors": "most factors in one cluster (default: 20)",
    "dynamics_dof": "degrees of freedom of the step variance's prior; --method paper (default: 1)",
    "dynamics_variance": "scale of the step variance's prior; --method paper (default: 0.01)",
    "dynamics_intercept": "prior mean of the AR(1) intercept; --method paper (default: 0)",
    "dynamics_slope": "prior mean of the AR(1) slope; --method paper (default: 1)",
}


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
    group.add_argument("--method", choices=("collapsed", "paper"), help="the sampler (default: collapsed)")
    group.add_argument(
        "--noise",
        choices=("negative_binomial", "poisson"),
        help="distribution of the counts (default: negative_binomial; --method paper is always poisson)",
    )
    group.add_argument("--chains", type=int, metavar="N", help="independent chains (default: 4)")
    group.add_argument("--draws", type=int, metavar="N", help="kept iterations per chain (default: the method's)")
    group.add_argument("--warmup", type=int, metavar="N", help="discarded iterations per chain (default: the method's)")
    group.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same result (default: 0)")
    group.add_argument("--init", choices=("one", "singletons"), help="where chains start (default: different places)")
    group.add_argument(
        "--overshoot",
        action="store_true",
        default=None,
        help="with --method paper, update the number of factors as the paper prints it, which inflates that number",
    )
    group.add_argument("--checkpoint", metavar="FOLDER", help="save progress here, and resume from it when run again")

    background = parser.add_argument_group("what is not a population (not for --method paper)")
    background.add_argument(
        "--drift",
        action=argparse.BooleanOptionalAction,
        help="let each unit change slowly on its own, where the counts support that (default: on)",
    )
    background.add_argument(
        "--shared", type=_signals, metavar="N", help="signals on which all units load (default: auto, which infers it)"
    )
    background.add_argument(
        "--common-gain",
        action=argparse.BooleanOptionalAction,
        help="allow only one shared signal, which raises or lowers all units; or none, as --shared 0 does",
    )
    background.add_argument(
        "--covariate",
        dest="covariates",
        action="append",
        metavar="SERIES",
        help="take out a time series of the recording, or trial_average for each unit's mean response; repeatable",
    )

    priors = parser.add_argument_group("priors")
    for name, text in _PRIORS.items():
        kind, metavar = (int, "N") if name == "max_factors" else (float, "X")
        priors.add_argument("--" + name.replace("_", "-"), type=kind, metavar=metavar, help=text)
    return group


def _signals(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a number of signals")
    return text if text == "auto" else int(text)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``fit`` that decide its result."""
    options = {name: getattr(args, name) for name in _SAMPLER if getattr(args, name) is not None}
    if priors := {name: getattr(args, name) for name in _PRIORS if getattr(args, name) is not None}:
        options["priors"] = priors
    return options

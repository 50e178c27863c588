"""Find functional populations of neurons with the mixDPFA model, and write them back into NWB.

The examples in this package run in the folder that ``nwb-mixdpfa demo`` makes, and go on from this one. Its chains are
shorter than the default, to be quick.

Examples:
    >>> import numpy as np
    >>> import nwb_mixdpfa as mx
    >>> session = mx.load("recording.nwb")
    >>> counts = mx.bin_spikes(session, ["rest_1", "task_1"])
    >>> fits = {name: mx.fit(epoch, chains=2, draws=4) for name, epoch in counts.items()}
    >>> fit = fits["rest_1"]
    >>> fit.units.query("clustered")["cluster"].nunique()
    3
    >>> comparison = mx.compare_epochs(fits)
"""

from importlib import import_module
from typing import Any

from ._version import __version__ as __version__

# Names are imported on first use, so that the command line answers --help at once. __init__.pyi lists them too.
_HOMES = {
    "Comparison": "questions.epochs.agreement",
    "Fit": "core.result",
    "InputError": "core.errors",
    "Priors": "core.settings",
    "Session": "core.session",
    "assess": "questions.trust.checks",
    "batch": "batching.run",
    "bin_spikes": "recordings.binning",
    "compare_anatomy": "questions.anatomy",
    "compare_behaviour": "questions.activity.behaviour",
    "compare_conditions": "questions.trials.conditions",
    "compare_epochs": "questions.epochs.comparing",
    "compare_populations": "questions.activity.interaction",
    "describe_factors": "questions.activity.timescales",
    "epoch_profile": "questions.epochs.profile",
    "export_csv": "results.export",
    "fit": "fitting.run",
    "load": "recordings.sources",
    "load_allen": "recordings.nwb.allen_download",
    "order_units": "questions.activity.order",
    "plot": "report.plot",
    "predict": "questions.activity.prediction",
    "reactivation": "questions.activity.reactivation",
    "read_analyses": "results.store",
    "read_comparison": "results.store",
    "read_results": "results.store",
    "replicate": "questions.trust.replication",
    "score": "questions.activity.prediction",
    "simulate": "recordings.simulation",
    "summarise": "results.summary",
    "to_pynapple": "results.pynapple",
    "transform": "questions.activity.transform",
    "trial_average": "questions.trials.responses",
    "tuning": "questions.activity.tuning",
    "write_report": "report.page",
    "write_results": "results.store",
    "write_sorting_properties": "recordings.sorters.properties",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_HOMES[name]}", __name__)
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

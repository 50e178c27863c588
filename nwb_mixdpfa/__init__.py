"""Find functional populations of neurons with the mixDPFA model, and write them back into NWB."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .errors import InputError as InputError

# Names are imported on first use, so that the command line answers --help at once.
_HOMES = {
    "Comparison": "summary.epochs",
    "Fit": "result",
    "InputError": "errors",
    "Priors": "sampler.priors",
    "Session": "session",
    "assess": "trust",
    "batch": "batching",
    "bin_spikes": "binning",
    "compare_anatomy": "summary.anatomy",
    "compare_behaviour": "summary.behaviour",
    "compare_epochs": "comparing",
    "export_csv": "io.export",
    "fit": "fitting",
    "load": "io.sources",
    "load_allen": "io.allen_download",
    "plot": "report.plot",
    "read_analyses": "io.results",
    "read_comparison": "io.results",
    "read_results": "io.results",
    "simulate": "simulation",
    "write_report": "report.page",
    "write_results": "io.results",
    "write_sorting_properties": "io.spikeinterface",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_HOMES[name]}", __name__)
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

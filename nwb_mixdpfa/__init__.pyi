# What editors and type checkers see of the names that __init__.py imports on first use.

from ._version import __version__ as __version__
from .batching.run import batch as batch
from .core.errors import InputError as InputError
from .core.result import Fit as Fit
from .core.session import Session as Session
from .fitting.run import fit as fit
from .questions.anatomy import compare_anatomy as compare_anatomy
from .questions.behaviour import compare_behaviour as compare_behaviour
from .questions.comparing import compare_epochs as compare_epochs
from .questions.epochs import Comparison as Comparison
from .questions.trust import assess as assess
from .recordings.binning import bin_spikes as bin_spikes
from .recordings.nwb.allen_download import load_allen as load_allen
from .recordings.simulation import simulate as simulate
from .recordings.sorters.properties import write_sorting_properties as write_sorting_properties
from .recordings.sources import load as load
from .report import plot as plot
from .report.page import write_report as write_report
from .results.export import export_csv as export_csv
from .results.store import read_analyses as read_analyses
from .results.store import read_comparison as read_comparison
from .results.store import read_results as read_results
from .results.store import write_results as write_results
from .sampler.priors import Priors as Priors

"""Figures. Each function draws on the axes given as ``ax``, or on a new figure, and returns the axes."""

from .activity_figures import factors, interaction, raster, reactivation, transform, tuning
from .animal_figures import animals
from .background_figure import background
from .fit_figures import counts, histogram, rates, similarity, trace, trajectory
from .question_figures import anatomy, ari, behaviour, change, flow
from .trial_figures import conditions, trial_average

__all__ = [
    "anatomy",
    "animals",
    "ari",
    "background",
    "behaviour",
    "change",
    "conditions",
    "counts",
    "factors",
    "flow",
    "histogram",
    "interaction",
    "raster",
    "rates",
    "reactivation",
    "similarity",
    "trace",
    "trajectory",
    "transform",
    "trial_average",
    "tuning",
]

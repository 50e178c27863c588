"""Figures. Each function draws on the axes given as ``ax``, or on a new figure, and returns the axes."""

from .background_figure import background
from .fit_figures import counts, histogram, rates, similarity, trace, trajectory
from .question_figures import anatomy, ari, behaviour, change, flow
from .trial_figures import conditions, trial_average

__all__ = [
    "anatomy",
    "ari",
    "background",
    "behaviour",
    "change",
    "conditions",
    "counts",
    "flow",
    "histogram",
    "rates",
    "similarity",
    "trace",
    "trajectory",
    "trial_average",
]

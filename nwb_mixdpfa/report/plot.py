"""Figures. Each function draws on the axes given as ``ax``, or on a new figure, and returns the axes."""

from .fit_figures import counts, histogram, rates, similarity, trace, trajectory
from .question_figures import anatomy, ari, behaviour, change, flow

__all__ = [
    "anatomy",
    "ari",
    "behaviour",
    "change",
    "counts",
    "flow",
    "histogram",
    "rates",
    "similarity",
    "trace",
    "trajectory",
]

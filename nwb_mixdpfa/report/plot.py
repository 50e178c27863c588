"""Figures. Each function draws on the axes given as ``ax``, or on a new figure, and returns the axes.

``overview`` alone makes and returns a whole figure.
"""

from ..figures.activity import factors, interaction, raster, reactivation, transform, tuning
from ..figures.background import background
from ..figures.comparisons import anatomy, ari, behaviour, change, flow
from ..figures.epochs import epoch_profile, score
from ..figures.fits import counts, histogram, rates, similarity, trace, trajectory
from ..figures.trials import conditions, trial_average
from .animal_figures import animals
from .journal import overview

__all__ = [
    "anatomy",
    "animals",
    "ari",
    "background",
    "behaviour",
    "change",
    "conditions",
    "counts",
    "epoch_profile",
    "factors",
    "flow",
    "histogram",
    "interaction",
    "overview",
    "raster",
    "rates",
    "reactivation",
    "score",
    "similarity",
    "trace",
    "trajectory",
    "transform",
    "trial_average",
    "tuning",
]

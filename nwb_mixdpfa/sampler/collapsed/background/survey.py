"""Find the background before the populations are known, by turns with quick searches for them.

Clusters that were formed without a term have taken it up, and so understate its evidence. Each term that passes
therefore leads to a new search, whose clusters are a better test of the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...priors import PartitionPrior
from ..model import Fitted, Model
from .estimate import Estimate
from .selection import Allowed, is_gain, settled, with_another_signal, with_drift
from .terms import Background

_ROOMY = 6  # factors; a term must not win merely as one factor more than the quick search allows
_SMALLEST_POPULATION = 4  # a quick search leaves chance pairs and triples
_FEW_BENEATH = 0.3  # of the units; with more in populations of their own, the signals are background
_RIVAL_FACTORS = 8  # that one population of all units may have, beyond the number of signals


class Found(NamedTuple):
    """A background, and the model that searches under it."""

    background: Background
    model: Model


def survey(start: Estimate, allowed: Allowed, pilot: Callable[[Model], list[Fitted]], prior: PartitionPrior) -> Found:
    """Choose the terms and fit them. ``pilot`` gives a quick, fine partition under a model."""
    if not (allowed.drift or allowed.most_signals):
        return Found(start.background, start.model)

    def searched(estimate: Estimate) -> Estimate:
        return settled(estimate.of(pilot(start.whole_model(estimate.for_search().background))).refitted(_ROOMY))

    plain = estimate = settled(start.of(pilot(start.model)).refitted(_ROOMY))
    if (drifting := with_drift(estimate, allowed)) is not estimate:
        plain = estimate = searched(drifting)
    while (grown := with_another_signal(estimate, allowed)) is not None:
        estimate = searched(grown)
    if len(estimate.background.signals) and not estimate.background.n_cosines:
        estimate = with_drift(estimate, allowed)  # the signals may have hidden it
    if len(estimate.background.signals) > allowed.least_signals and _one_population(plain, estimate, prior):
        estimate = plain
    background = estimate.for_search().background
    return Found(background, start.whole_model(background))


def _one_population(plain: Estimate, shared: Estimate, prior: PartitionPrior) -> bool:
    """Whether signals of mixed sign are better read as the factors of one population that holds every unit."""
    sizes, n_units = [len(fit.members) for fit in shared.fits], plain.model.n_units
    beneath = sum(size for size in sizes if _SMALLEST_POPULATION <= size <= n_units / 2)
    if is_gain(shared.background) or beneath > _FEW_BENEATH * n_units:
        return False
    model = plain.model.limited(len(shared.background.signals) + _RIVAL_FACTORS)
    whole = model.fit_near(np.arange(model.n_units), None).score + plain.background.cost
    apart = shared.score + prior.log_probability(sizes)
    return whole + prior.log_probability([model.n_units]) > apart

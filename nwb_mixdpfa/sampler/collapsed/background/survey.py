"""Find the background before the populations are known, by turns with quick searches for them.

Clusters that were formed without a term have taken it up, and so understate its evidence. Each term that passes
therefore leads to a new search, whose clusters are a better test of the next.
"""

from collections.abc import Callable

import numpy as np

from ...priors import PartitionPrior
from ..model import Fitted, Model
from .estimate import Estimate
from .selection import MIN_EVIDENCE, Allowed, is_gain, settled, with_another_signal, with_drift
from .terms import Background

_ROOMY = 6  # factors; a term must not win merely as one factor more than the quick search allows
_SMALLEST_POPULATION = 4  # a quick search leaves chance pairs and triples
_FEW_BENEATH = 0.3  # of the units; with more in populations of their own, the signals are background
_NEARLY_ALL = 0.8  # of the units; the baseline of a smaller cluster is no gain common to all
_SEVERAL_BENEATH = 4  # firm populations show the same, where most units of a large recording are too quiet to place
_RIVAL_FACTORS = 8  # that one population of all units may have, beyond the number of signals


def survey(
    start: Estimate, allowed: Allowed, pilot: Callable[[Model], list[Fitted]], prior: PartitionPrior
) -> Estimate:
    """Choose the terms and fit them. ``pilot`` gives a quick, fine partition under a model."""
    if not (allowed.drift or allowed.most_signals):
        return start

    def searched(estimate: Estimate) -> Estimate:
        return settled(estimate.of(pilot(start.whole_model(estimate.for_search().background))).refitted(_ROOMY))

    plain = estimate = settled(start.of(pilot(start.model)).refitted(_ROOMY))
    if (drifting := with_drift(estimate, allowed)) is not estimate:
        plain = estimate = searched(drifting)
    if allowed.most_signals and max(len(fit.members) for fit in plain.fits) > _NEARLY_ALL * start.model.n_units:
        # A cluster of all units would hide a gain as its baseline, so look for one between single units.
        grown = with_another_signal(settled(plain.of(start.fits).refitted()), allowed._replace(one_sign=True))
        if grown is not None and _beneath(gained := searched(grown), 0.5, 1.0) == 0:
            estimate = gained
    while (grown := with_another_signal(estimate, allowed, searched)) is not None:
        for _ in range(len(estimate.background.signals) - 1):  # later signals are weaker, and change the clusters less
            if (further := with_another_signal(grown, allowed)) is None:
                break
            grown = further
        estimate = searched(grown)
    if len(estimate.background.signals) and not estimate.background.n_cosines:
        estimate = with_drift(estimate, allowed)  # the signals may have hidden it
    if len(estimate.background.signals) > allowed.least_signals and _one_population(plain, estimate, prior):
        estimate = plain
    return estimate.for_search()


def pruned_background(labels: np.ndarray, background: Background, allowed: Allowed) -> Background:
    """The terms that are still background once the populations are known.

    A quick search can take the arcs of a ring for populations, and one of its directions for a signal. If the arcs
    end as one population of nearly all units, signals of mixed sign are its factors.
    """
    whole = np.bincount(labels).max() > _NEARLY_ALL * len(labels)
    chosen = len(background.signals) > allowed.least_signals
    return background.without_signals() if whole and chosen and not is_gain(background) else background


def _beneath(estimate: Estimate, above: float, up_to: float) -> float:
    """The share of all units that are in populations whose own share lies in a range."""
    sizes, n_units = np.array([len(fit.members) for fit in estimate.fits]), estimate.model.n_units
    return (
        sizes[(sizes >= _SMALLEST_POPULATION) & (sizes > above * n_units) & (sizes <= up_to * n_units)].sum() / n_units
    )


def _firm_populations(estimate: Estimate) -> int:
    """How many of the clusters explain their members clearly better than solitude does."""
    model = estimate.model
    return sum(
        fit.score - sum(model.refit(model.singles[unit]).score for unit in fit.members) > MIN_EVIDENCE
        for fit in estimate.fits
        if len(fit.members) >= _SMALLEST_POPULATION
    )


def _one_population(plain: Estimate, shared: Estimate, prior: PartitionPrior) -> bool:
    """Whether signals of mixed sign are better read as the factors of one population that holds every unit."""
    sizes = [len(fit.members) for fit in shared.fits]
    if is_gain(shared.background) or _beneath(shared, 0.0, 0.5) > _FEW_BENEATH:
        return False
    if _firm_populations(shared) >= _SEVERAL_BENEATH:
        return False
    model = plain.model.limited(len(shared.background.signals) + _RIVAL_FACTORS)
    whole = model.fit_near(np.arange(model.n_units), None).score + plain.background.cost
    apart = shared.score + prior.log_probability(sizes)
    return whole + prior.log_probability([model.n_units]) > apart

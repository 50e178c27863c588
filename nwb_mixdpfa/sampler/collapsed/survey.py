"""Choose the background: search under 0, 1, 2… signals, and keep the number with the highest merit.

Signals are added with the fine partition that the first stage of a search gives, until that gains no more. But the
first stage allows few factors, and so favours signals. They are kept only if they also beat a whole search with none.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.tuning import MOST_FACTORS, TERM_COST
from ..cores import in_parallel
from ..priors import PartitionPrior
from ..runner import generator
from .background.estimate import Estimate
from .background.selection import Allowed, merit, settled, with_another_signal, with_drift, with_tied_signals
from .climb import STAGES, Climb

_ROUNDS = 2  # on the background, before a search and again after it


class _Judged(NamedTuple):
    merit: float  # with the partition's prior
    estimate: Estimate


def survey(start: Estimate, allowed: Allowed, prior: PartitionPrior, seed: int) -> Estimate:
    """The background under which all runs search, with a fine partition."""
    if not (allowed.drift or allowed.most_signals):
        return start
    n_units = start.model.n_units

    def judged(estimate: Estimate) -> _Judged:
        return _Judged(merit(estimate) + prior.log_probability([len(fit.members) for fit in estimate.fits]), estimate)

    def searched(estimate: Estimate, first: int, last: int) -> _Judged:
        """After these stages of a search, of which a later one goes on from the estimate's own partition."""
        labels, background = np.arange(n_units), estimate.for_search().background
        for fit in estimate.fits if first else ():
            labels[fit.members] = fit.members[0]
        model = start.whole_model(background).limited(STAGES[first].most_factors)
        climb = Climb(model, labels, prior, generator(seed, 7, first, len(background.signals)))
        for stage in STAGES[first : last + 1]:
            climb.advance(stage)
        return judged(settled(estimate.of(climb.fits()).refitted(MOST_FACTORS), _ROUNDS))

    def with_next(last: _Judged) -> _Judged | None:
        """With the fewest further signals that raise the merit, looking on while it is within one's cost."""
        rival = last
        while rival.merit > last.merit - TERM_COST * n_units:
            if (grown := with_another_signal(rival.estimate, allowed, _ROUNDS)) is None:
                break
            # Clusters that formed along a signal hide it, so it is also judged with those that it leads to.
            rival = max(judged(grown), searched(grown, 0, 0), key=lambda own: own.merit)
            if rival.merit > last.merit or len(grown.background.signals) <= allowed.least_signals:
                return rival
        return None

    def with_all(last: _Judged) -> _Judged:
        return last if (grown := with_next(last)) is None else with_all(grown)

    fewest = judged(with_drift(searched(start, 0, 0).estimate, allowed, _ROUNDS))
    if allowed.least_signals or (first := with_next(fewest)) is None:
        best = with_all(fewest) if allowed.least_signals else fewest
    else:
        tasks = (partial(with_all, first), partial(searched, fewest.estimate, 1, 2))
        best, without = in_parallel(lambda task: task(), tasks)
        if best.merit <= without.merit and searched(best.estimate, 1, 2).merit <= without.merit:
            best = fewest
    if best is fewest:
        return fewest.estimate.for_search()
    return with_drift(with_tied_signals(best.estimate, allowed), allowed, _ROUNDS).for_search()

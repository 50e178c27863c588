"""The recording in wider bins, on which most of a search is done for a fraction of the cost.

Sums keep slow activity whole and weaken fast activity. So the last stage of a search and every draw use the real bins.
"""

import math
from typing import NamedTuple

import numpy as np

from ..cores import in_parallel
from ..interface import Observations
from .background.estimate import Estimate, Known
from .background.terms import Background
from .folding import fold_observations, unfold, with_background
from .model import Fitted, Model

_PLAIN_BINS, _PLAIN_UNITS = 750, 120  # beyond these, the bins in a sum grow with the units and the root of the length
_FEWEST_BINS = 500  # that are left; fewer would miss weak populations
_FEWEST_IN_SEGMENT = 3  # that are left, on average; with fewer, trials would have no dynamics


class Coarse(NamedTuple):
    """Every unit alone in summed bins, and the way back."""

    start: Estimate
    wide_bin: np.ndarray  # (time,) the sum that each real bin is in

    def lifted(self, fine: Estimate, background: Background, fits: list[Fitted]) -> Estimate:
        """A coarse background and its clusters, added to the start in the real bins and refitted there."""
        whole = fine.background._replace(
            weights=np.hstack([fine.background.weights, background.weights]),
            prior_mean=np.append(fine.background.prior_mean, background.prior_mean),
            prior_variance=np.hstack([fine.background.prior_variance, background.prior_variance]),
            signals=background.signals[:, self.wide_bin],
            signal_covariance=background.signal_covariance,
            n_cosines=background.n_cosines,
        )
        estimate = fine.under(whole, refit=False) if len(background.prior_mean) else fine
        return estimate.of(self.refitted(estimate.model, fits))

    def refitted(self, model: Model, fits: list[Fitted]) -> list[Fitted]:
        """Coarse clusters under a model of the real bins."""
        stretch = math.log(len(self.wide_bin) / (self.wide_bin[-1] + 1))

        def refit(fit: Fitted) -> Fitted:
            parameters = fit.parameters._replace(log_timescale=np.minimum(fit.parameters.log_timescale + stretch, 8.0))
            return model.refit(fit._replace(parameters=parameters))

        return in_parallel(refit, fits)


def summed_bins(n_units: int, n_bins: int, segment_length: float) -> int:
    """How many bins go into one."""
    wanted = math.sqrt(n_bins / _PLAIN_BINS) * max(n_units / _PLAIN_UNITS, 1.0)
    return max(min(round(wanted), n_bins // _FEWEST_BINS, int(segment_length // _FEWEST_IN_SEGMENT)), 1)


def coarse_level(fine: Estimate) -> Coarse | None:
    """The coarse twin of a starting estimate, or None for a recording that is cheap as it is."""
    data, n_bins = fine.model.data, int(fine.model.data.n_bins)
    if (width := summed_bins(fine.model.n_units, n_bins, data.segment_length)) == 1:
        return None
    timeline = fine.known.timeline
    firsts, lengths, segment = timeline.first_bins, timeline.lengths, timeline.segment
    n_sums = np.maximum(np.round(lengths / width), 1).astype(int)
    within = (np.arange(n_bins) - firsts[segment]) * n_sums[segment] // lengths[segment]
    wide_bin = (np.cumsum(n_sums) - n_sums)[segment] + within
    starts = np.flatnonzero(np.diff(wide_bin, prepend=-1))

    # What is known of the background, and how many bins were seen, become a fixed part of the log rate.
    counts = unfold(data.counts, n_bins)
    exposure = np.add.reduceat(np.exp(unfold(data.background, n_bins)) * (counts >= 0), starts, axis=1)
    sums = np.where(exposure > 0, np.add.reduceat(counts.clip(min=0.0), starts, axis=1), np.nan)
    fixed = np.log(np.where(exposure > 0, exposure, width), dtype=np.float32)
    wide = timeline.summed(starts)
    folded = fold_observations(Observations(sums, wide), data.overdispersed)
    model = Model(with_background(folded, fixed), fine.model.priors)
    known = Known(np.empty((0, len(starts))), wide, fixed)
    return Coarse(Estimate(known, Background.empty(model.n_units, len(starts), 0), model, model.singles), wide_bin)

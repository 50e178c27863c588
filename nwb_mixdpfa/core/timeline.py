"""Where each bin lies: in which segment, at which place in its trial, and when. Plain arrays, for the sampler too."""

from functools import cached_property

import numpy as np

TRIALS_TO_AVERAGE = 4  # the mean of fewer can express most of any trajectory
TRIALS_TO_EXCHANGE = 10  # with fewer segments there are too few ways to exchange them
BINS_IN_HALF = 20  # with fewer, the fit of a half says little of any trajectory
DRIFT_COSINES = 4  # up to two swings in an epoch count as drift; more would take in slow populations


class Timeline:
    """The bins of one epoch. Each array has a value for each bin. ``core.counts.timeline_of`` reads one from counts.

    Args:
        starts: true in the first bin of each segment, bin 0 included.
        place: the bins' places in their trials, counted alike from any aligning event. By default from each start.
        times: when the bins were recorded, in any unit. By default evenly and in order.
        observed: whether any unit was observed. By default all bins were.
    """

    def __init__(
        self,
        starts: np.ndarray,
        place: np.ndarray | None = None,
        times: np.ndarray | None = None,
        observed: np.ndarray | None = None,
    ) -> None:
        bins = np.arange(len(starts))
        self.starts, self.segment = starts, np.cumsum(starts) - 1
        self.first_bins = np.flatnonzero(starts)  # (segment,)
        self.place = bins - self.first_bins[self.segment] if place is None else place
        self.times = bins if times is None else times
        self.observed = np.ones(len(bins), bool) if observed is None else observed

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, bins: slice | np.ndarray) -> "Timeline":
        """Some of the bins, which keep their places."""
        starts = np.diff(self.segment[bins], prepend=-1) != 0
        return Timeline(starts, self.place[bins], self.times[bins], self.observed[bins])

    @property
    def n_segments(self) -> int:
        return len(self.first_bins)

    @property
    def n_places(self) -> int:
        return int(self.place.max()) + 1

    @property
    def lengths(self) -> np.ndarray:
        """(segment,) in bins."""
        return np.diff(self.first_bins, append=len(self))

    @property
    def in_trials(self) -> bool:
        """Whether there are enough segments to treat them as trials."""
        return self.n_segments >= TRIALS_TO_EXCHANGE

    @cached_property
    def drift_clock(self) -> np.ndarray:
        """From 0 to 1, half by the time that has passed and half by the bins: a unit drifts in the gaps too."""
        ordered = np.sort(self.times)
        ranks = sum(np.searchsorted(ordered, self.times, side) for side in ("left", "right")) / 2
        by_bins, span = ranks / len(self), ordered[-1] - ordered[0]
        return np.asarray(0.5 * (by_bins + (self.times - ordered[0]) / span) if span else by_bins)

    def drift_basis(self, n_cosines: int = DRIFT_COSINES) -> np.ndarray:
        """(cosine, time) the slowest cosines over the drift clock, centred. Drift is any combination of them."""
        waves = np.sqrt(2.0) * np.cos(np.pi * np.arange(1, n_cosines + 1)[:, None] * self.drift_clock)
        return waves - waves.mean(axis=1, keepdims=True)

    def blocks(self, number: int) -> np.ndarray:
        """For each bin, its block of time. There are at most so many, about equally observed. Trials stay whole.

        A segment that would fill two blocks, such as an epoch that is pooled with trials, is cut.
        """
        before = np.cumsum(self.observed) - self.observed
        if self.in_trials:
            long = self.lengths > 2 * max(len(self) / number, np.median(self.lengths))
            before = np.where(long[self.segment], before, before[self.first_bins][self.segment])
        return np.unique(np.minimum(before * number // self.observed.sum(), number - 1), return_inverse=True)[1]

    def halves(self) -> tuple[slice, slice]:
        """The earlier and the later half of what was observed."""
        observed = np.flatnonzero(self.observed)
        middle = self._cut(observed, len(observed) // 2, len(observed) / 6)
        return slice(observed[0], middle), slice(middle, observed[-1] + 1)

    def middle(self, span: slice, n_bins: int) -> slice:
        """About so many observed bins from the middle of a span, with the unobserved ones between them."""
        observed = span.start + np.flatnonzero(self.observed[span])
        if (spare := len(observed) - n_bins) <= 0:
            return span
        start = self._cut(observed, spare // 2, n_bins / 6)
        rest = observed[observed >= start]
        return slice(start, self._cut(rest, n_bins, n_bins / 6) if n_bins < len(rest) else span.stop)

    def _cut(self, observed: np.ndarray, rank: int, leeway: float) -> int:
        """The bin before which ``rank`` of some bins lie, or the start of a trial within ``leeway`` of so many."""
        errors = np.abs(np.searchsorted(observed, self.first_bins) - rank)
        if self.in_trials and errors.min() <= leeway:
            return int(np.clip(self.first_bins[errors.argmin()], observed[0], observed[-1] + 1))
        return int(observed[rank])

    def earlier(self, lag: int) -> np.ndarray:
        """For each bin, the one that lies ``lag`` bins before it in its segment, or −1."""
        sources = np.arange(len(self)) - lag
        inside = (sources >= 0) & (sources < len(self))
        return np.where(inside & (self.segment[sources * inside] == self.segment), sources, -1)

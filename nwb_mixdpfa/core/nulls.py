"""What chance is: ways to move activity in time that keep some things and break others. Plain arrays.

A move gives, for each bin, the bin whose value it takes. Bins that were not ``seen`` stay where they are.
"""

from collections.abc import Iterator

import numpy as np
from scipy.fft import dct, idct

from .timeline import Timeline

_NEIGHBOURHOODS = 10  # trials are exchanged within a tenth of the epoch, over which drift changes little
_FEWEST_NEIGHBOURS = 5  # two units are given the same trial once in so many times
_BLOCKED = 0.5  # the chance of staying, beyond luck, from which conditions come in blocks
_MOST_STRETCH = 1.4  # of the blocks' lengths; with less, too many orders repeat the real one
_BATCH = 100


def shift(timeline: Timeline, share: float, phase: float | None = None, seen: np.ndarray | None = None) -> np.ndarray:
    """Move a series on by about a ``share`` of the epoch, wrapping round.

    This keeps its values and its autocorrelation, and breaks what it shares with others, drift included. A response
    that comes in every segment moves by the share ``phase`` of one, by default ``share``, however many there are.
    Trials move whole, and then ``turn``. Fewer segments would have too few places to go to, and are cut.
    """
    source, bins = np.arange(len(timeline)), np.flatnonzero(timeline.observed if seen is None else seen)
    number, phase = timeline.n_segments, share if phase is None or timeline.n_segments == 1 else phase
    if not timeline.in_trials:
        source[bins] = np.roll(bins, round((int(share * number) + phase) / number * len(bins)))
        return source
    lags = len(bins) - np.searchsorted(bins, timeline.first_bins[1:])
    source[bins] = np.roll(bins, lags[np.abs(lags - share * len(bins)).argmin()])
    return source[turn(timeline, phase, seen)]


def turn(timeline: Timeline, phases: float | np.ndarray, seen: np.ndarray | None = None) -> np.ndarray:
    """Move each segment on within itself by a share of its length, wrapping round.

    This keeps each segment's values, and so the drift. With a phase for each segment, it breaks the mean response.
    """
    source, bins = np.arange(len(timeline)), np.flatnonzero(timeline.observed if seen is None else seen)
    segment = timeline.segment[bins]
    lengths = np.bincount(segment, minlength=timeline.n_segments)
    firsts, steps = (np.cumsum(lengths) - lengths)[segment], np.round(phases * lengths).astype(int)[segment]
    source[bins] = bins[firsts + (np.arange(len(bins)) - firsts - steps) % lengths[segment]]
    return source


def exchange(
    timeline: Timeline, rng: np.random.Generator, seen: np.ndarray | None = None, *, keep_drift: bool
) -> np.ndarray:
    """Put the trials in another order. With ``keep_drift``, each stays among its neighbours.

    This keeps the mean response over trials, and breaks what series share from trial to trial. Trials of one length
    are exchanged whole. Past the end of a short one, the longer ones are exchanged alone.
    """
    source = np.arange(len(timeline))
    bins = source.copy() if seen is None else np.flatnonzero(seen)
    trial, place, n_trials = timeline.segment[bins], timeline.place[bins], timeline.n_segments
    among = max(n_trials // _NEIGHBOURHOODS, _FEWEST_NEIGHBOURS) if keep_drift else n_trials
    near = (trial + rng.integers(among)) // among if among < n_trials else 0 * trial
    peers = (near * timeline.n_places + place) * n_trials  # with a trial added, one key that sorts by all three
    source[bins[np.argsort(peers + trial)]] = bins[np.argsort(peers + rng.permutation(n_trials)[trial])]
    return source


def sticky_shuffles(codes: np.ndarray, number: int, rng: np.random.Generator) -> np.ndarray:
    """(number, trial) the real conditions, then orders of them that stay with one condition as long as they do.

    This keeps the lengths of runs, which line up with slow activity more often than single trials do, and breaks which
    trial had which condition. Each condition's trials are cut into runs of random length, and the runs are shuffled.
    Blocks can be regular too, so their real order is instead shifted and stretched, where that loses no condition.
    """
    by_luck = np.sum((np.bincount(codes) / len(codes)) ** 2)
    stickiness = max(0.0, (np.mean(codes[1:] == codes[:-1]) - by_luck) / (1 - by_luck))
    ordered = np.sort(codes)
    cuts = (rng.random((number, len(codes))) >= stickiness) | (np.diff(ordered, prepend=-1) != 0)
    keys = np.take_along_axis(rng.random(cuts.shape), np.cumsum(cuts, axis=1) - 1, axis=1)
    shuffles = ordered[np.argsort(keys, axis=1, kind="stable")]
    if stickiness > _BLOCKED:
        rates = _MOST_STRETCH ** rng.uniform(-1, 1, (number, 1)) * rng.choice([-1, 1], (number, 1))
        places = np.floor(rates * np.arange(len(codes)) + rng.uniform(0, len(codes), (number, 1))).astype(int)
        stretched = codes[places % len(codes)]
        whole = np.all([(stretched == code).any(axis=1) for code in range(codes.max() + 1)], axis=0)
        shuffles[whole] = stretched[whole]
    shuffles[0] = codes
    return shuffles


class Surrogates:
    """Surrogates of one series, which keep its spectrum and break its timing. A finding must beat two kinds.

    The first kind flips the signs of the series' cosine coefficients at random. These are nearly independent both for
    a stationary series and for one that drifts, where a circular shift would add a false jump. But such surrogates
    are Gaussian, and bouts coincide more often than they do. So the second kind is also given the series' own values,
    by one round of iterated amplitude adjustment (Schreiber and Schmitz 1996).
    """

    def __init__(self, values: np.ndarray) -> None:
        centred = self.centre(values)
        self.varies = bool(np.linalg.norm(centred) > 1e-9 * np.linalg.norm(values - values.mean()))
        self.values = _unit_length(centred) * self.varies

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Some (..., time) values, less the part that every surrogate has in common with the series."""
        return values - values.mean(axis=-1, keepdims=True)

    def batches(self, number: int, rng: np.random.Generator, *, both_kinds: bool = True) -> Iterator[np.ndarray]:
        """(kind, surrogate, time) arrays, centred and of length 1. The very first of each kind is the series."""
        for start in range(0, number, _BATCH):
            flipped = self._flipped(rng)
            batch = np.stack([flipped, self._with_own_values(flipped, rng)]) if both_kinds else flipped[None]
            if start == 0:
                batch[:, 0] = self.values
            yield batch

    def _flipped(self, rng: np.random.Generator) -> np.ndarray:
        return idct(rng.choice([-1.0, 1.0], (_BATCH, len(self.values))) * dct(self.values, norm="ortho"), norm="ortho")

    def _with_own_values(self, flipped: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        spectrum, ordered = dct(self.values, norm="ortho"), np.sort(self.values)[None]

        def ranked(series: np.ndarray) -> np.ndarray:
            adjusted = np.empty_like(series)
            np.put_along_axis(adjusted, series.argsort(axis=1), ordered, axis=1)
            return adjusted

        return ranked(idct(np.copysign(spectrum, dct(ranked(flipped))), norm="ortho"))


class TrialSurrogates(Surrogates):
    """Surrogates of how a series departs from its mean over trials. Each bin keeps its place in its trial.

    The first kind flips the signs of cosine coefficients taken across the trials, which keeps how alike neighbouring
    trials are. The second exchanges whole trials among neighbours, which keeps the series' values and its drift.
    """

    def __init__(self, values: np.ndarray, timeline: Timeline) -> None:
        self._timeline, self._place = timeline, np.unique(timeline.place, return_inverse=True)[1]
        self._order, self._sizes = np.argsort(self._place, kind="stable"), np.bincount(self._place)
        super().__init__(values)

    def centre(self, values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values[..., self._order], np.cumsum(self._sizes) - self._sizes, axis=-1)
        return values - (sums / self._sizes)[..., self._place]

    def _flipped(self, rng: np.random.Generator) -> np.ndarray:
        trial, place = self._timeline.segment, self._place
        table = np.zeros((place.max() + 1, trial.max() + 1))
        table[place, trial] = self.values
        signs = rng.choice([-1.0, 1.0], (_BATCH, 1, table.shape[1]))
        return _unit_length(self.centre(idct(signs * dct(table, norm="ortho"), norm="ortho")[:, place, trial]))

    def _with_own_values(self, flipped: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        exchanged = [self.values[exchange(self._timeline, rng, keep_drift=True)] for _ in range(_BATCH)]
        return _unit_length(self.centre(np.array(exchanged)))


def _unit_length(series: np.ndarray) -> np.ndarray:
    return series / np.linalg.norm(series, axis=-1, keepdims=True).clip(min=1e-300)

"""Correlations between two sets of series at a range of lags, and their distribution if the sets are independent."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import uniform_filter1d
from scipy.stats import chi

from .residuals import Trends, normal_scores, smooth

# Gaussian widths in bins, and those of the slower part that is taken away. Taking it away leaves many more
# independent samples, so a fast link shows on the first scale; a slow one in sparse counts needs the last.
SCALES = ((0.8, 5.0), (2.5, 15.0), (6.0, None))
# The bins that each scale needs. In under a hundred widths, the spectra are too rough to say what chance is.
BINS_FOR_SCALE = tuple(round(100 * width) for width, _ in SCALES)
_ENVELOPE_PARTS = 4  # of the recording, over which the size of the fluctuations is evened out
_BANDS = 40  # of frequency, evenly spaced in its logarithm
_NARROWEST_BAND = 4  # frequencies; in narrower ones a spectrum is mostly noise
_LONGEST_MEMORY = 40  # bins; the ends of segments matter only where segments are not much longer than this
_BLOCKS, _RESAMPLES = 16, 200  # for the range of a lag
_LAG_RANGE = (0.005, 0.995)


class View(NamedTuple):
    """Series on one scale, uncorrelated and of unit variance."""

    values: np.ndarray  # (series, time) made normal and even in size, with zeros between the segments
    plain: np.ndarray  # the same without that, which would blur a lag
    seen: np.ndarray  # (time,)
    spectrum: np.ndarray  # (band, series, series) the share of the covariance in each band
    memory: np.ndarray  # (step,) the mean product of bins 1, 2, … apart in one segment


class Match(NamedTuple):
    """Two views set against each other."""

    p_value: float  # for the best of the lags
    strength: float  # the first canonical correlation at that lag
    chance: float


class Lags:
    """Lags from −``reach`` to ``reach`` bins, within the segments of one recording."""

    def __init__(self, trends: Trends, reach: int) -> None:
        self._trends, self.reach, timeline = trends, reach, trends.timeline
        self._places = np.arange(len(timeline)) + reach * timeline.segment
        self._length = next_fast_len(len(self._places), real=True)
        n_frequencies = self._length // 2 + 1
        edges = np.geomspace(1, max(n_frequencies / _NARROWEST_BAND, 1), _BANDS).astype(int) * _NARROWEST_BAND
        self._edges = np.unique(np.append(0, edges[edges < n_frequencies - _NARROWEST_BAND]))
        self._sizes = np.diff(self._edges, append=n_frequencies)
        self._cosines = np.cos(2 * np.pi * (self._edges + self._sizes / 2) / self._length)
        # The share of bins that have a partner so many steps later in their segment.
        segment, steps = timeline.segment, range(1, min(_LONGEST_MEMORY, timeline.lengths.max()))
        self._paired = [segment[step:] == segment[:-step] for step in steps]
        self._paired_share = np.array([paired.sum() / len(segment) for paired in self._paired])

    def views(self, activity: np.ndarray) -> list[View]:
        """(series, time) activity on each scale, without drift and mean response."""
        seen, left = np.isfinite(activity).all(axis=0), self._trends.detrend(activity)
        views = []
        for width, slower in SCALES:
            plain = smooth(left, self._trends.timeline, width)
            if slower and (fast := plain - smooth(left, self._trends.timeline, slower)).any():
                plain = fast
            values = self._evened(plain, seen)
            plain[:, seen] = _whitened(plain[:, seen])
            values[:, seen] = _whitened(normal_scores(_whitened(values[:, seen])))
            waves = rfft(values, self._length).T
            spectrum = np.add.reduceat(waves[:, :, None] * waves[:, None, :].conj(), self._edges)
            spectrum /= max(np.einsum("bkk->", spectrum).real / len(values), 1e-300)
            memory = [np.vdot(values[:, k:], values[:, :-k] * paired) for k, paired in enumerate(self._paired, 1)]
            apart = self._apart(values), self._apart(plain * seen), self._apart(seen)
            views.append(View(*apart, spectrum, np.array(memory) / max(np.vdot(values, values), 1e-300)))
        return views

    def correlations(self, one: View, other: View) -> np.ndarray:
        """(lag, series, other series), with ``other`` the later at positive lags."""
        overlap = self._shifted(one.seen[None], other.seen[None])
        return self._shifted(one.values, other.values) / overlap.clip(min=1.0)

    def match(self, one: View, other: View, correlations: np.ndarray) -> Match:
        """Test the largest of the lagged correlations, or of what is left of them.

        Their covariance under independence follows from the two spectra (Bartlett's formula). The statistic at one lag
        is then χ, and Rice's formula gives how often it crosses a level as the lag changes.
        """
        correlations = correlations.clip(-0.999, 0.999)
        overlap = self._shifted(one.seen[None], other.seen[None])[:, 0, 0]
        n_terms = correlations[0].size
        weighted = one.spectrum / (2.0 * self._sizes[:, None, None])
        covariance = np.einsum("fac,fbd->abcd", weighted, other.spectrum.conj()).real.reshape(n_terms, n_terms)
        by_band = np.einsum("faa,fbb->f", weighted, other.spectrum).real
        if not by_band.sum() > 0 or not overlap.any():
            return Match(1.0, 0.0, 0.0)
        roughness = max(2.0 * (1.0 - by_band @ self._cosines / by_band.sum()), 1e-9)
        # A spectrum takes the ends of segments for forgetting, but both sets forget at the same ends.
        lasting = one.memory * other.memory
        covariance *= max((1 + 2 * (lasting / self._paired_share).sum()) / max(1 + 2 * lasting.sum(), 0.1), 1.0)
        covariance *= self._length / np.sqrt(one.seen.sum() * other.seen.sum()) / self._trends.freedom
        # Fisher's transform is close to normal even when few samples are independent, with three fewer of them.
        inflation = 1.0 / np.sqrt((1.0 - 3.0 * covariance.diagonal()).clip(min=0.05))
        fisher = np.arctanh(correlations).reshape(-1, n_terms) / inflation
        share = overlap / np.sqrt(one.seen.sum() * other.seen.sum())
        statistic = np.sqrt(
            share * np.einsum("la,ab,lb->l", fisher, np.linalg.pinv(covariance, hermitian=True), fisher)
        )
        best, level = statistic.argmax(), statistic.max()
        tail = chi.sf(level, n_terms)
        crossings = min(np.sqrt(roughness / (2 * np.pi)) * chi.pdf(level, n_terms), tail)
        return Match(
            p_value=min(1.0, tail + 2 * self.reach * crossings),
            strength=float(np.linalg.norm(correlations[best], 2)),
            chance=self._chance(covariance, correlations.shape[1:], roughness),
        )

    def chance_explained(self, one: View, direction: np.ndarray, other: View) -> float:
        """The share of the variance along a direction of one view that an independent view would seem to explain."""
        own, others = (direction @ one.spectrum @ direction).real, np.einsum("fkk->f", other.spectrum).real
        return float((own * others / (2.0 * self._sizes)).sum())

    def best_lag(self, pairs: list[tuple[View, View]], rng: np.random.Generator) -> tuple[int, int, int]:
        """The lag of the highest canonical correlation, and its 99% range when blocks of time are resampled."""
        firsts = self._places[np.flatnonzero(np.diff(self._trends.timeline.blocks(_BLOCKS), prepend=-1))]
        blocks, n = [slice(*ends) for ends in pairwise([*firsts, None])], len(firsts)
        times = np.vstack([np.ones(n), rng.multinomial(n, np.full(n, 1 / n), _RESAMPLES)])
        heights = np.zeros((len(times), 2 * self.reach + 1))
        for one, other in pairs:
            products, first, second = (
                np.tensordot(times, [self._shifted(left, right, block) for block in blocks], 1)
                for left, right in (
                    (one.plain, other.plain),
                    (one.plain**2, other.seen[None]),
                    (one.seen[None], other.plain**2),
                )
            )
            correlations = products / np.sqrt((first * second).clip(min=1e-12))
            explained = np.linalg.eigvalsh(correlations @ correlations.swapaxes(2, 3))[..., -1]
            heights += explained
        lags = heights.argmax(axis=1) - self.reach
        low, high = np.quantile(lags, _LAG_RANGE, method="nearest")
        return int(lags[0]), int(min(low, lags[0])), int(max(high, lags[0]))

    def _apart(self, values: np.ndarray) -> np.ndarray:
        apart = np.zeros((*values.shape[:-1], self._places[-1] + 1))
        apart[..., self._places] = values
        return apart

    def _shifted(self, one: np.ndarray, other: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """(lag, series, other series) sums of one[t] × other[t + lag] over a part of the time."""
        start, stop, _ = part.indices(one.shape[1])
        low, high = start - self.reach, stop + self.reach
        padded = np.zeros((len(other), high - low))
        padded[:, max(-low, 0) : min(high, other.shape[1]) - low] = other[:, max(low, 0) : high]
        windows = np.lib.stride_tricks.sliding_window_view(padded, stop - start, axis=1)
        return one[:, start:stop] @ windows.transpose(1, 2, 0)

    def _evened(self, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Of like size throughout. Two sets that are restless at the same times would seem linked."""
        width = max(len(seen) // _ENVELOPE_PARTS, 1)
        values = values * seen
        power, weight = (uniform_filter1d(part, width, mode="reflect") for part in (values**2, seen.astype(float)))
        values = values / np.sqrt((power / weight.clip(min=1e-9)).clip(min=1e-12))
        for bins in self._trends.groups:
            # One more trial of the usual size keeps a mean of few trials from being small by chance.
            power = ((values[:, bins] ** 2).sum(axis=2) + 1.0) / (seen[bins].sum(axis=1) + 1.0)
            values[:, bins] /= np.sqrt(power)[..., None]
        return values

    def _chance(self, covariance: np.ndarray, shape: tuple[int, ...], roughness: float) -> float:
        """About the strength that the best lag has by chance."""
        rng, variances = np.random.default_rng(0), covariance.diagonal().reshape(shape)
        n_lags = max(1, round(1 + 2 * self.reach * min(np.sqrt(roughness) / 2, 1.0)))
        draws = rng.normal(size=(max(64 // n_lags, 4), n_lags, *shape)) * np.sqrt(variances)
        return float(np.tanh(np.linalg.norm(draws, 2, axis=(2, 3)).max(axis=1).mean()))


def _whitened(values: np.ndarray) -> np.ndarray:
    """Uncorrelated series of unit variance, each as close to its own original as can be."""
    if not values.size:
        return values
    values = values - values.mean(axis=1, keepdims=True)
    variances, rotation = np.linalg.eigh(values @ values.T / values.shape[1])
    return rotation / np.sqrt(variances.clip(min=1e-12)) @ rotation.T @ values

"""Series cut into octaves of frequency, each still spread over time, and their covariances in any blocks of time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from ...core.timeline import Timeline
from ..cores import in_parallel
from .evidence import Bands

BLOCKS = 16  # of time, from which halves are drawn; with 8 or 64, halves of real recordings agree as well
_SLOWEST_SAMPLES = 8  # the slowest octaves are one band, so that any half of the time has a few of its samples
_NOISE_SHARE = 0.5  # of a unit's variance in its quietest fast band is its own, so no unit is an assembly's trajectory
_FAST_BANDS = 3
_MOST_KEPT = 200_000_000  # products of pairs of units in blocks, at four bytes each
_COINCIDENCE = 2.0  # nats, the most that one sample may say for a pair; two bursts can meet by chance


class Octave(NamedTuple):
    """One band of frequency."""

    samples: np.ndarray  # (sample, series) float32
    blocks: np.ndarray  # (sample,) the block of time in which each lies
    freedom: float = 1.0  # the share of the samples that regression has left independent


def octaves(series: np.ndarray, timeline: Timeline, blocks: np.ndarray) -> list[Octave]:
    """An orthogonal transform of (series, time) less its mean, the fastest band first. Segments stay apart."""
    lengths, firsts = timeline.lengths, timeline.first_bins
    parts: list[tuple[int, np.ndarray, np.ndarray]] = []
    sums = np.empty((len(series), 1, len(lengths)), np.float32)
    for length in np.unique(lengths).tolist():
        own = np.flatnonzero(lengths == length)
        spectrum = dct(series.take(firsts[own, None] + np.arange(length), axis=1), norm="ortho", overwrite_x=True)
        sums[:, 0, own] = spectrum[..., 0]
        for octave, samples, shares in _split(spectrum, length):
            parts.append((octave, samples, (firsts[own, None] + (shares * length).astype(int)).ravel()))
    for octave, samples, shares in _split(dct(sums, norm="ortho"), len(timeline)):
        parts.append((octave, samples, firsts[(shares * len(firsts)).astype(int)]))
    if not parts:
        return []
    slowest = np.sort(np.concatenate([np.full(len(bins), octave) for octave, _, bins in parts]))[-_SLOWEST_SAMPLES:][0]
    bands = []
    for band in sorted({min(octave, slowest) for octave, *_ in parts}):
        samples, bins = zip(*(part[1:] for part in parts if min(part[0], slowest) == band), strict=True)
        bands.append(Octave(np.ascontiguousarray(np.concatenate(samples)), blocks[np.concatenate(bins)]))
    return bands


def unbroken(timeline: Timeline, kept: np.ndarray) -> Timeline:
    """For the timeline of some ``kept`` bins, one whose segments also end where bins were dropped."""
    return Timeline(timeline.starts | (np.diff(kept, prepend=-1) > 1))


def read_out(weights: np.ndarray, series: np.ndarray) -> np.ndarray:
    """(sum, time) of (unit, time) series with (octave, unit, sum) weights, as if there were one segment."""
    n_bins, sums = series.shape[1], 0.0
    octave = np.log2(n_bins / np.arange(1, n_bins + 1)).astype(int).clip(max=len(weights) - 1)
    for number, own in enumerate(weights):
        sums = sums + dct(own.T.astype(np.float32) @ series) * (octave == number)
    return idct(sums)


def _split(spectrum: np.ndarray, n_bins: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each octave of (series, piece, cosine) coefficients, as samples, with how far through its piece each lies."""
    cosines = np.arange(1, spectrum.shape[-1])
    octave = np.ceil(np.log2(n_bins / cosines)).astype(int)
    for own in np.unique(octave).tolist():
        first, last = cosines[octave == own][[0, -1]]
        samples = idct(spectrum[..., first : last + 1], norm="ortho")
        yield own, samples.reshape(len(samples), -1).T, (np.arange(samples.shape[-1]) + 0.5) / samples.shape[-1]


def without(bands: list[Octave], known: list[Octave]) -> list[Octave]:
    """Regress each band on known series. A band in which they could explain most of anything is dropped."""
    kept = []
    for band, regressors in zip(bands, known, strict=True):
        directions, sizes, _ = np.linalg.svd(regressors.samples, full_matrices=False)
        directions = directions[:, sizes > 1e-2]  # each series has variance 1, so less is rounding
        if (freedom := 1 - directions.shape[1] / len(directions)) >= 0.5:
            samples = band.samples - directions @ (directions.T @ band.samples)
            kept.append(Octave(samples, band.blocks, band.freedom * freedom))
    return kept


class Products:
    """Gives each band's sums of products between units in any blocks of time."""

    def __init__(self, bands: list[Octave]) -> None:
        self._bands, n_units = bands, bands[0].samples.shape[1]
        # In a band with many samples, adding up the blocks' own products is far quicker than multiplying anew.
        long = sum(len(band.samples) > n_units for band in bands)
        self._by_block = in_parallel(_products_by_block, bands[: min(long, _MOST_KEPT // (BLOCKS * n_units**2))])

    def within(self, b: int, chosen: np.ndarray) -> np.ndarray:
        """(unit, unit) of a band, in the blocks that a mask has ``chosen``, which must be some."""
        if b >= len(self._by_block):
            # With a copy NumPy multiplies in full, which for few samples is quicker than mirroring a triangle.
            return (samples := self._bands[b].samples[chosen[self._bands[b].blocks]]).T @ samples.copy()
        first, *others = np.flatnonzero(chosen)
        own = self._by_block[b][first].copy()
        for block in others:
            own += self._by_block[b][block]
        return own


class Covariances:
    """Gives the bands' covariances in any blocks of time."""

    def __init__(self, bands: list[Octave], log_size: np.ndarray) -> None:
        self._bands, self._log_size, self._products = bands, log_size, Products(bands)
        noise = np.min([np.mean(band.samples**2, axis=0) for band in bands[:_FAST_BANDS]], axis=0)
        self._floor = _NOISE_SHARE * noise.astype(float) + 1e-6
        self._peaks = [
            np.array([np.abs(band.samples[band.blocks == block]).max(axis=0, initial=0) for block in range(BLOCKS)])
            for band in bands
        ]

    def within(self, chosen: np.ndarray) -> Bands:
        """In the blocks that a mask has ``chosen``."""
        units, blocks = np.arange(len(self._floor)), np.flatnonzero(chosen)
        covariance, sizes = np.zeros((len(units), len(self._bands), len(units)), np.float32), np.zeros(len(self._bands))
        for b, (band, peaks) in enumerate(zip(self._bands, self._peaks, strict=True)):
            if not (n := int(chosen[band.blocks].sum())):
                continue
            own = self._products.within(b, chosen)
            own[units, units] = np.maximum(
                own.diagonal(), peaks[blocks].max(axis=0) ** 2 * np.sqrt(0.5 * n / _COINCIDENCE)
            )
            np.multiply(own, np.float32(1 / n), out=covariance[:, b])
            sizes[b] = n * band.freedom
        variance = np.array(covariance[units, :, units], float, order="C")
        return Bands(covariance, variance, sizes, self._floor, self._log_size)


def _products_by_block(band: Octave) -> list[np.ndarray]:
    return [own.T @ own for own in (band.samples[band.blocks == block] for block in range(BLOCKS))]

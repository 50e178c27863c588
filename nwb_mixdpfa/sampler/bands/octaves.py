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


class Covariances:
    """Gives the bands' covariances in any blocks of time."""

    def __init__(self, bands: list[Octave], log_size: np.ndarray) -> None:
        self._bands, self._log_size, n_units = bands, log_size, bands[0].samples.shape[1]
        noise = np.min([np.mean(band.samples**2, axis=0) for band in bands[:_FAST_BANDS]], axis=0)
        self._floor = _NOISE_SHARE * noise.astype(float) + 1e-6
        self._peaks = [
            np.array([np.abs(band.samples[band.blocks == block]).max(axis=0, initial=0) for block in range(BLOCKS)])
            for band in bands
        ]
        # In a band with many samples, adding up the blocks' own products is far quicker than multiplying anew.
        long = sum(len(band.samples) > n_units for band in bands)
        self._by_block = in_parallel(_products_by_block, bands[: min(long, _MOST_KEPT // (BLOCKS * n_units**2))])

    def within(self, chosen: np.ndarray) -> Bands:
        """In the blocks that a mask has ``chosen``."""
        units, blocks = np.arange(len(self._floor)), np.flatnonzero(chosen)
        covariance, sizes = np.zeros((len(units), len(self._bands), len(units)), np.float32), np.zeros(len(self._bands))
        for b, (band, peaks) in enumerate(zip(self._bands, self._peaks, strict=True)):
            if not (n := int(chosen[band.blocks].sum())):
                continue
            if b < len(self._by_block):
                own = self._by_block[b][blocks[0]].copy()
                for block in blocks[1:]:
                    own += self._by_block[b][block]
            else:  # with a copy NumPy multiplies in full, which for few samples is quicker than mirroring a triangle
                own = (samples := band.samples[chosen[band.blocks]]).T @ samples.copy()
            own[units, units] = np.maximum(
                own.diagonal(), peaks[blocks].max(axis=0) ** 2 * np.sqrt(0.5 * n / _COINCIDENCE)
            )
            np.multiply(own, np.float32(1 / n), out=covariance[:, b])
            sizes[b] = n * band.freedom
        variance = np.array(covariance[units, :, units], float, order="C")
        return Bands(covariance, variance, sizes, self._floor, self._log_size)


def _products_by_block(band: Octave) -> list[np.ndarray]:
    return [own.T @ own for own in (band.samples[band.blocks == block] for block in range(BLOCKS))]

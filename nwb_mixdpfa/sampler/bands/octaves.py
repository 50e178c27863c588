"""Series cut into octaves of frequency, each still spread over time, and their covariances in any blocks of time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from ...core.timeline import Timeline
from .evidence import Bands

BLOCKS = 16  # of time, from which halves are drawn; with 8 or 64, halves of real recordings agree as well
_SLOWEST_SAMPLES = 8  # the slowest octaves are one band, so that any half of the time has a few of its samples
_NOISE_SHARE = 0.5  # of a unit's variance in its quietest fast band is its own, so no unit is an assembly's trajectory
_FAST_BANDS = 3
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


def noise_floor(bands: list[Octave]) -> np.ndarray:
    """(unit,) the least private variance."""
    return _NOISE_SHARE * np.min([np.mean(band.samples**2, axis=0) for band in bands[:_FAST_BANDS]], axis=0) + 1e-6


def covariances(bands: list[Octave], chosen: np.ndarray, floor: np.ndarray, log_size: np.ndarray) -> Bands:
    """In the blocks of time that a (block,) mask has ``chosen``."""
    units = np.arange(len(floor))
    covariance, sizes = np.zeros((len(units), len(bands), len(units)), np.float32), np.zeros(len(bands))
    for b, band in enumerate(bands):
        if n := len(samples := band.samples[chosen[band.blocks]]):
            own = samples.T @ samples / np.float32(n)
            largest = np.maximum(samples.max(axis=0), -samples.min(axis=0))
            own[units, units] = np.maximum(own.diagonal(), largest**2 / np.sqrt(2 * _COINCIDENCE * n))
            covariance[:, b], sizes[b] = own, n * band.freedom
    return Bands(
        covariance, np.array(covariance[units, :, units], float, order="C"), sizes, floor.astype(float), log_size
    )

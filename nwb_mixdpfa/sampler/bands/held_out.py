"""How well some units predict others, in blocks of time from which the prediction was not learnt.

Every figure comes as replicates: an array whose first row is from all the blocks, and whose further rows each leave
one block out. Any function of such arrays has its jackknife standard error from ``standard_error``.
"""

from typing import NamedTuple

import numpy as np

from ...core.artefacts import artefact_bins
from ..band_weight import band_weight
from ..interface import Observations
from . import _observed
from .octaves import octaves, without
from .stabilised import stabilised

BLOCKS = 20  # fewer leave a test few degrees of freedom, and shorter ones depend on each other
_UNITS_AT_ONCE = 200  # to bound the memory; as many are enough to weigh the bands
_MOST_DIMENSIONS = 12
_STRANGERS = 4  # sets of outsiders that are averaged


class Samples(NamedTuple):
    """Counts as nearly independent samples in octaves of frequency, in each of which every unit has variance 1."""

    values: np.ndarray  # (unit, block, sample) float32, with zeros where a block has fewer samples than another
    band: np.ndarray  # (block, sample) from the fastest, and -1 at those zeros
    weights: np.ndarray  # (band,) the typical size of the correlations in it, beyond chance


def samples_of(observations: Observations, n_blocks: int = BLOCKS) -> Samples:
    """Without artefacts, covariates and any trial average. Shared signals stay, since fits differ in what they take."""
    if (artefacts := artefact_bins(observations.counts)).any():
        observations = observations._replace(counts=np.where(artefacts, np.float32("nan"), observations.counts))
    observed, unbroken = _observed(observations)
    blocks, rng, n_units = observed.timeline.blocks(n_blocks), np.random.default_rng(0), len(observed.counts)
    known = observed.covariates
    regressors = None if known is None or not len(known) else octaves(known.astype(np.float32), unbroken, blocks)
    n_parts = -(-n_units // _UNITS_AT_ONCE)
    for part in range(n_parts):
        bands = octaves(stabilised(observed._replace(counts=observed.counts[part::n_parts]), rng), unbroken, blocks)
        if not (bands := without(bands, regressors) if regressors else bands):
            return Samples(np.zeros((n_units, 1, 1), np.float32), np.full((1, 1), -1), np.ones(1))
        scaled = [own.samples / np.sqrt(np.mean(own.samples**2, axis=0) + 1e-12) for own in bands]
        if not part:
            block = np.unique(np.concatenate([own.blocks for own in bands]), return_inverse=True)[1]
            sizes = np.bincount(block)
            place = np.argsort(np.argsort(block, kind="stable")) - (np.cumsum(sizes) - sizes)[block]
            band = np.full((len(sizes), sizes.max()), -1)
            band[block, place] = np.repeat(np.arange(len(bands)), [len(own) for own in scaled])
            values, weights = np.zeros((n_units, *band.shape), np.float32), np.array([*map(band_weight, scaled)])
        values[part::n_parts, block, place] = np.concatenate(scaled).T
    return Samples(values, band, weights)


def common_weights(epochs: list[Samples]) -> np.ndarray:
    """One weight for each band, so that epochs are seen through the same filter."""
    most = max(len(own.weights) for own in epochs)
    return np.mean([np.pad(own.weights, (0, most - len(own.weights)), "edge") for own in epochs], axis=0)


class Predictor:
    """Ridge regressions between the units of one epoch. Sets of units are given as rows."""

    def __init__(self, values: np.ndarray) -> None:
        """Take over (unit, block, sample) values, and scale each unit's to length 1."""
        values /= np.sqrt(np.einsum("ibs,ibs->i", values, values))[:, None, None] + 1e-12
        self._values, self._squares = values, np.einsum("ibs,ibs->bi", values, values)
        self.n_units, self.n_blocks = values.shape[:2]

    @classmethod
    def of(cls, samples: Samples, weights: np.ndarray, rows: np.ndarray | slice = slice(None)) -> "Predictor":
        return cls(samples.values[rows] * np.sqrt(weights[samples.band]).astype(np.float32))

    def halves(self) -> list["Predictor"]:
        """Of the earlier and the later blocks."""
        return [Predictor(half.copy()) for half in np.array_split(self._values, 2, axis=1)]

    def correlation(self, sources: np.ndarray, targets: np.ndarray | None = None) -> np.ndarray:
        """(replicate, target) of each with its prediction from the sources, itself apart. By default of all units.

        Held-out correlations fall below zero where there is nothing to learn, so the value is kept from doing so.
        """
        values = _correlation(self._sums(sources, targets))
        return np.where(values[0] < 0, values - values[0], values)

    def _sums(self, sources: np.ndarray, targets: np.ndarray | None) -> np.ndarray:
        """(3, block, target) the product of the target and its prediction, and the squares of each."""
        if not len(sources):
            return np.zeros((3, self.n_blocks, self.n_units if targets is None else len(targets)))
        regression = self._regression(sources, targets)
        return regression.sums(regression.weights)

    def _regression(self, sources: np.ndarray, targets: np.ndarray | None) -> "_Regression":
        own = self._values if targets is None else self._values[targets]
        targets = np.arange(self.n_units) if targets is None else targets
        given = self._values[sources].swapaxes(0, 1)
        among, across = given @ given.swapaxes(1, 2), given @ own.transpose(1, 2, 0)
        ridge = np.sqrt(len(sources)) / 2 * np.eye(len(sources), dtype=np.float32)
        inverse = np.linalg.inv(among.sum(axis=0) - among + ridge)
        weights = inverse @ (across.sum(axis=0) - across)
        place, target = np.nonzero(sources[:, None] == targets)
        weights[:, :, target] = -inverse[:, :, place] / inverse[:, place, place][:, None]
        weights[:, place, target] = 0
        return _Regression(among, across, self._squares[:, targets], weights)

    def ties(self, targets: np.ndarray) -> np.ndarray:
        """(target, unit) plain correlations, in all the blocks."""
        series = self._values.reshape(self.n_units, -1)
        return series[targets] @ series.T

    def advantages(self, other: "Predictor", sources: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
        """Here and in another epoch, (replicate, target) how much better its own weights predict than the other's."""
        here, there = (epoch._regression(sources, targets) for epoch in (self, other))
        return [
            _correlation(own.sums(own.weights)) - _correlation(own.sums(foreign.weights.mean(axis=0)))
            for own, foreign in ((here, there), (there, here))
        ]

    def coherence(self, members: np.ndarray) -> np.ndarray:
        """(replicate,) the mean correlation of the members with their predictions from each other."""
        return self.correlation(members, members).mean(axis=1)

    def coherence_by_block(self, members: np.ndarray) -> np.ndarray:
        """(block,) the same within each."""
        product, predicted, actual = self._sums(members, members).astype(float)
        return np.mean(product / np.sqrt(np.maximum(predicted * actual, 1e-24)), axis=1)

    def dimension(self, members: np.ndarray) -> np.ndarray:
        """(replicate,) the participation ratio of what the members share, along the components that hold up."""
        shared = self._components(members)
        return shared.sum(axis=1) ** 2 / (shared**2).sum(axis=1) if shared.size else np.full(len(shared), np.nan)

    def _components(self, members: np.ndarray) -> np.ndarray:
        """(replicate, component) the shared variance along each that holds up in held-out time."""
        among, private = self._products(members)
        directions = np.linalg.eigh(among.sum(axis=0) - among)[1][..., ::-1][..., :_MOST_DIMENSIONS]
        noise = np.einsum("bi,bik->bk", private, directions**2)
        shared = replicates((directions * (among @ directions)).sum(axis=1) - noise)
        return shared[:, np.logical_and.accumulate(shared[0] > 2 * standard_error(shared))]

    def _products(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(block, member, member) those of the members, and (block, member) the private part of their squares."""
        given, private = self._values[members].swapaxes(0, 1), 1 - self.correlation(members, members)[0] ** 2
        return given @ given.swapaxes(1, 2), self._squares[:, members] * private

    def from_strangers(self, members: np.ndarray, outsiders: np.ndarray) -> np.ndarray:
        """(replicate,) the same when as many outsiders predict them, through whatever all units share."""
        others = np.random.default_rng(0).permutation(outsiders)
        size = max(len(members) - 1, 1)
        sets = [others[k * size : (k + 1) * size] for k in range(np.clip(len(others) // size, 1, _STRANGERS))]
        return np.mean([self.correlation(sources, members) for sources in sets], axis=(0, 2))


def dimensions_by_block(epochs: list[Predictor], members: np.ndarray) -> list[np.ndarray]:
    """For each epoch, (block,) jackknife pseudo-values of the dimension. They are NaN where there is none to compare.

    All are measured in one subspace. An epoch's own faint components are found or lost by luck, which no block shows.
    """
    held = [own._components(members).shape[1] for own in epochs]
    figures = [np.full(own.n_blocks, np.nan) for own in epochs]
    if max(held) < 2:
        return figures
    products = (own._products(members) for own in epochs)
    total = sum(among.sum(axis=0) - np.diag(private.sum(axis=0)) for among, private in products)
    basis = np.linalg.eigh(total)[1][:, -sum(held) :]
    for place in np.flatnonzero(held):
        among, private = epochs[place]._products(members)
        shared = replicates(basis.T @ (among @ basis - private[..., None] * basis))
        ratio = np.trace(shared, axis1=1, axis2=2) ** 2 / (shared**2).sum(axis=(1, 2))
        if round(ratio[0]):  # or else the matrix is mostly noise
            figures[place] = len(among) * ratio[0] - (len(among) - 1) * ratio[1:]
    return figures


class _Regression(NamedTuple):
    """Each block's products, and the weights from the other blocks."""

    among: np.ndarray  # (block, source, source)
    across: np.ndarray  # (block, source, target)
    squares: np.ndarray  # (block, target)
    weights: np.ndarray  # (block, source, target)

    def sums(self, weights: np.ndarray) -> np.ndarray:
        product, predicted = (weights * self.across).sum(axis=1), (weights * (self.among @ weights)).sum(axis=1)
        return np.array([product, predicted, self.squares])


def _correlation(sums: np.ndarray) -> np.ndarray:
    product, predicted, actual = (replicates(part.astype(float)) for part in sums)
    return product / np.sqrt(np.maximum(predicted * actual, 1e-24))


def replicates(by_block: np.ndarray) -> np.ndarray:
    """The sum over the first axis, and then that sum without each block."""
    total = by_block.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - by_block])


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of a figure, from its replicates."""
    return np.sqrt((len(values) - 2) * values[1:].var(axis=0))

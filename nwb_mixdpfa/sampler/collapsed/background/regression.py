"""Every unit's weights on some regressors, with the trajectories of its cluster integrated out.

A trajectory is let to answer a change in the weights by any combination of the regressors. That is the direction in
which the two can stand in for each other, and it keeps each cluster's equations at trajectories × regressors.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..folding import unfold
from ..kernels.sites import Folded
from .linearised import Linearised

_CHUNK = 2048  # bins whose products of regressors are held at once


class Weights(NamedTuple):
    """The posterior of the weights."""

    mean: np.ndarray  # (unit, regressor)
    variance: np.ndarray  # (unit, regressor)
    volume: float  # the log of the posterior volume over the prior's
    evidence: float  # relative to weights of zero


class _Group(NamedTuple):
    """All the clusters that have one number of trajectories, their members listed one cluster after another."""

    members: np.ndarray
    starts: np.ndarray  # (cluster,) the place of each one's first member
    owner: np.ndarray  # (member,) the cluster
    loadings: np.ndarray  # (member, trajectory)
    stiffness: np.ndarray  # (cluster, trajectory, regressor, regressor) the prior's curvature along the regressors

    def system(self, curvature: np.ndarray) -> np.ndarray:
        """(cluster, trajectory × regressor, the same) the curvature of the trajectories' answers."""
        n_clusters, d, m, _ = self.stiffness.shape
        pairs = (self.loadings[:, :, None] * self.loadings[:, None, :]).reshape(-1, d * d)
        flat = curvature.reshape(-1, m * m)
        if d == 1:
            sums = np.add.reduceat(pairs * flat, self.starts)
        else:
            parts = zip(np.split(pairs, self.starts[1:]), np.split(flat, self.starts[1:]), strict=True)
            sums = np.array([left.T @ right for left, right in parts])
        system = sums.reshape(n_clusters, d, d, m, m)
        system[:, np.arange(d), np.arange(d)] += self.stiffness
        return system.swapaxes(2, 3).reshape(n_clusters, d * m, d * m)

    def answer(self, inverse: np.ndarray, push: np.ndarray) -> np.ndarray:
        """(member, regressor) what each member gets from the trajectories' answer to the members' ``push``."""
        total = np.add.reduceat(self.loadings[:, :, None] * push[:, None, :], self.starts)
        answer = _times(inverse, total.reshape(len(total), -1)).reshape(total.shape)
        return np.einsum("ik,ikm->im", self.loadings, answer[self.owner])

    def doubt(self, inverse: np.ndarray) -> np.ndarray:
        """(member, regressor, regressor) the covariance of what each member gets from the answer."""
        n_clusters, d, m, _ = self.stiffness.shape
        blocks = inverse.reshape(n_clusters, d, m, d, m).swapaxes(2, 3).reshape(n_clusters, d * d, m * m)
        pairs = (self.loadings[:, :, None] * self.loadings[:, None, :]).reshape(-1, d * d)
        parts = zip(np.split(pairs, self.starts[1:]), blocks, strict=True)
        return np.concatenate([own @ block for own, block in parts]).reshape(-1, m, m)


class Regression:
    """The evidence as a quadratic function of the weights, to be solved under any prior."""

    def __init__(self, data: Folded, around: Linearised, design: np.ndarray, weights: np.ndarray) -> None:
        """``design`` is (regressor, time), and ``weights`` are the present ones."""
        self._curvature = _unit_curvatures(around.curvature, design)
        self._linear = around.slope @ design.T + _times(self._curvature, weights)
        self._groups, self._held = _groups(data, around, design), 0.0
        for group in self._groups:
            own = self._curvature[group.members]
            system = group.system(own)
            self._held += np.linalg.slogdet(system)[1].sum()
            answer = group.answer(np.linalg.inv(system), _times(own, weights[group.members]))
            self._linear[group.members] -= _times(own, answer)

    def solve(self, mean: np.ndarray, variance: np.ndarray) -> Weights:
        """The posterior under independent normal priors, whose ``variance`` is (unit, regressor)."""
        linear = self._linear + mean / variance
        precision = self._curvature + np.eye(len(mean)) / variance[:, :, None]
        covariance = np.linalg.inv(precision)
        share = covariance @ self._curvature
        weights, spread = _times(covariance, linear), np.einsum("imm->im", covariance).copy()
        log_determinant = np.linalg.slogdet(precision)[1].sum() + np.log(variance).sum() - self._held
        for group in self._groups:
            own, curvature = share[group.members], self._curvature[group.members]
            system = group.system(own / variance[group.members, :, None])
            inverse = np.linalg.inv(system)
            weights[group.members] += _times(own, group.answer(inverse, _times(curvature, weights[group.members])))
            spread[group.members] += ((own @ group.doubt(inverse)) * own).sum(axis=2)
            log_determinant += np.linalg.slogdet(system)[1].sum()
        evidence = 0.5 * ((linear * weights).sum() - (mean**2 / variance).sum() - log_determinant)
        return Weights(weights, spread, float(-0.5 * log_determinant), float(evidence))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _unit_curvatures(curvature: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(unit, regressor, regressor) with each unit's offset free."""
    m = len(design) + 1
    rows, columns = np.triu_indices(m)
    design, sums = np.vstack([np.ones(design.shape[1]), design]), np.zeros((len(curvature), len(rows)))
    for start in range(0, design.shape[1], _CHUNK):
        part = design[:, start : start + _CHUNK]
        sums += curvature[:, start : start + _CHUNK] @ (part[rows] * part[columns]).T
    full = np.empty((len(curvature), m, m))
    full[:, rows, columns] = full[:, columns, rows] = sums
    return full[:, 1:, 1:] - full[:, 1:, :1] * full[:, :1, 1:] / (full[:, :1, :1] + 1e-9)


def _groups(data: Folded, around: Linearised, design: np.ndarray) -> list[_Group]:
    linked = unfold(data.links[:-1], design.shape[1]) > 0
    first, now, before = design[:, ~linked], design[:, linked], design[:, np.roll(linked, -1)]
    starts, cross = first @ first.T + 1e-6 * np.eye(len(design)), now @ before.T
    late, early = now @ now.T, before @ before.T
    groups = []
    for d in sorted({len(block.log_timescale) for block in around.blocks}):
        blocks = [block for block in around.blocks if len(block.log_timescale) == d]
        sizes = np.array([len(block.members) for block in blocks])
        a = expit(np.array([block.log_timescale for block in blocks]))[..., None, None]
        groups.append(
            _Group(
                members=np.concatenate([block.members for block in blocks]),
                starts=np.cumsum(sizes) - sizes,
                owner=np.repeat(np.arange(len(blocks)), sizes),
                loadings=np.concatenate([block.loadings for block in blocks]),
                stiffness=starts + (late - a * (cross + cross.T) + a * a * early) / (1.0 - a * a),
            )
        )
    return groups

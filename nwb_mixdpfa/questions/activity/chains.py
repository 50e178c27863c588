"""The block-tridiagonal precision of AR(1) trajectories, given independent information in each bin."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from .timescales import Dynamics


class ChainPrior:
    """The prior precision of (trajectory, time) paths that start afresh in each segment."""

    def __init__(self, dynamics: Dynamics, starts: np.ndarray) -> None:
        variance, a = dynamics.variance[:, None], dynamics.slope[:, None]
        step = ~starts[1:] / (variance * (1 - a * a))
        self.beside = -a * step  # (trajectory, time − 1)
        self.diagonal = starts / variance + np.pad(step, ((0, 0), (1, 0))) + np.pad(a * a * step, ((0, 0), (0, 1)))

    def times(self, paths: np.ndarray) -> np.ndarray:
        """The precision times (…, trajectory, time) paths."""
        product = self.diagonal * paths
        product[..., 1:] += self.beside * paths[..., :-1]
        product[..., :-1] += self.beside * paths[..., 1:]
        return product


class ChainPosterior:
    """A prior together with (time, trajectory, trajectory) information."""

    def __init__(self, prior: ChainPrior, information: np.ndarray) -> None:
        n_bins, d, _ = information.shape
        self._prior, self._blocks = prior, information + prior.diagonal.T[..., None] * np.eye(d)
        bands = np.zeros((n_bins, d, d + 1))
        for below in range(d):
            bands[:, : d - below, below] = np.diagonal(self._blocks, -below, 1, 2)
        bands[:-1, :, d] = prior.beside.T
        self._factor = cholesky_banded(bands.reshape(-1, d + 1).T, lower=True, overwrite_ab=True, check_finite=False)

    def solve(self, slopes: np.ndarray) -> np.ndarray:
        """The covariance times (trajectory, time) slopes."""
        solved = cho_solve_banded((self._factor, True), slopes.T.ravel(), check_finite=False)
        return solved.reshape(-1, len(slopes)).T

    def covariances(self) -> np.ndarray:
        """(time, trajectory, trajectory) within each bin."""
        return _inverse_blocks(self._blocks, self._prior.beside.T[..., None] * np.eye(self._blocks.shape[1]))[0]


def _inverse_blocks(diagonal: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same blocks of a symmetric block-tridiagonal matrix's inverse, by eliminating every other row in turn."""
    n = len(diagonal)
    if n == 1:
        return np.linalg.inv(diagonal), above
    n_odd, n_inner = n // 2, (n - 1) // 2  # odd rows, and those of them that have a row on either side
    own = 1.0 / diagonal[1::2] if diagonal.shape[1] == 1 else np.linalg.inv(diagonal[1::2])
    left, right = own @ _turned(above[::2]), own[:n_inner] @ above[1::2]
    reduced = diagonal[::2].copy()
    reduced[:n_odd] -= above[::2] @ left
    reduced[1:] -= _turned(above[1::2]) @ right
    even, between = _inverse_blocks(reduced, -above[::2][:n_inner] @ right)
    with_left = -left @ even[:n_odd]
    with_left[:n_inner] -= right @ _turned(between)
    with_right = -left[:n_inner] @ between - right @ even[1:]
    own -= with_left @ _turned(left)
    own[:n_inner] -= with_right @ _turned(right)
    blocks, beside = np.empty_like(diagonal), np.empty_like(above)
    blocks[::2], blocks[1::2], beside[::2], beside[1::2] = even, own, _turned(with_left), with_right
    return blocks, beside


def _turned(blocks: np.ndarray) -> np.ndarray:
    return blocks.swapaxes(1, 2)

"""A small cluster's evidence by annealed importance sampling (Neal 2001), sharing only its priors with the package.

The state is each trajectory's standardised innovations, then offsets, log dispersions, standardised loadings, log
spreads, log timescales and the baseline's log scale. It moves by Hamiltonian Monte Carlo. The path starts at the prior,
except that offsets start near the units' mean rates.
"""

import math

import numba
import numpy as np
from scipy.special import gammaln, logsumexp

from nwb_mixdpfa.sampler.collapsed.kernels.laplace import (
    BASELINE_MEAN_SCALE,
    LOG_TIMESCALE_MEAN,
    LOG_TIMESCALE_VARIANCE,
    OFFSET_VARIANCE,
    SPREAD_SCALE,
    SPREAD_SHAPE,
)

LEAPS = 25


@numba.njit(error_model="numpy")
def _parts(state, n, d, n_bins):
    rest, p = state[d * n_bins :], d - 1
    innovations, loadings = state[: d * n_bins].reshape(d, n_bins), rest[2 * n : n * (2 + p)].reshape(n, p)
    return innovations, rest[:n], rest[n : 2 * n], loadings, rest[n * (2 + p) : -d - 1], rest[-d - 1 : -1], rest[-1:]


@numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _density(state, counts, above, centres, d, beta, slope):
    """Return the start's log density and the log ratio of the target to it. Write the slope of start + β · ratio."""
    n, n_bins = counts.shape
    noise, offsets, log_phi, loadings, log_spread, log_tau, log_scale = _parts(state, n, d, n_bins)
    slope[:] = 0.0
    d_noise, d_offsets, d_phi, d_loadings, d_spread, d_tau, d_scale = _parts(slope, n, d, n_bins)
    a, scale, weights = 1 / (1 + np.exp(-log_tau)), math.exp(log_scale[0]), np.empty(d)
    paths, d_paths, root = noise.copy(), np.zeros((d, n_bins)), np.sqrt(1 - a * a)
    for k in range(d):
        for t in range(1, n_bins):
            paths[k, t] = a[k] * paths[k, t - 1] + root[k] * noise[k, t]

    ratio = 0.0
    for i in range(n):
        phi, d_weights = math.exp(log_phi[i]), np.zeros(d)
        weights[0] = scale
        for k in range(1, d):
            weights[k] = loadings[i, k - 1] * math.exp(log_spread[k - 1] / 2)
        for t in range(n_bins):
            eta, y = offsets[i], counts[i, t]
            for k in range(d):
                eta += weights[k] * paths[k, t]
            rate = math.exp(eta)
            soft, residual = math.log1p(phi * rate), (y - rate) / (1 + phi * rate)
            ratio += y * eta - (y + 1 / phi) * soft
            d_offsets[i] += residual
            d_phi[i] += soft / phi - y + residual
            for k in range(d):
                d_weights[k] += residual * paths[k, t]
                d_paths[k, t] += residual * weights[k]
        for j in range(above.shape[1]):
            ratio += above[i, j] * math.log1p(j * phi)
            d_phi[i] += above[i, j] * j * phi / (1 + j * phi)
        ratio += ((offsets[i] - centres[i]) ** 2 - offsets[i] ** 2 / OFFSET_VARIANCE - math.log(OFFSET_VARIANCE)) / 2
        d_offsets[i] += offsets[i] - centres[i] - offsets[i] / OFFSET_VARIANCE
        d_scale[0] += d_weights[0] * scale
        for k in range(1, d):
            d_loadings[i, k - 1] = d_weights[k] * math.exp(log_spread[k - 1] / 2)
            d_spread[k - 1] += d_weights[k] * weights[k] / 2
    for k in range(d):
        for t in range(n_bins - 1, 0, -1):
            d_paths[k, t - 1] += a[k] * d_paths[k, t]
            d_noise[k, t] = root[k] * d_paths[k, t]
            d_tau[k] += d_paths[k, t] * (paths[k, t - 1] - a[k] / root[k] * noise[k, t]) * a[k] * (1 - a[k])
        d_noise[k, 0] = d_paths[k, 0]

    slope *= beta
    d_noise -= noise
    d_loadings -= loadings
    d_offsets -= offsets - centres
    d_phi += (1 - np.exp(log_phi)) / 2
    d_spread += SPREAD_SCALE * np.exp(-log_spread) - SPREAD_SHAPE
    d_tau -= (log_tau - LOG_TIMESCALE_MEAN) / LOG_TIMESCALE_VARIANCE
    d_scale += 1 - scale / BASELINE_MEAN_SCALE
    start = -((noise**2).sum() + (loadings**2).sum() + ((offsets - centres) ** 2).sum()) / 2
    start += (log_phi - np.exp(log_phi)).sum() / 2 - (
        (log_tau - LOG_TIMESCALE_MEAN) ** 2
    ).sum() / LOG_TIMESCALE_VARIANCE / 2
    start -= (SPREAD_SHAPE * log_spread + SPREAD_SCALE * np.exp(-log_spread)).sum()
    return start + log_scale[0] - scale / BASELINE_MEAN_SCALE, ratio


@numba.njit(error_model="numpy")
def _anneal(state, counts, above, centres, d, betas, stiffness, rng):
    """One particle's log weight."""
    slope, log_weight = np.empty_like(state), 0.0
    for index in range(1, len(betas)):
        beta = betas[index]
        start, ratio = _density(state, counts, above, centres, d, beta, slope)
        log_weight += (beta - betas[index - 1]) * ratio
        step = 0.7 * math.exp(-2.0 * rng.random()) / np.sqrt(1.0 + beta * stiffness)
        position, momentum = state.copy(), rng.standard_normal(len(state))
        before = start + beta * ratio - (momentum**2).sum() / 2
        for _ in range(LEAPS):
            momentum += step * slope / 2
            position += step * momentum
            start, ratio = _density(position, counts, above, centres, d, beta, slope)
            momentum += step * slope / 2
        if start + beta * ratio - (momentum**2).sum() / 2 - before > -rng.exponential():
            state = position
    return log_weight


def annealed_evidence(counts: np.ndarray, n_factors: int, particles: int, steps: int, seed: int) -> tuple[float, float]:
    """The log evidence of (unit, time) counts with this many factors, and its standard error."""
    rng, (n, n_bins), p = np.random.default_rng(seed), counts.shape, n_factors
    counts = np.ascontiguousarray(counts, float)
    above = (counts[:, :, None] > np.arange(counts.max())).sum(axis=1).astype(float)
    centres, spikes = np.log(counts.mean(axis=1)), counts.sum(axis=1)
    stiffness = np.concatenate(
        [
            np.full((p + 1) * n_bins, 5 * spikes.sum() / n_bins),
            spikes,
            np.full(n, 10.0),
            np.repeat(0.1 * spikes, p),
            np.full(2 * p + 2, 0.15 * spikes.sum()),
        ]
    )
    betas, weights = np.linspace(0, 1, steps) ** 4, []
    for _ in range(particles):
        state = np.concatenate(
            [
                rng.normal(size=(p + 1) * n_bins),
                rng.normal(centres),
                np.log(rng.chisquare(1, n)),
                rng.normal(size=n * p),
                np.log(SPREAD_SCALE / rng.gamma(SPREAD_SHAPE, size=p)),
                rng.normal(LOG_TIMESCALE_MEAN, math.sqrt(LOG_TIMESCALE_VARIANCE), p + 1),
                np.log(rng.exponential(BASELINE_MEAN_SCALE, 1)),
            ]
        )
        weights.append(_anneal(state, counts, above, centres, p + 1, betas, stiffness, rng))
    log_mean = logsumexp(weights) - math.log(particles)
    error = np.exp(np.array(weights) - log_mean).std(ddof=1) / math.sqrt(particles)
    return float(log_mean - gammaln(counts + 1).sum()), float(error)

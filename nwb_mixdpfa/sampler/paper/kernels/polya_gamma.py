"""Pólya-Gamma draws at a cost that does not depend on the shape.

PG(b, z) is the sum over k = 1, 2, … of Gamma(b) variables with scales 2 / (π²(2k − 1)² + z²). The first term is drawn
exactly. The rest is drawn as a shifted inverse Gaussian with the same mean, variance and third cumulant, which is also
the exact limit for large z.
"""

import math

import numpy as np

from ...jit import inline, kernel
from .elementary import exp
from .stream import gamma, gamma_accepts, normals, uniforms

# The closed forms of the cumulants cancel near zero, where the later terms hardly depend on the tilt.
_SMALLEST_TILT = 0.05


@inline
def _later_terms(z: float, decay: float) -> tuple[float, float, float]:
    """The first three cumulants of PG(1, z) without its first term, given z > 0 and its ``decay`` exp(−z)."""
    scale_inverse = (math.pi**2 + z * z) / 2
    shared = 1 / (z * (1 + decay) * scale_inverse)  # three reciprocals for one division
    scale = shared * z * (1 + decay)
    inverse = shared * (1 + decay) * scale_inverse
    tanh = (1 - decay) * shared * z * scale_inverse
    sech2 = 1 - tanh * tanh
    mean = tanh * inverse / 2
    variance = (mean - sech2 / 4) * inverse * inverse
    third = (3 * variance - sech2 * mean / 2) * inverse * inverse
    return mean - scale, variance - scale * scale, third - 2 * scale * scale * scale


@kernel
def polya_gamma(shape: np.ndarray, tilt: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """One draw of PG(shape, tilt) for each entry. Shapes are 1 or more."""
    n = len(shape)
    noise, chance = normals(2 * n, stream), uniforms(2 * n, stream)
    out = np.empty(n)

    for t in range(n):
        d = shape[t] - 1 / 3
        w = noise[t] / math.sqrt(9 * d)
        # A bound on the series of the acceptance test settles nearly every candidate without a logarithm.
        sure = (1 - chance[t]) * min(1.0, 1 + w) > 0.75 * d * (w * w) * (w * w)
        out[t] = d * (1 + w) * (1 + w) * (1 + w) if sure else -1.0
    for t in range(n):
        if out[t] < 0:
            d = shape[t] - 1 / 3
            w = noise[t] / math.sqrt(9 * d)
            out[t] = d * (1 + w) * (1 + w) * (1 + w) if gamma_accepts(d, w, chance[t]) else gamma(shape[t], stream)

    noise, chance = noise[n:], chance[n:]
    # Short loops let the processor overlap their long chains of dependent operations.
    centre, spread, skew = np.empty(n), np.empty(n), np.empty(n)
    for t in range(n):
        centre[t] = exp(-max(abs(tilt[t]), _SMALLEST_TILT))
    for t in range(n):
        centre[t], spread[t], skew[t] = _later_terms(max(abs(tilt[t]), _SMALLEST_TILT), centre[t])
    for t in range(n):
        out[t] = out[t] * 2 / (math.pi**2 + tilt[t] * tilt[t]) + shape[t] * centre[t]
    for t in range(n):
        variance, third = spread[t], skew[t]
        shared = 1 / (shape[t] * variance * variance * variance * third)
        centre[t] = 3 * (shape[t] * variance * variance) ** 2 * variance * shared  # the inverse Gaussian's own mean
        noise[t] *= noise[t] * third * third * third * shared * (1 / 18)
    for t in range(n):
        # Michael, Schucany and Haas: the two roots are the mean times 1 + w ± root.
        w = noise[t]
        root = math.sqrt(w * (w + 2))
        out[t] += centre[t] * (w + root if chance[t] * (2 + w + root) < 1 else w - root)
    return out

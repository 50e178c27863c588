"""Random numbers for kernels: SplitMix64 on a counter, so that a whole array is filled in one vector loop.

A stream is an array of one unsigned counter, which every draw advances.
"""

import math

import numpy as np

from ...jit import inline, kernel
from .elementary import log

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


def new_stream(rng: np.random.Generator) -> np.ndarray:
    """A stream that starts at a place chosen by ``rng``."""
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inline
def _uniform_pair(counter: np.uint64) -> tuple[float, float]:
    """Two uniforms of 32 bits each, strictly between 0 and 1."""
    bits = (counter ^ (counter >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    bits ^= bits >> np.uint64(31)
    middle = 0.5 + 2.0**-33
    return np.int32(bits >> np.uint64(32)) * 2.0**-32 + middle, np.int32(bits) * 2.0**-32 + middle


@kernel
def uniform(stream: np.ndarray) -> float:
    """One uniform draw."""
    stream[0] += _STEP
    return _uniform_pair(stream[0])[0]


@kernel
def normal(stream: np.ndarray) -> float:
    """One standard normal draw."""
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(2 * math.pi * uniform(stream))


@inline
def gamma_accepts(d: float, w: float, u: float) -> bool:
    """Marsaglia and Tsang's test of the candidate d(1 + w)³, for shape d + 1/3."""
    return w > -1 and math.log(u) < 3 * d * (math.log1p(w) - w + w * w / 2 - w * w * w / 3)


@kernel
def gamma(shape: float, stream: np.ndarray) -> float:
    """One gamma draw of unit scale."""
    if not 0 < shape < math.inf:  # no candidate would ever pass
        return math.nan
    boost = 1.0
    if shape < 1:
        boost = uniform(stream) ** (1 / shape)
        shape += 1
    d = shape - 1 / 3
    while True:
        w = normal(stream) / math.sqrt(9 * d)
        if gamma_accepts(d, w, uniform(stream)):
            return boost * d * (1 + w) * (1 + w) * (1 + w)


@kernel
def uniforms(n: int, stream: np.ndarray) -> np.ndarray:
    """An array of n uniform draws."""
    half = (n + 1) // 2
    out = np.empty(2 * half)
    first, second = out[:half], out[half:]
    counter = stream[0]
    for t in range(half):
        counter += _STEP
        first[t], second[t] = _uniform_pair(counter)
    stream[0] = counter
    return out[:n]


@kernel
def normals(n: int, stream: np.ndarray) -> np.ndarray:
    """An array of n standard normal draws, by Box and Muller's transform."""
    half = (n + 1) // 2
    out = uniforms(2 * half, stream)
    first, second = out[:half], out[half:]
    for t in range(half):
        first[t] = math.sqrt(-2 * log(first[t]))
    for t in range(half):
        # Series for a quarter of the angle, which is then doubled twice.
        x = (second[t] - 0.5) * (math.pi / 2)
        x2 = x * x
        sin = x * (1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 * (1 / 362880 - x2 * (1 / 39916800))))))
        cos = 1 - x2 * (1 / 2 - x2 * (1 / 24 - x2 * (1 / 720 - x2 * (1 / 40320 - x2 * (1 / 3628800)))))
        sin, cos = 2 * sin * cos, 1 - 2 * sin * sin
        radius = first[t]
        first[t], second[t] = radius * 2 * sin * cos, radius * (1 - 2 * sin * sin)
    return out[:n]

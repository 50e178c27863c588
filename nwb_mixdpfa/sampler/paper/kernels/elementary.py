"""Double-precision exp and log as branch-free polynomials, which LLVM vectorises where libm's cannot be."""

import numpy as np

from ...jit import inline

_LOG_2 = 0.6931471805599453
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def exp(x: float) -> float:
    """e^x to a relative error of 1e-13. The argument saturates at ±700, so the result is finite and positive."""
    x = 700.0 if x > 700.0 else x
    x = -700.0 if x < -700.0 else x
    k = np.rint(x * (1 / _LOG_2))
    r = x - k * _LOG_2
    r2 = r * r
    even = 1 + r2 * (1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800)))))
    odd = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800)))))
    return (even + r * odd) * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)


@inline
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number, to a relative error of 1e-13."""
    bits = np.float64(x).view(np.int64)
    # Split x into 2^k times a mantissa between √½ and √2.
    k = np.int32((bits - _SQRT_HALF_BITS) >> 32) >> 20
    mantissa = np.int64(bits - (np.int64(k) << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    even = 2 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13)))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15)))
    return np.int32(k) * _LOG_2 + s * (even + s2 * odd)

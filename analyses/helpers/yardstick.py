"""The unit of time in which speed is reported, so that figures carry over between machines."""

import time

import numpy as np
from polyagamma import random_polyagamma


def yardstick() -> float:
    """Seconds that `polyagamma` takes for the 200,000 draws in one iteration of the paper's simulation."""
    rng = np.random.default_rng(0)
    shape = 10.0 + rng.poisson(1.4, 200_000)
    tilt = rng.normal(-2.3, 0.8, 200_000)
    times = []
    for _ in range(5):
        start = time.thread_time()
        random_polyagamma(shape, tilt, random_state=rng)
        times.append(time.thread_time() - start)
    return float(np.median(times))

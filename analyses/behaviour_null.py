"""Slow series of several kinds, which `compare_behaviour` must not tie to populations that they never touched."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from nwb_mixdpfa.core.nulls import Surrogates
from nwb_mixdpfa.questions.activity.behaviour import measure_ties

N_BINS = 500
KINDS = ("autoregressive", "random walk", "smooth", "trend", "skewed", "bouts")


def series(kind: str, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=N_BINS + 200)

    def smooth(width: int) -> np.ndarray:
        return gaussian_filter1d(noise, width) * np.sqrt(2 * np.sqrt(np.pi) * width)  # of variance 1

    shapes = {
        "autoregressive": lambda: lfilter([1], [1, -0.9], noise),
        "random walk": noise.cumsum,
        "smooth": lambda: smooth(20),
        "trend": lambda: lfilter([1], [1, -0.9], noise) + 0.02 * np.arange(len(noise)),
        "skewed": lambda: np.exp(smooth(10)),
        "bouts": lambda: (smooth(6) - 1.2).clip(0) + 0.01 * noise,
    }
    return shapes[kind]()[100:-100]


def smallest_p_values(kind: str, runs: int) -> np.ndarray:
    """For each run, the smallest p-value of four clusters with two trajectories, all of the series' own kind."""
    rng = np.random.default_rng(KINDS.index(kind))
    smallest = []
    for _ in range(runs):
        paths = [np.column_stack([series(kind, rng), series(kind, rng)])[None] for _ in range(4)]
        smallest.append(
            measure_ties([(Surrogates(series(kind, rng)), paths)], 0.01, rng, surrogates=400)["p_value"].min()
        )
    return np.array(smallest)

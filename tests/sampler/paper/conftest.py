import numpy as np
import pytest

from nwb_mixdpfa.sampler.paper.kernels.stream import new_stream


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def stream(rng):
    return new_stream(rng)

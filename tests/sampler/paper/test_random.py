"""The kernels' random numbers against SciPy's laws and `polyagamma`'s exact sampler."""

import numpy as np
import pytest
from polyagamma import random_polyagamma
from scipy import stats

from nwb_mixdpfa.sampler.paper.kernels.polya_gamma import polya_gamma
from nwb_mixdpfa.sampler.paper.kernels.stream import gamma, normal, normals, uniform, uniforms

MILLION = 1_000_000
LEVEL = 1e-4  # of each test; there are about a hundred


def test_the_stream_is_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # its first outputs from seed 0
    halves = np.array([[word >> 32, word & 0xFFFFFFFF] for word in published]).T.ravel()
    stream = np.zeros(1, np.uint64)
    expected = ((halves + 2**31) % 2**32 + 0.5) / 2**32
    np.testing.assert_array_equal(uniforms(6, stream), expected)
    stream[0] = 0
    assert [uniform(stream) for _ in range(3)] == expected[:3].tolist()


def test_normals_are_box_and_mullers(stream):
    radius, angle = uniforms(1000, stream.copy()).reshape(2, -1)
    radius, angle = np.sqrt(-2 * np.log(radius)), 2 * np.pi * (angle - 0.5)
    twin = np.concatenate([radius * np.sin(angle), radius * np.cos(angle)])
    np.testing.assert_allclose(normals(999, stream), twin[:999], atol=1e-8)


@pytest.mark.parametrize(("draw", "law"), [(uniforms, "uniform"), (normals, "norm")])
def test_arrays_follow_their_law(draw, law, stream):
    assert stats.kstest(draw(200_001, stream), law).pvalue > LEVEL


def test_single_normals_follow_their_law(stream):
    assert stats.kstest([normal(stream) for _ in range(50_000)], "norm").pvalue > LEVEL


@pytest.mark.parametrize("shape", [0.05, 0.5, 1.0, 3.3, 500.0])
def test_gammas_follow_their_law(shape, stream):
    assert stats.kstest([gamma(shape, stream) for _ in range(50_000)], stats.gamma(shape).cdf).pvalue > LEVEL


@pytest.mark.parametrize("shape", [0.0, np.inf, np.nan])
def test_an_impossible_gamma_ends(shape, stream):
    assert np.isnan(gamma(shape, stream))


def devroye(shape, tilt, n, rng):
    return random_polyagamma(shape, tilt, size=n, method="devroye", random_state=rng)


@pytest.mark.parametrize("tilt", [0.0, -2.3, 6.0, -15.0])
@pytest.mark.parametrize("shape", [1, 3, 12, 150])
def test_a_million_polya_gammas_match_exact_draws(shape, tilt, rng, stream):
    """The approximated part matters most at shape 1. An exact draw costs as much as its shape, so there are fewer."""
    ours = polya_gamma(np.full(MILLION, float(shape)), np.full(MILLION, tilt), stream)
    assert ours.min() > 0
    assert stats.ks_2samp(ours, devroye(shape, tilt, MILLION // shape, rng), method="asymp").pvalue > LEVEL


def test_polya_gammas_match_exact_draws_over_the_mix_that_a_fit_asks_for(rng, stream):
    shape, tilt = 1.0 + rng.poisson(rng.lognormal(1.5, 0.8, MILLION)), rng.normal(-1.7, 1.0, MILLION)
    scale = shape * np.tanh(tilt / 2) / (2 * tilt)
    ours, exact = polya_gamma(shape, tilt, stream) / scale, devroye(shape, tilt, None, rng) / scale
    assert stats.ks_2samp(ours, exact, method="asymp").pvalue > LEVEL


@pytest.mark.parametrize(("shape", "tilt"), [(1.5, 0.01), (7.3, -1.5), (2.2, 100.0), (4e3, -3.0), (1e6, -4.0)])
def test_polya_gammas_have_the_exact_laplace_transform_at_any_shape(shape, tilt, stream):
    draws = polya_gamma(np.full(MILLION, shape), np.full(MILLION, tilt), stream)
    for rate in np.array([0.3, 1.5]) / draws.std():
        log_exact = shape * np.log(np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + rate / 2)))
        assert stats.ttest_1samp(np.exp(-rate * draws - log_exact), 1.0).pvalue > LEVEL

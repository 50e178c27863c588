import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.batching.digest import options_digest


def test_the_first_releases_outputs_are_still_known():
    """These digests were made by that release."""
    assert options_digest({}, {}, {}, False) == "028963b6d30b9893"
    assert (
        options_digest({}, {"duration": 50}, {"seed": 3, "common_gain": False, "priors": {"nu": 0.3}}, True)
        == "f1cd71ace97f46a5"
    )
    assert options_digest({}, {}, {"method": "paper", "init": "one"}, False) == "0197ee88fdaf87e1"


def test_each_option_of_the_background_counts():
    options = [{}, {"drift": False}, {"shared": 3}, {"covariates": ["speed"]}, {"covariates": "trial_average"}]
    assert len({options_digest({}, {}, fitting, False) for fitting in options}) == len(options)
    with pytest.raises(mx.InputError, match="paper's method"):
        options_digest({}, {}, {"method": "paper", "covariates": ["speed"]}, False)

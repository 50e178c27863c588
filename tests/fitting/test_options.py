import inspect

import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.settings import OPTIONS, completed


def test_fit_names_and_documents_every_option_with_its_declared_default():
    parameters = inspect.signature(mx.fit).parameters
    assert set(parameters) - set(OPTIONS) == {"counts", "checkpoint", "progress", "cores"}
    for name, option in OPTIONS.items():
        assert parameters[name].default == option.default and f"  {name}: " in mx.fit.__doc__


@pytest.mark.parametrize(("gain", "shared"), [(True, None), (False, 0)])
def test_the_first_release_had_no_drift_and_at_most_one_gain(gain, shared):
    settings = completed({"method": "collapsed", "common_gain": gain, "version": "0.1.0"})
    assert (settings["shared"], settings["drift"], settings["overshoot"]) == (shared, False, False)
    assert "version" not in settings

import sys

import pytest

from tests.fitting.toy import ToyMethod, as_modules


@pytest.fixture
def toy(monkeypatch):
    """Make ``fit`` use the toy method. Set attributes on the class that this gives to change how it behaves."""
    method = type("Toy", (ToyMethod,), {})
    for name, module in as_modules(method).items():
        monkeypatch.setitem(sys.modules, name, module)
    return method

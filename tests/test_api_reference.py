import inspect
import re
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import nwb_mixdpfa as mx

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")


def signature(name):
    parameters = inspect.signature(attrgetter(name)(mx)).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def test_the_signatures_are_the_real_ones():
    documented = dict(re.findall(r"`mx\.([\w.]+)(\(.*?\))`", PAGE))
    functions = {name for name in mx.__all__ if inspect.isfunction(getattr(mx, name))}
    functions |= {f"plot.{name}" for name in mx.plot.__all__}
    assert documented == {name: signature(name) for name in functions | set(documented)}


def test_every_public_name_and_field_is_there():
    names = [f"mx.{name}" for name in mx.__all__] + [f"`{field.name}`" for field in fields(mx.Fit)]
    assert [name for name in names if name not in PAGE] == []

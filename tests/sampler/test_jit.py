"""The compiled cache follows the sources, on a toy package with two methods and a copy of jit.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from nwb_mixdpfa.sampler import jit

SOURCES = {
    "__init__.py": "",
    "jit.py": Path(jit.__file__).read_text("utf-8"),
    "constants.py": "SCALE = 2\n",
    "first/__init__.py": "",
    "first/helper.py": """
from ..constants import SCALE
from ..jit import subroutine

@subroutine
def scaled(x):
    return SCALE * x
""",
    "first/entry.py": """
from ..jit import kernel
from . import helper

@kernel
def run(x):
    return helper.scaled(x)

def by_address(x):
    return helper.scaled(x)
""",
    "second/__init__.py": "",
    "second/entry.py": """
from ..jit import kernel

@kernel
def run(x):
    return x + 1
""",
}
SCRIPT = """
import json, numba, pathlib, sys
from toy import jit
from toy.first import entry as first
from toy.second import entry as second

if sys.argv[1:]:
    pathlib.Path("toy/constants.py").write_text(sys.argv[1])
routine, _ = jit.callback(first.by_address, "int64(int64)")
values = [first.run(10), numba.njit(lambda: routine(10))(), second.run(10)]
hits = [len(first.run.stats.cache_hits), len(routine.stats.cache_hits), len(second.run.stats.cache_hits)]
print(json.dumps([values, hits]))
"""


@pytest.fixture
def toy(tmp_path):
    for name, source in SOURCES.items():
        (tmp_path / "toy" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "toy" / name).write_text(source, "utf-8")
    return tmp_path / "toy"


def run(toy, *arguments, **variables):
    """The results of the first method's kernel and callback and of the second's kernel, and which were cached."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", SCRIPT, *arguments]
    done = subprocess.run(command, cwd=toy.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_cache_follows_the_sources_and_the_processor(toy):
    assert run(toy) == [[20, 20, 11], [0, 0, 0]]
    # An edit two imports away, made during a run, is seen by the next. It recompiles its callers and no others.
    assert run(toy, "SCALE = 3\n") == [[20, 20, 11], [1, 1, 1]]
    assert run(toy) == [[30, 30, 11], [0, 0, 1]]
    # Unlike processors that share a cache write to different files.
    own = set(toy.rglob("*.nbi"))
    run(toy, NUMBA_CPU_NAME="generic")
    assert len(set(toy.rglob("*.nbi")) - own) == 3


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "HOME"])
def test_an_install_that_cannot_be_written_is_cached_elsewhere(toy, tmp_path, variable):
    for method in ("first", "second"):
        (toy / method / "__pycache__").touch()  # unlike a permission, a file in the way stops root too
    elsewhere = tmp_path / "elsewhere"
    variables = {variable: str(elsewhere)} | ({"XDG_CACHE_HOME": str(elsewhere)} if variable == "HOME" else {})
    assert run(toy, **variables) == [[20, 20, 11], [0, 0, 0]]
    (toy / "first" / "helper.py").write_text(SOURCES["first/helper.py"].replace("* x", "* x + 1"))
    assert run(toy, **variables) == [[21, 21, 11], [0, 0, 1]]
    assert list(elsewhere.rglob("*.nbi"))

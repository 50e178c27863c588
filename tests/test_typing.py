"""What a user's editor and type checker see."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import nwb_mixdpfa as mx

ROOT, PACKAGE = Path(__file__).parents[1], Path(mx.__file__).parent
RIGHT = """\
import nwb_mixdpfa as mx

session = mx.load("session.nwb")
counts = mx.simulate().counts
fit: mx.Fit = mx.fit(counts, method="paper", noise="poisson", init="one", labels={7: "a"})
mx.plot.similarity(fit)
version: str = mx.__version__
"""
WRONG = {
    "mx.bin_spikes(session, durration=3)": "call-arg",
    'mx.fit(counts, method="other")': "arg-type",
    'mx.fit(counts, noise="gaussian")': "arg-type",
    "mx.nonexistent()": "attr-defined",
    "mx.plot.nonexistent()": "attr-defined",
    "fit.nonexistent": "attr-defined",
}


def test_the_stub_and_the_lazy_table_agree():
    imports = ast.parse((PACKAGE / "__init__.pyi").read_text("utf-8")).body
    # A stub exports only what it imports as `name as name`.
    declared = {alias.asname: node.module for node in imports for alias in node.names if alias.asname == alias.name}
    assert declared == {**mx._HOMES, "plot": "report", "__version__": "_version"}


def test_mypy_reports_a_users_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(RIGHT + "\n".join(WRONG))
    # mypy takes what is on the interpreter's path as installed, and reads it only if it has py.typed.
    environment = {**os.environ, "PYTHONPATH": str(PACKAGE.parent)}
    # With the project's settings and cache, it need not read NumPy and xarray a second time.
    shared = [f"--config-file={ROOT / 'pyproject.toml'}", f"--cache-dir={ROOT / '.mypy_cache'}"]
    command = [sys.executable, "-m", "mypy", *shared, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    reported = re.findall(r"^script\.py:(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    first = RIGHT.count("\n") + 1
    assert reported == [(str(line), code) for line, code in enumerate(WRONG.values(), first)], done.stdout + done.stderr

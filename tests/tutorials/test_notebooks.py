import ast
import functools
import os
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nwb_mixdpfa as mx

TUTORIALS = Path(__file__).parents[2] / "tutorials"

# What the text of each notebook leads its reader to expect, checked in a further cell.
CLAIMS = {
    "1_first_clustering": """
assert fit.labels.to_series().groupby(stand_ins.POPULATIONS).nunique().eq(1).all() and fit.labels.max() == 2
assert trust.loc["overall", "passed"]
""",
    "2_allen_epochs": """
assert comparison.pairs["changed"].tolist() == [True, False, True] and comparison.moves["confirmed"].any()
assert running["tied"].any()
assert all(fits[row.epoch].units["cluster"][951] == row.cluster for row in running[running["tied"]].itertuples())
""",
    "3_spikeinterface": """
assert clusters[-1] == -1 and len(set(clusters[:6])) == 1
""",
    "4_trial_task": """
assert told["differs"][0] and told["accuracy"][0] > 0.85
assert preference.min() < -0.2 and preference.max() > 0.2
assert ties["tied"].any()
""",
    "5_head_direction": """
assert len(ring) > 25 and ring["ordered"].all() and tuned["tuned"][0]
turns = np.exp(2j * np.pi * ring[["position", "preferred"]].rank().to_numpy() / len(ring))
assert max(abs(turns[:, 0] @ turns[:, 1]), abs(turns[:, 0] @ turns[:, 1].conj())) > 0.9 * len(ring)
assert back["present"]["later", 0] and not back["present"]["shifted"].any()
""",
    "6_task_and_after": """
assert not comparison.pairs["changed"][0] and (comparison.fates["fate"] == "kept").mean() > 0.5
assert comparison.moves["confirmed"].mean() < 0.2
assert scores.attrs["bits_per_spike"] > 0
""",
}
ON_REAL_RECORDINGS = ("4_trial_task", "5_head_direction", "6_task_and_after")
IN_JUPYTER = "3_spikeinterface"  # the others run in this process, which has the libraries and kernels loaded
QUICK = {"chains": 2, "draws": 8, "priors": {"max_factors": 6}}  # each further factor must be compiled


def run_cell(source, names):
    """Run a cell, and show its last value and its figures as Jupyter would."""
    *statements, last = ast.parse(source).body
    shows = isinstance(last, ast.Expr)
    exec(compile(ast.Module(statements if shows else [*statements, last], []), "<cell>", "exec"), names)
    if shows:
        value = eval(compile(ast.Expression(last.value), "<cell>", "eval"), names)
        getattr(value, "_repr_html_", value.__repr__)()
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_it_says(path, tmp_path, request, monkeypatch, few_draws):
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)
    stored = str([cell.get("outputs") for cell in notebook.cells])
    if path.stem in ON_REAL_RECORDINGS:
        monkeypatch.setenv("NWB_MIXDPFA_RECORDINGS", str(request.getfixturevalue("recordings").resolve()))
        assert "image/png" in stored and "stderr" not in stored, "renew the outputs with tutorials/refresh.py"
    else:
        assert "output_type" not in stored
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    if path.stem == IN_JUPYTER:
        request.addfinalizer(lambda: sys.modules.pop("ipykernel", None))  # later fits would draw a notebook's bars
        nbclient, *_ = map(pytest.importorskip, ["nbclient", "ipykernel", "spikeinterface"])
        client = nbclient.NotebookClient(notebook, timeout=900)
        client.execute(cwd=TUTORIALS, env={**os.environ, "TMPDIR": str(tmp_path)})
        return
    monkeypatch.chdir(TUTORIALS)
    monkeypatch.syspath_prepend(TUTORIALS)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(plt, "show", lambda: None)
    monkeypatch.setattr(mx, "fit", functools.partial(mx.fit, **QUICK))
    plt.switch_backend("agg")
    names = {}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            run_cell(cell.source, names)

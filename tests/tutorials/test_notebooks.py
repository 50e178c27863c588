import os
from pathlib import Path

import pytest

TUTORIALS = Path(__file__).parents[2] / "tutorials"

# What the text of each notebook leads its reader to expect, checked in a further cell.
CLAIMS = {
    "1_first_clustering": """
assert fit.labels.to_series().groupby(stand_ins.POPULATIONS).nunique().eq(1).all() and fit.labels.max() == 2
assert trust.loc["overall", "passed"]
""",
    "2_allen_epochs": """
assert comparison.pairs["changed"].tolist() == [True, False, True]
assert running["tied"].any()
assert all(fits[row.epoch].units["cluster"][951] == row.cluster for row in running[running["tied"]].itertuples())
""",
    "3_spikeinterface": """
assert clusters[-1] == -1 and len(set(clusters[:6])) == 1
""",
}


@pytest.mark.parametrize("path", sorted(TUTORIALS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_it_says(path, tmp_path):
    nbclient, nbformat, _ = map(pytest.importorskip, ["nbclient", "nbformat", "ipykernel"])
    if "spikeinterface" in path.stem:
        pytest.importorskip("spikeinterface")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    client = nbclient.NotebookClient(notebook, timeout=900)
    client.execute(cwd=TUTORIALS, env={**os.environ, "TMPDIR": str(tmp_path)})

"""Run the notebooks on real recordings again, and store their outputs.

python tutorials/refresh.py FOLDER_OF_RECORDINGS [NOTEBOOK...]
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent
NOTEBOOKS = ("4_trial_task", "5_head_direction", "6_task_and_after")


def refresh(path, recordings):
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=900, record_timing=False)
    client.execute(cwd=HERE, env={**os.environ, "NWB_MIXDPFA_RECORDINGS": str(recordings.resolve())})
    for cell in notebook.cells:
        if "outputs" in cell:  # progress and warnings name paths of the machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[2:] or NOTEBOOKS:
        refresh(HERE / f"{name}.ipynb", Path(sys.argv[1]))

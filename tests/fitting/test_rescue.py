import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nwb_mixdpfa.fitting import diagnostics, run
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.results import writer
from nwb_mixdpfa.results.destination import Destination
from nwb_mixdpfa.sampler.runner import ChainResult
from tests.questions.planted import blocks, planted_fit


def broken(*_, **__):
    raise ImportError("no such library")


def rescued(folder):
    (path,) = folder.glob("draws_rescued_*.npz")
    return np.load(path, allow_pickle=False)


def test_draws_that_cannot_be_summarised_are_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "summarise", broken)
    labels = np.tile(blocks(3, 2), (4, 1))
    chain = ChainResult(labels, labels * 0, np.arange(4.0), np.ones((5, 9)))
    with pytest.raises(OSError, match=r"(?s)no such library.*safe in .*draws_rescued"):
        run.assemble(prepare(np.ones((5, 9)), chains=2, draws=4, warmup=1), None, [chain, chain])
    saved = rescued(tmp_path)
    assert saved["labels"].tolist() == [[0, 0, 0, 1, 1]] * 8 and saved["partition"].tolist() == [0, 0, 0, 1, 1]


def test_a_fit_that_cannot_be_written_as_nwb_leaves_its_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writer, "build_file", broken)
    fit = planted_fit(blocks(4, 3), doubt=0.2)
    place = Destination(tmp_path / "out.nwb", None, in_place=False, self_contained=True, overwrite=False)
    with pytest.raises(OSError, match="rest: The draws are safe"):
        writer.write_or_rescue(writer.Results({"rest": fit}), place)
    np.testing.assert_array_equal(rescued(tmp_path)["labels"], np.concatenate(fit.draws["labels"].values))


@pytest.mark.parametrize(("method", "converged"), [("collapsed", True), ("paper", False)])
def test_a_broken_arviz_costs_only_its_figures(monkeypatch, method, converged):
    monkeypatch.setattr(diagnostics, "_arviz", broken)
    with pytest.warns(UserWarning, match="could not be computed"):
        fit = planted_fit(blocks(4, 3), draws=12, method=method)
    assert fit.diagnostics["rhat_log_density"] is None and fit.diagnostics["converged"] == converged


def test_arviz_is_imported_without_a_cache_folder(tmp_path):
    (tmp_path / "arviz").touch()
    code = "from nwb_mixdpfa.fitting.diagnostics import _arviz; _arviz()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)


def test_sampler_and_writer_load_where_nothing_can_be_cached(tmp_path):
    package = shutil.copytree(
        Path(run.__file__).parents[1], tmp_path / "nwb_mixdpfa", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in [tmp_path / "cache", *(path.parent / "__pycache__" for path in package.rglob("__init__.py"))]:
        blocked.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    for code in ("fitting.job as job; job.method_class(job.Settings())", "results.writer"):
        subprocess.run([sys.executable, "-c", f"import nwb_mixdpfa.{code}"], env=environment, cwd=tmp_path, check=True)

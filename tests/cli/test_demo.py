import re

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.cli.demo_recording import is_demo_recording, write_demo_recording


def test_the_demo_finds_what_it_planted(tmp_path, capsys, few_draws):
    folder = tmp_path / "nwb-mixdpfa-demo"
    folder.mkdir()
    write_demo_recording(folder / "recording.nwb", seed=1)  # as if from an earlier run
    assert main(["demo"]) == 0
    scores = re.findall(r"ARI with the truth: ([\d.]+) ", capsys.readouterr().out)
    assert len(scores) == 2
    assert min(map(float, scores)) >= 0.9
    assert mx.read_comparison(folder / "annotated.nwb").changed.sel(epoch="rest_1", other_epoch="task_1")
    assert is_demo_recording(folder / "annotated.nwb")
    assert "running_speed" in (folder / "report.html").read_text(encoding="utf-8")


def test_the_demo_never_replaces_a_real_recording(recording, capsys):
    before = recording.read_bytes()
    assert main(["demo", str(recording.parent)]) == 2
    assert "not the demo's" in capsys.readouterr().err
    assert recording.read_bytes() == before

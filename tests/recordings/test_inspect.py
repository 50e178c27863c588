import argparse

import numpy as np

from nwb_mixdpfa.cli import main, source_options

from .small_files import write_nwb


def test_inspect_shows_what_there_is_to_choose(tmp_path, capsys):
    spikes = {1: np.linspace(0, 20, 101), 2: np.linspace(19.9, 10, 30), 3: [], 4: [1.0]}
    epochs = {"start_time": [0.0, 10.0, 500.0], "stop_time": [10.0, 20.0, 600.0], "tags": [["rest"], ["run"], ["late"]]}
    columns = {"location": ["CA1", "LP", "LP", "LP"], "snr": [3, 3, 3, 1]}
    path = write_nwb(tmp_path / "a.nwb", spikes, tables={"intervals/epochs": epochs}, **columns)
    assert main(["inspect", str(path), "--filter", "snr > 2"]) == 0
    out, err = capsys.readouterr()
    lines = [" ".join(line.split()) for line in out.splitlines()]
    for expected in (
        "3 units, with spikes from 0.0 to 20.0 s",
        "LP 2 0.8 1",
        "snr > 2 1",
        "rest_1 0.0 10.0 10.0 1 0.0 1",
        "run_1 10.0 20.0 10.0 1 3.0 2",
        "- 1 units have no spikes: 3.",
        "- These epochs hold no spikes, and may be on another clock: late_1.",
    ):
        assert expected in lines
    assert (out.count("out of order"), err) == (1, "")


def test_a_mistake_ends_in_one_line(tmp_path, capsys):
    assert main(["inspect", str(tmp_path / "absent.nwb")]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_epochs_and_windows_keep_the_order_typed():
    parser = argparse.ArgumentParser()
    source_options.add_selection_options(parser)
    args = parser.parse_args(["--window", "-1", "2", "--epoch", "rest_1", "--window", "3", "4", "--min-rate", "0"])
    options = source_options.bin_options(args)
    assert list(options.pop("epochs").items()) == [("window_1", [-1, 2]), ("rest_1", "rest_1"), ("window_2", [3, 4])]
    assert options == {"min_rate": 0}

"""What all commands share."""

import subprocess
import sys
import warnings

import pytest

from nwb_mixdpfa import InputError, __version__
from nwb_mixdpfa.cli import cluster, main


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nwb_mixdpfa", "cluster", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--window START STOP" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "xarray", "h5py", "pynwb", "numba", "matplotlib"}


def test_version_and_no_command(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert __version__ in capsys.readouterr().out
    assert main([]) == 2
    assert "demo" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    ["clsuter", "cluster a.nwb", "cluster a.nwb -o b.nwb --in-place", "cluster a.nwb --in-place --chains many"],
)
def test_a_mistyped_command_gets_two_lines(words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words.split())
    lines = capsys.readouterr().err.splitlines()
    assert (stop.value.code, len(lines)) == (2, 2)
    assert lines[0].startswith("error: ")


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (InputError("No area \x1b[2Jx."), 2, "error: No area \\x1b[2Jx."),
        (OSError("The disk is full."), 1, "error: The disk is full."),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_warnings_and_errors_are_plain_lines(error, status, line, capsys, monkeypatch):
    def run(_):
        warnings.warn("Spike times were sorted.", stacklevel=1)
        raise error

    monkeypatch.setattr(cluster, "run", run)
    assert main(["cluster", "a.nwb", "--in-place"]) == status
    assert tuple(capsys.readouterr()) == ("", f"warning: Spike times were sorted.\n{line}\n")

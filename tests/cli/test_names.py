"""Several fits of one epoch in a file, and what a fine one is called."""

import h5py
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.core.words import of_assemblies

FINE = ["--epoch", "task_1", "--resolution", "fine", "--chains", "1", "--draws", "2"]


@pytest.mark.parametrize("kind", [[], ["--results-only"]])
def test_a_name_keeps_a_fit_beside_the_others(recording, kind, capsys):
    command = ["cluster", str(recording), "-o", "out.nwb", *kind, *FINE]
    assert main(command) == 0
    assert main([*command, "--name", "wide", "--bin-size", "0.5"]) == 0
    assert main([*command, "--name", "wide"]) != 0 and "--name" in capsys.readouterr().err
    assert main([*command, "--name", "wide", "--bin-size", "0.25", "--overwrite"]) == 0
    fits = mx.read_results("out.nwb")
    assert {name: fit.counts.attrs["bin_size"] for name, fit in fits.items()} == {"task_1": 0.1, "wide": 0.25}
    with h5py.File("out.nwb") as file:
        assert file["processing/mixdpfa/wide__units/assembly"][:].tolist() == fits["wide"].units["assembly"].tolist()


def test_sentences_speak_of_assemblies_and_leave_the_users_names():
    text = "A population's rate. Populations follow population rate; see compare_populations."
    expected = "An assembly's rate. Assemblies follow population rate; see compare_populations."
    assert of_assemblies(text, ["population rate", 3]) == expected

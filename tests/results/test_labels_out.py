"""Giving the populations back to Phy, pynapple and SpikeInterface, and making a whole NWB file of a sorter's folder."""

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from tests.results.made_up import assert_same, made_up_fit
from tests.results.test_real_files import validator_messages

IDS, LABELS = [1, 4, 5, 9, 12], [0, 1, 0, 2]  # cluster 12 is noise


def sorter_folder(folder, seed=0):
    rng = np.random.default_rng(seed)
    folder.mkdir()
    np.save(folder / "spike_times.npy", np.sort(rng.choice(600_000, 1000, replace=False)))
    np.save(folder / "spike_clusters.npy", rng.choice(IDS, 1000))
    (folder / "params.py").write_text("sample_rate = 30000.\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n12\tnoise\n")
    return folder


def fit_of(source):
    return made_up_fit(mx.bin_spikes(mx.load(source), {"rest": (0, 20)}, quiet=True)["rest"], labels=LABELS)


def trains(folder):
    samples, clusters = np.load(folder / "spike_times.npy"), np.load(folder / "spike_clusters.npy")
    return {unit: samples[clusters == unit] for unit in IDS}


@pytest.fixture
def folder(tmp_path):
    return sorter_folder(tmp_path / "phy")


@pytest.fixture
def results(folder, tmp_path):
    return mx.write_results({"rest": fit_of(folder)}, output=tmp_path / "results.nwb")


def run(*words):
    return main(list(map(str, words)))


def shown(folder):
    return (folder / "cluster_mixdpfa_rest_population.tsv").read_text()


EXPECTED = "cluster_id\tmixdpfa_rest_population\n1\t0\n4\t-1\n5\t0\n9\t-1\n12\t\n"


def test_phy_gets_new_tables_and_keeps_its_own(folder, results, capsys):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run("export", results, "--phy", folder) == 0
    assert shown(folder) == EXPECTED
    assert {path: path.read_bytes() for path in before} == before and len(list(folder.iterdir())) == len(before) + 2
    assert run("export", results, "--phy", folder) == 2 and "--overwrite" in capsys.readouterr().err
    assert run("export", results, "--phy", folder, "--overwrite") == 0


def test_another_sorting_with_the_same_ids_is_refused(results, tmp_path, capsys):
    other = sorter_folder(tmp_path / "other", seed=1)
    assert run("export", results, "--phy", other) == 2
    assert "did not come from" in capsys.readouterr().err and not list(other.glob("*mixdpfa*"))


def test_a_cluster_that_was_split_since_gets_no_label(folder, results, capsys):
    clusters = np.load(folder / "spike_clusters.npy")
    np.save(folder / "spike_clusters.npy", np.where(clusters == 9, 13 + np.arange(1000) % 2, clusters))
    (folder / "params.py").unlink()
    assert run("export", results, "--phy", folder) == 0
    assert shown(folder).endswith("5\t0\n12\t\n13\t\n14\t\n") and "merged or split" in capsys.readouterr().err


def test_spikeinterfaces_ids_are_matched_both_ways(folder, tmp_path):
    si = pytest.importorskip("spikeinterface.core")
    read_phy = pytest.importorskip("spikeinterface.extractors").read_phy
    names = [4, 1, 9, 5, 12]  # the same ids, for other units
    rows = "".join(f"{a}\t{b}\n" for a, b in zip(IDS, names, strict=True))
    (folder / "cluster_si_unit_ids.tsv").write_text(f"cluster_id\tsi_unit_id\n{rows}")
    sorting = si.NumpySorting.from_unit_dict(
        {n: t for n, t in sorted(zip(names, trains(folder).values(), strict=True))}, 30000.0
    )
    mx.write_sorting_properties(fit_of(folder), sorting)
    assert sorting.get_property("mixdpfa_rest_population").tolist() == [-1, 0, -1, 0, -2]

    fit = made_up_fit(mx.bin_spikes(mx.load(sorting), {"rest": (0, 20)})["rest"].sel(unit=names[:4]), labels=LABELS)
    assert run("export", mx.write_results({"rest": fit}, output=tmp_path / "r.nwb"), "--phy", folder) == 0
    assert shown(folder) == EXPECTED
    (folder / "cluster_group.tsv").unlink()
    (folder / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n" + "".join(f"{n}\tmua\n" for n in IDS))
    assert mx.load(read_phy(folder)).units["quality"].to_dict() == dict.fromkeys(names, "mua")


def test_a_tsgroup_takes_the_labels(folder):
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup({unit: nap.Ts(samples / 30000) for unit, samples in trains(folder).items()})
    mx.write_sorting_properties(fit_of(folder), group)
    assert group.getby_category("mixdpfa_rest_population")[0].keys() == [1, 5]
    assert list(group.get_info("mixdpfa_rest_cluster")) == [*LABELS, -1]
    with pytest.raises(mx.InputError, match="overwrite=True"):
        mx.write_sorting_properties(fit_of(folder), group)


def test_unclustered_units_share_a_value_in_csv(results):
    assert run("export", results, "-o", "units.csv") == 0
    assert pd.read_csv("units.csv")["population"].tolist() == [0, -1, 0, -1]


def test_a_folder_becomes_a_whole_nwb_file(folder, results, tmp_path):
    (tmp_path / "epochs.csv").write_text("name,start,stop\nrest,0,20\n")
    about = ["--start-time", "2024-05-17T14:30Z", "--species", "Mus musculus", "--epochs-file", "epochs.csv"]
    assert run("convert", folder, "-o", "whole.nwb", "--results", results, *about) == 0
    assert_same(mx.read_results("whole.nwb"), mx.read_results(results))
    assert not validator_messages("whole.nwb", cached=True)
    with pynwb.NWBHDF5IO("whole.nwb") as reader:
        nwb = reader.read()
        linked = nwb.processing["mixdpfa"]["rest__units"]["unit"][:]
        assert linked.index.tolist() == IDS[:4]
        np.testing.assert_array_equal(linked["spike_times"][9], trains(folder)[9] / 30000)
        assert (nwb.subject.species, nwb.session_start_time.hour) == ("Mus musculus", 14)
    assert mx.load("whole.nwb").epochs.index.tolist() == ["rest_1"]
    assert run("convert", sorter_folder(tmp_path / "other", 1), "-o", "wrong.nwb", "--results", results) == 2
    assert not list(tmp_path.glob("*wrong*"))


def test_text_ids_and_unobserved_time_survive_conversion(tmp_path):
    si = pytest.importorskip("spikeinterface.core")
    segment = {name: np.arange(k, 29000, 3000) for k, name in enumerate("abcd")}
    si.NumpySorting.from_unit_dict([segment, segment], 30000.0).save(folder=tmp_path / "saved")
    with pytest.warns(UserWarning, match="end to end"):
        counts = mx.bin_spikes(mx.load(tmp_path / "saved"), {"all": (0, 2)})["all"]
    mx.write_results({"all": made_up_fit(counts)}, output="r.nwb")
    assert run("convert", "saved", "-o", "whole.nwb", "--results", "r.nwb") == 0
    again = mx.bin_spikes(mx.load("whole.nwb"), {"all": (0, 2)})["all"]
    assert again["unit_name"].values.tolist() == list("abcd") and counts.isnull().any()
    np.testing.assert_array_equal(again, counts)


def test_ids_stored_as_a_column_take_results(recording, fits):
    with h5py.File(recording, "r+") as file:
        ids = file["units"].pop("id")[:]
        file["units/id"] = ids[:, None]
    assert list(mx.read_results(mx.write_results(fits, recording, output="out.nwb"))) == list(fits)


def test_a_file_of_results_keeps_the_date_of_birth(recording, fits):
    with h5py.File(recording, "r+") as file:
        file["general/subject/date_of_birth"] = "2020-12-24T00:00:00+01:00"
    with pynwb.NWBHDF5IO(mx.write_results(fits, recording, output="out.nwb", results_only=True)) as reader:
        assert reader.read().subject.date_of_birth.isoformat() == "2020-12-24T00:00:00+01:00"

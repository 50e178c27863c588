"""Several probes as one source, and their labels back to each."""

import numpy as np
import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.results.phy import write_phy_columns
from tests.recordings.small_files import write_nwb
from tests.results.made_up import made_up_fit
from tests.results.test_labels_out import sorter_folder, trains

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LABELS = [0, 0, 1, 2, 1, 1, 0, 0]


@pytest.fixture
def folders(tmp_path):
    """Both have the clusters 1, 4, 5 and 9, and 12 for noise."""
    return {name: sorter_folder(tmp_path / name, seed) for seed, name in enumerate(("imec0", "imec1"))}


def fit_of(source, labels=LABELS):
    return made_up_fit(mx.bin_spikes(mx.load(source), {"rest": (0, 20)}, quiet=True)["rest"], labels=labels)


def shown(fit, folder):
    return pd.read_csv(write_phy_columns({"rest": fit}, folder)[0], sep="\t").iloc[:4, 1].tolist()


def test_probes_are_joined_with_their_own_filters_and_ids(folders):
    (folders["imec1"] / "cluster_area.tsv").write_text("cluster_id\tarea\n4\tCA1\n")
    session = mx.load(folders | {"wire": {"a": [0.5, 1.5]}})
    assert session.units.index.tolist() == [f"imec{n}_{unit}" for n in (0, 1) for unit in (1, 4, 5, 9)] + ["wire_a"]
    assert session.removed == {"quality != noise": 2}
    assert session.units.query("region == 'CA1'")[["probe", "id_on_probe"]].values.tolist() == [["imec1", "4"]]
    np.testing.assert_array_equal(session.spike_times("imec1_9"), trains(folders["imec1"])[9] / 30000)
    with pytest.raises(mx.InputError, match="'imec0' is a source and 7 is not"):
        mx.load(folders | {7: [0.5]})


def test_each_probes_folder_gets_its_own_labels(folders, tmp_path):
    fit = mx.read_results(mx.write_results({"rest": fit_of(folders)}, output=tmp_path / "r.nwb"))["rest"]
    assert [shown(fit, folder) for folder in folders.values()] == [[0, 0, 1, -1], [1, 1, 0, 0]]
    with pytest.raises(mx.InputError, match="did not come from"):
        shown(fit, sorter_folder(tmp_path / "other", 2))


@pytest.mark.parametrize("column", ["original_cluster_id", "unit_name"])
def test_a_converters_file_of_unequal_probes_gives_labels_to_both(folders, tmp_path, column):
    units = [("imec0", 1), ("imec0", 4), ("imec0", 5), ("imec0", 9), ("imec1", 4)]
    spikes = {row: trains(folders[probe])[unit] / 30000 for row, (probe, unit) in enumerate(units)}
    former = [f"{probe}_{unit}" if column == "unit_name" else unit for probe, unit in units]
    fit = fit_of(write_nwb(tmp_path / "a.nwb", spikes, **{column: former}), LABELS[:5])
    assert shown(fit, folders["imec0"]) == [0, 0, 1, -1]
    np.testing.assert_array_equal(shown(fit, folders["imec1"]), [np.nan, 1, np.nan, np.nan])


def test_a_dictionary_of_sortings_takes_its_labels(folders):
    si = pytest.importorskip("spikeinterface.core")
    sortings = {name: si.NumpySorting.from_unit_dict(trains(folder), 30000.0) for name, folder in folders.items()}
    fit = fit_of(sortings, [*LABELS[:4], 3, *LABELS[4:], 3])
    expected = fit.units["cluster"].values.reshape(2, 5).tolist()
    for given in ([sortings], sortings.values()):
        for target in given:
            mx.write_sorting_properties(fit, target, overwrite=True)
        assert [own.get_property("mixdpfa_rest_cluster").tolist() for own in sortings.values()] == expected


def test_an_alf_folder_takes_labels_for_phy(folders):
    folder = folders["imec0"]
    np.save(folder / "spikes.times.npy", np.load(folder / "spike_times.npy") / 30000)
    (folder / "spike_times.npy").unlink()
    (folder / "spike_clusters.npy").rename(folder / "spikes.clusters.npy")
    assert shown(fit_of(folder, LABELS[:4]), folder) == [0, 0, -1, -1]

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.questions.animals import per_animal, per_group
from nwb_mixdpfa.questions.epochs.lineages import matched_numbers
from nwb_mixdpfa.results.destination import Destination
from nwb_mixdpfa.results.writer import Results, write
from tests.questions.planted import blocks, planted_fit

ANIMALS = {"a1": ("007", "control"), "a2": ("007", "control"), "b": ("8", "control"), "c": ("9", "<b>drug")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    for seed, (name, (animal, group)) in enumerate(ANIMALS.items()):
        labels = blocks(*[4] * (2 + seed), 1, 1)
        regions = np.where(labels == 0, "CA1", "LP")
        fits = {"rest": planted_fit(labels, seed=seed, regions=regions, n_bins=40)}
        told = pd.DataFrame({"differs": np.arange(2 + seed) < 1, "accuracy": 0.7, "chance": 0.5}).rename_axis("cluster")
        facts = {"label animal": animal, "label group": group}
        results = Results(fits, analyses={"rest": {"conditions:side": told}} if seed else {}, facts=facts)
        write(results, Destination(folder / f"{name}.nwb", None, in_place=False, self_contained=True, overwrite=False))
    return folder


def test_a_row_for_each_recording_and_epoch(folder):
    table = mx.summarise(folder)
    assert table["recording"].tolist() == list(ANIMALS) and table["animal"].tolist() == ["007", "007", "8", "9"]
    assert table["n_units"].tolist() == [10, 14, 18, 22] and table["n_populations"].tolist() == [2, 3, 4, 5]
    np.testing.assert_allclose(table["clustered_share"], [8 / 10, 12 / 14, 16 / 18, 20 / 22])
    np.testing.assert_allclose(table["differs:side"], [np.nan, 1 / 3, 1 / 4, 1 / 5])
    assert mx.summarise([folder / "a1.nwb"], per="population")["main_region"].tolist() == ["CA1", "LP"]


def test_an_animal_counts_once(folder, tmp_path):
    assert main(["summarise", str(folder), "--per", "group", "-o", str(tmp_path / "a.csv")]) == 0
    row = pd.read_csv(tmp_path / "a.csv").set_index(["measure", "group"]).loc["n_populations", "control"]
    assert (row["n_animals"], row["mean"], row["sem"]) == (2, (2.5 + 4) / 2, pytest.approx(0.75))


def test_other_files_in_a_folder_are_named_and_passed_over(folder, tmp_path):
    (tmp_path / "broken.nwb").write_text("no")
    with pytest.warns(UserWarning, match="broken.nwb"):
        assert len(mx.summarise([tmp_path, folder / "b.nwb"])) == 1
        with pytest.raises(mx.InputError, match="no results in"):
            mx.summarise(tmp_path)


def animals(values, groups, names=None):
    table = pd.DataFrame({"animal": names or [str(k) for k in range(len(values))], "group": groups, "x": values})
    return per_animal(table.assign(recording="r", epoch="e", n_bins=1, x_chance=0.0))


def test_p_values_are_those_of_exact_permutations_of_animals():
    one, other = np.array([1.2, 0.4, 2.0, -0.3, 0.9]), np.array([0.1, -0.8, 0.5, -0.2, 0.3])
    groups = ["a"] * 5 + ["b"] * 5

    def exact(*samples, **options):
        return stats.permutation_test(samples, lambda a, b=0: np.mean(a) - np.mean(b), **options).pvalue

    row = per_group(animals(np.r_[one, other], groups)).iloc[0]
    assert row["p_between_groups"] == pytest.approx(exact(one, other), abs=0.012)
    assert row["p_above_chance"] == pytest.approx(exact(one, permutation_type="samples", alternative="greater"))
    paired = per_group(animals(np.r_[one, other], groups, list("vwxyz") * 2)).iloc[0]
    assert paired["p_between_groups"] == pytest.approx(exact(one, other, permutation_type="samples"), abs=0.012)


def test_many_recordings_of_two_animals_prove_nothing():
    row = per_group(animals(np.repeat([0.0, 9.0], 10), ["a"] * 10 + ["b"] * 10, ["x"] * 10 + ["y"] * 10)).iloc[0]
    assert row["n_animals"] == 1 and row["p_between_groups"] == 1


def test_a_population_keeps_its_number_when_its_label_changes_or_it_is_away():
    partitions = {
        "first": [0] * 6 + [1] * 4 + [2, 3, 4, 5],
        "second": [2, 3, 4, 5, 6, 7] + [0] * 5 + [1] * 3,
        "third": [1] * 5 + [0] * 6 + [2] * 3,
    }
    fits = {name: planted_fit(labels, n_bins=20) for name, labels in partitions.items()}
    assert matched_numbers(fits) == {"first": {0: 0, 1: 1}, "second": {0: 1, 1: 2}, "third": {0: 1, 1: 0, 2: 2}}

"""A user's names collide neither with ours nor with each other."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.batching.manifest import read_manifest
from nwb_mixdpfa.core.counts import on_bins
from nwb_mixdpfa.core.words import distinct, exact
from nwb_mixdpfa.recordings.sorters.matching import by_prefix
from nwb_mixdpfa.report import panels
from nwb_mixdpfa.results.destination import Destination
from nwb_mixdpfa.results.export import flat_table
from nwb_mixdpfa.results.writer import Results, write
from tests.questions.planted import blocks, planted_fit


@pytest.fixture(scope="module")
def fit():
    return planted_fit(blocks(4, 4), n_bins=120)


def test_a_trial_column_may_have_any_name_of_the_answer(fit):
    plain = mx.reactivation(fit, fit.counts, over_time=True)
    names = [*plain.data_vars, "cluster", "trial_present"]
    columns = {name: ("time", np.full(120, place)) for place, name in enumerate(names)}
    answer = mx.reactivation(fit, fit.counts.assign_coords(columns), over_time=True)
    added = set(answer.coords) - set(plain.coords)
    xr.testing.assert_identical(answer.drop_vars(added), plain)
    assert sorted(int(answer[name][0]) for name in added) == list(range(len(names)))
    assert answer["trial_strength"][0] == names.index("strength") and answer["trial_present"][0] == len(names) - 1


def test_an_answer_that_once_lost_its_verdict_to_a_column_stops_no_summary_or_report(fit, tmp_path, monkeypatch):
    whole = mx.reactivation(fit, fit.counts, over_time=True)
    analyses = {
        "rest": {"reactivation:a": whole.assign_coords(present=("time", [True] * 120)), "reactivation:b": whole}
    }
    table = mx.summarise(mx.write_results({"rest": fit}, output="r.nwb", analyses=analyses))
    assert "present:b" in table and "present:a" not in table
    monkeypatch.setattr(panels, "picture", lambda *_, **__: panels.Picture("", "", "", 1))
    with pytest.warns(UserWarning, match="Left out reactivation:a"):
        page = mx.write_report({"rest": fit}, "page.html", analyses=analyses).read_text("utf-8")
    assert "In b: " in page and "In a: " not in page


def test_a_fit_keeps_a_column_that_is_called_as_one_of_its_variables(fit):
    names = [*fit.clusters.data_vars, *fit.background.data_vars]
    other = planted_fit(blocks(4, 4), counts=fit.counts.assign_coords({name: ("time", ["x"] * 120) for name in names}))
    for plain, found in ((fit.clusters, other.clusters), (fit.background, other.background)):
        assert list(found.data_vars) == list(plain.data_vars) and len(found.coords) == len(plain.coords) + len(names)


def test_an_exported_factor_leaves_a_trial_column_of_its_name(fit):
    curves = fit.clusters.drop_vars("time").assign(level=fit.clusters["n_units"])
    table = flat_table(on_bins(curves, fit.counts.assign_coords(factor_0=("time", ["tone"] * 120))))
    assert set(table["trial_factor_0"]) == {"tone"} and table["factor_0"].dtype == float


@pytest.mark.parametrize(
    "values, texts",
    [
        ([1000001.0, 1000002.0, 1e6], ["1000001", "1000002", "1e+06"]),
        ([0.12345671, 0.12345672, 2.0], ["0.12345671", "0.12345672", "2"]),
        ([1 / 3, np.float32(0.1), -1.0], ["0.333333", "0.1", "-1"]),
        ([1.0, 1.0000001], ["1", "1.0000001"]),
        ([True, 7, "left"], ["True", "7", "left"]),
    ],
)
def test_numbers_have_the_digits_that_tell_them_apart(values, texts):
    assert distinct(values) == texts


def test_windows_are_named_exactly():
    assert [exact(time) for time in (25.0, -0.5, 1000063.0, 1234.567)] == ["25", "-0.5", "1000063", "1234.567"]


@pytest.mark.parametrize("a, b", [([1000001.0, 1000002.0], ["l", "l"]), (["x, y", "x"], ["z", "y, z"])])
def test_joined_conditions_stay_apart(fit, a, b):
    trial = np.repeat(np.arange(12), 10)
    counts = fit.counts.assign_coords(
        segment=("time", trial), a=("time", np.array(a)[trial % 2]), b=("time", np.array(b)[trial % 2])
    )
    assert len(set(mx.trial_average(planted_fit(blocks(4, 4), counts=counts), ["a", "b"])["condition"].values)) == 2


@pytest.mark.parametrize("ascii_only", [True, False])
def test_every_epoch_gets_a_column_that_can_name_a_file(fit, ascii_only):
    epochs = ["rest 1", "go[c=1]", "go[c=-1]", "c>0", "c<0", "REM", "rem", "сон " * 50 + "1", "сон " * 50 + "2"]
    found = by_prefix(dict.fromkeys(epochs, fit), ascii_only=ascii_only)
    assert [epoch for epoch, _ in found.values()] == epochs and len({name.casefold() for name in found}) == len(epochs)
    assert list(found)[:3] == ["mixdpfa_rest_1", "mixdpfa_go_c_1", "mixdpfa_go_c_minus_1"]
    assert max(len(f"cluster_{name}_confidence.tsv".encode()) for name in found) <= 255


def labelled(fit, path, labels):
    results = Results({"rest": fit}, facts={f"label {title}": text for title, text in labels.items()})
    write(results, Destination(path, None, in_place=False, self_contained=True, overwrite=False))
    return path


@pytest.mark.parametrize("per", ["epoch", "population"])
def test_a_manifest_may_have_any_column_of_the_summary(fit, tmp_path, per):
    plain = mx.summarise(labelled(fit, tmp_path / "a.nwb", {}), per=per).drop(columns=["recording", "animal", "group"])
    labels = {title: f"my {title}" for title in [*plain, "manifest_confidence"]}
    table = mx.summarise(labelled(fit, tmp_path / "b.nwb", labels), per=per)
    pd.testing.assert_frame_equal(table[list(plain)], plain)
    assert set(labels.values()) <= set(table.iloc[0].tolist())


@pytest.mark.parametrize("title", ["participant_id", "Rat no.", "Animal name"])
def test_a_manifest_may_call_the_animal_otherwise(fit, tmp_path, title):
    (entry,) = read_manifest(pd.DataFrame({"source": ["a.nwb"], "sex": "F", title: "S1"}))
    row = mx.summarise(labelled(fit, tmp_path / "a.nwb", entry.labels)).iloc[0]
    assert row["animal"] == row[title] == "S1"


def test_a_manifest_without_a_known_column_of_animals_says_so():
    with pytest.warns(UserWarning, match="If one of Tier"):
        read_manifest(pd.DataFrame({"source": ["a.nwb"], "Tier": "S1"}))

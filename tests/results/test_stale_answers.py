"""An answer lies only beside the fit and the counts that it came from."""

import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import main
from nwb_mixdpfa.questions import anatomy
from nwb_mixdpfa.questions.activity import transform
from nwb_mixdpfa.questions.provenance import digest
from tests.questions.planted import blocks, planted_fit
from tests.results.made_up import assert_same, write_recording

FROZEN = Path(__file__).with_name("format_1.nwb")


def planted(*sizes, seed=0):
    return planted_fit(blocks(*sizes), seed=seed, n_bins=40, regions=["CA1", "LP"] * 4)


def replace_epoch(path, **fits):
    mx.write_results(fits, path, in_place=True, overwrite=True)


@pytest.fixture
def path():
    return str(mx.write_results({"rest": planted(4, 4), "sleep": planted(4, 4, seed=1)}, output="r.nwb"))


def test_an_answer_about_another_fit_is_refused_or_named(path):
    fits = mx.read_results(path)
    assert digest(fits["rest"]) == digest(planted(4, 4)) != digest(fits["sleep"])
    old, comparison = mx.compare_anatomy(fit=fits["rest"]), mx.compare_epochs(fits, ceiling=False)
    replace_epoch(path, rest=planted(5, 3))
    for stale in ({"analyses": {"rest": {"anatomy:region": old}}}, {"comparison": comparison}):
        with pytest.raises(mx.InputError, match="not about this fit"):
            mx.write_results({}, path, in_place=True, **stale)
        with pytest.raises(mx.InputError, match="not about this fit"):
            mx.write_results(mx.read_results(path), output="new.nwb", **stale)
        with pytest.raises(mx.InputError, match="not about this fit"):
            mx.write_report(mx.read_results(path), "page.html", **stale)
    mx.write_results({}, path, in_place=True, analyses={"rest": {"my earlier table": old}})
    with pytest.warns(UserWarning, match="another fit"):
        mx.write_results({}, path, in_place=True, analyses={"sleep": {"anatomy": old}})


@pytest.mark.parametrize(
    "command, module, function, epoch",
    [
        ("anatomy r.nwb --in-place", anatomy, "compare_anatomy", "rest"),
        ("transform r.nwb --epoch rest --in sleep --in-place", transform, "transform", "sleep"),
    ],
)
def test_a_command_stores_nothing_if_an_epoch_is_refitted_meanwhile(
    path, monkeypatch, capsys, command, module, function, epoch
):
    def slowly(fit, *args, **options):
        replace_epoch(path, **{epoch: planted(4, 4, seed=2)})
        return answer

    fit = planted(4, 4)
    answer = mx.compare_anatomy(fit) if module is anatomy else fit.clusters.assign(level=fit.clusters["n_units"])
    monkeypatch.setattr(module, function, slowly)
    assert main(command.split()) == 2 and f"{epoch!r} in r.nwb was replaced" in capsys.readouterr().err
    assert mx.read_analyses(path) == {"rest": {}, "sleep": {}}


def test_an_answer_goes_with_the_counts_that_it_used(path):
    table, named = pd.DataFrame({"present": [True, False]}), pd.DataFrame({"present": [True, True]})
    named.attrs["epoch"] = "sleep"
    answers = {"reactivation:sleep": table, "transform:later": named, "reactivation:run": table, "tuning:sleep": table}
    mx.write_results({}, path, in_place=True, analyses={"rest": answers})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        replace_epoch(path, sleep=planted_fit(blocks(5, 3), counts=mx.read_results(path)["sleep"].counts))
    assert list(mx.read_analyses(path)["rest"]) == list(answers)
    with pytest.warns(UserWarning, match="'rest' is dropped"):
        replace_epoch(path, sleep=planted(4, 4, seed=3))
    assert list(mx.read_analyses(path)["rest"]) == ["reactivation:run", "tuning:sleep"]


def test_answers_keep_their_order_and_a_small_one_adds_little(path):
    large, small = pd.DataFrame({"side": ["left", "right"] * 10_000}), pd.DataFrame({"x": [2.5, 3.0]})
    mx.write_results({}, path, in_place=True, analyses={"rest": {"z-1": small, "large": large}})
    before = Path(path).stat().st_size
    mx.write_results({}, path, in_place=True, overwrite=True, analyses={"rest": {"z+1": 2 * small, "z-1": 3 * small}})
    assert Path(path).stat().st_size < before + 100_000 < 2 * before
    found = mx.read_analyses(path)["rest"]
    assert list(found) == ["z-1", "large", "z+1"]
    assert_same(found, {"z-1": 3 * small, "large": large, "z+1": 2 * small})


def test_the_answers_of_an_earlier_release_stay_whole_beside_new_ones():
    path, table = shutil.copy(FROZEN, "old.nwb"), pd.DataFrame({"x": [2.5]})
    expected = mx.read_analyses(path)
    for name in ("one", "two"):
        mx.write_results({}, path, in_place=True, analyses={"rest": {name: table}})
        expected["rest"][name] = table
        assert_same(mx.read_analyses(path), expected)


def test_another_sorting_with_the_same_ids_is_refused(recording, monkeypatch, capsys):
    counts = mx.bin_spikes(mx.load(recording), {"rest": (0, 10)}, quiet=True)["rest"]
    fit = planted_fit(blocks(len(counts)), counts=counts)
    mx.write_results({"rest": fit}, output="r.nwb")
    write_recording(Path("resorted.nwb"), seed=1, seconds=21.0)
    monkeypatch.setattr(transform, "transform", lambda *_: fit.clusters.assign(level=fit.clusters["n_units"]))
    command = ["transform", "r.nwb", "--window", "10", "20", "--recording"]
    assert main([*command, str(recording)]) == 0
    assert main([*command, "resorted.nwb"]) == 2 and "not the sorting that was fitted" in capsys.readouterr().err
    assert main([*command, "resorted.nwb", "--same-units"]) == 0

    other = mx.bin_spikes(mx.load("resorted.nwb"), {"rest": (0, 10)}, quiet=True)["rest"]
    with pytest.warns(UserWarning, match="different sortings"):
        mx.compare_epochs({"a": fit, "b": planted_fit(blocks(len(other)), counts=other)}, ceiling=False)


@pytest.mark.parametrize(
    "command", ["trust r.nwb --in-place --csv t.csv", "report r.nwb -o p.html --trust --store --no-ceiling"]
)
def test_ctrl_c_keeps_the_finished_epochs(path, monkeypatch, command):
    table = pd.DataFrame({"passed": [True], "finding": "Fine."}, index=["overall"])
    answers = [table]

    def assess(fit, **options):
        if not answers:
            raise KeyboardInterrupt
        return answers.pop()

    monkeypatch.setattr("nwb_mixdpfa.questions.trust.checks.assess", assess)
    monkeypatch.setattr("nwb_mixdpfa.catalogue.trust.replicate_each", lambda *_: {})
    monkeypatch.setattr("nwb_mixdpfa.cli.report.replicate_each", lambda *_: {})
    assert main(command.split()) == 130
    assert ["trust" in own for own in mx.read_analyses(path).values()] == [True, False]

"""The command that keeps the manual's figures true, with a made-up study."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.stats import zscore

from analyses import groups, renew, tables
from analyses.helpers import markdown, rivals, study

PAGE = "Before\n\n<!-- measured:squares -->\nold\n<!-- end -->\n\nAfter\n"
measured = []


def square(data, value):
    measured.append(value)
    if (data / f"broken-{value}").exists():
        raise OSError("unreadable")
    return {"square": value**2}


def squares(source):
    records = source.records(study.Run(square, (), value=value) for value in (2, 3))
    return markdown.table(["Square"], [[record["square"]] for record in records])


@pytest.fixture
def command(tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    for page in ("README.md", "docs/evidence.md"):
        (tmp_path / page).write_text(PAGE)
    monkeypatch.setattr(renew, "ROOT", tmp_path)
    monkeypatch.setattr(renew, "TABLES", {"squares": squares})
    monkeypatch.setattr(renew, "_THREADS", ())
    monkeypatch.setattr(renew, "ProcessPoolExecutor", lambda cores, _: ThreadPoolExecutor(cores))
    measured.clear()
    return lambda *options: renew.main([str(tmp_path), "--saved", str(tmp_path / "runs"), *options])


def test_a_check_changes_nothing_and_a_renewal_every_copy(command, tmp_path, capsys):
    assert command("--check") == 1
    assert "DIFFERS in README.md, evidence.md" in capsys.readouterr().out
    assert (tmp_path / "README.md").read_text() == PAGE
    assert command("squares") == command("--check") == 0
    for page in ("README.md", "docs/evidence.md"):
        assert (tmp_path / page).read_text() == PAGE.replace("old", "\n| Square |\n|---|\n| 4 |\n| 9 |\n")
    assert measured == [2, 3]


def test_a_failed_run_leaves_the_table_and_is_the_only_one_made_again(command, tmp_path):
    (tmp_path / "broken-2").touch()
    assert command() == 1
    assert (tmp_path / "README.md").read_text() == PAGE
    (tmp_path / "broken-2").unlink()
    assert command() == 0
    assert measured == [2, 3, 2]


def test_a_lost_marker_does_not_cost_the_text_after_it():
    with pytest.raises(ValueError, match="must be followed"):
        markdown.put("<!-- measured:first -->\n" + PAGE, "first", "new")


@pytest.mark.parametrize(
    ("file", "text", "voids"),
    [
        ("nwb_mixdpfa/used/deep/code.py", "x = 2", True),
        ("nwb_mixdpfa/used/new.py", "x = 1", True),
        ("analyses/cases/one.py", "x = 2", True),
        ("analyses/helper.py", "x = 2", True),
        ("nwb_mixdpfa/used/deep/code.py", '"""Other words."""\nx = 1  # and a comment', False),
        ("nwb_mixdpfa/other.py", "x = 2", False),
    ],
)
def test_saved_runs_are_void_when_their_code_changes(tmp_path, file, text, voids):
    files = {
        "analyses/study.py": "from . import cases",
        "analyses/cases/one.py": "from ..helper import x",
        "analyses/helper.py": "x = 1",
        "nwb_mixdpfa/used/deep/code.py": '"""Words."""\nx = 1',
    }
    digests = set()
    for root, contents in ((tmp_path / "a", files), (tmp_path / "b", files | {file: text})):
        for name, content in contents.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(content)
        digests.add(study.digest(root, root / "analyses/study.py", ("used/**/*.py",)))
    assert len(digests) == 1 + voids


def test_every_part_that_a_study_names_exists():
    patterns = {*study.PAPER, *study.QUESTIONS, *study.LOADING}
    assert [pattern for pattern in patterns if not any((study.ROOT / "nwb_mixdpfa").glob(pattern))] == []


def test_the_evidence_has_every_table_and_the_readme_the_same_headline():
    readme, evidence = ((study.ROOT / page).read_text("utf-8") for page in ("README.md", "docs/evidence.md"))
    assert sorted(markdown.marked(evidence)) == sorted(set(tables.TABLES) - {"picture"})
    copies = {page.split("<!-- measured:headline -->")[1].split("<!-- end -->")[0] for page in (readme, evidence)}
    assert len(copies) == 1


def test_a_rival_gets_one_preparation_for_all_seeds():
    seeds = [{"ways": [{"ARI": 0.9}, {"ARI": 0.6}]}, {"ways": [{"ARI": 0.1}, {"ARI": 0.7}]}]
    assert tables.best_way(seeds) == [{"ARI": 0.6}, {"ARI": 0.7}]


def test_preparing_uncovers_groups_beneath_a_shared_signal():
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(4), 10)
    log_rate = 0.3 * rng.normal(size=(4, 2000))[truth] + np.outer(rng.normal(0, 1, 40), zscore(rng.normal(size=2000)))
    counts = rng.poisson(3 * np.exp(0.8 * log_rate))
    raw, fair = (rivals.ward(traces, 4, 0) for traces in rivals.prepared(counts, [(0, True, 0), (0, True, 2)]))
    assert groups.accuracy(raw, truth)["ARI"] < 0.3 < 0.7 < groups.accuracy(fair, truth)["ARI"]


def test_agreement_counts_sure_pairs_against_the_other_half():
    first, second = np.array([0, 0, 0, 1]), np.array([0, 0, 1, 1])
    similarities = [0.9 * (first[:, None] == first), 0.5 * (second[:, None] == second)]
    assert groups.sure_pairs(similarities, [first, second]) == {"sure": 3, "again": 1}
    assert groups.agreement(first, second)["grouped"] == 3 / 8
    assert groups.agreement(np.arange(4), np.arange(4))["ARI"] == 0

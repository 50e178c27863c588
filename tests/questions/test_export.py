import csv

import pandas as pd
import pytest

import nwb_mixdpfa as mx
from tests.questions.planted import blocks, planted_fit
from tests.results.made_up import made_up_fit, plain_counts


def cells(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\tA", "2/3", "007", "1E5"])
def test_text_that_a_spreadsheet_would_change_is_marked_as_text(tmp_path, text):
    table = pd.DataFrame({text: pd.Categorical([text]), "number": [-1.5]}, index=[text])
    assert cells(mx.export_csv(table, tmp_path / "t.csv")) == [
        ["index", f"'{text}", "number"],
        [f"'{text}", f"'{text}", "-1.5"],
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("most_factors", [0, 2])
def test_units_with_fewer_factors_have_empty_loadings(tmp_path, most_factors):
    fit = made_up_fit(plain_counts(), most_factors=most_factors)
    table = pd.read_csv(mx.export_csv(fit, tmp_path / "t.csv")).filter(regex="^loading_")
    assert list(table) == [f"loading_{k}" for k in range(most_factors)]
    for (_, row), loadings in zip(table.iterrows(), fit.units["loadings"], strict=True):
        assert row.dropna().tolist() == pytest.approx(loadings)


def test_other_text_is_untouched(tmp_path):
    names = ["<b>CA1</b>", 'a,"b"', "two\nlines", "海马", "LGd-co", "12"]
    assert cells(mx.export_csv(pd.DataFrame({"a": names}), tmp_path / "t.csv"))[1:] == [[name] for name in names]


def test_no_formula_appears_when_the_file_is_split_at_semicolons(tmp_path):
    path = mx.export_csv(pd.DataFrame({"n": [1], "a": ["x;=1+1"]}), tmp_path / "t.csv")
    assert cells(path, ";")[1] == ["1,x", "'=1+1"]


def test_each_kind_of_result_is_a_table(tmp_path):
    fit = planted_fit(blocks(3, 2), regions=["=1+1", "A", "A", "B", "B"])
    fits = {"a": fit, "b": fit}

    def read(table):
        return pd.read_csv(mx.export_csv(table, tmp_path / "t.csv", overwrite=True))

    units = read(fits)
    assert units[["epoch", "unit", "region"]].values[5].tolist() == ["b", 100, "'=1+1"]
    assert units["loading_1"][0] == pytest.approx(fit.units["loadings"].iloc[0][1])
    assert read(mx.compare_epochs(fits, ceiling=False))["ari"].tolist() == [1]
    assert read(mx.compare_anatomy(fit))["n_units"].sum() == 5
    assert read(fit.similarity)["similarity"].sum() == 13


def test_files_are_replaced_only_when_asked(tmp_path):
    table = pd.DataFrame({"a": [1]})
    mx.export_csv(table, tmp_path / "t.csv")
    with pytest.raises(mx.InputError, match="exists"):
        mx.export_csv(table, tmp_path / "t.csv")
    with pytest.raises(mx.InputError, match=r"end in \.csv"):
        mx.export_csv(table, tmp_path / "recording.nwb", overwrite=True)
    with pytest.raises(mx.InputError, match="not a table"):
        mx.export_csv([1], tmp_path / "u.csv")

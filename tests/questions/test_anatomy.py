from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kruskal
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from tests.questions.planted import blocks, planted_fit


def test_the_figures_are_those_of_every_permutation():
    labels, regions = [0, 0, 0, 0, 1, 1, 1, 2, 0], ["A", "A", "A", "B", "B", "B", "C", "C", "unknown"]
    result = mx.compare_anatomy(planted_fit(labels, regions=regions))

    def share(areas):
        return np.mean([areas[i] == areas[j] for i, j in combinations(range(7), 2) if labels[i] == labels[j]])

    null = np.array([share(areas) for areas in permutations(regions[:7])])
    exact = np.mean(null >= share(regions))
    assert result["n_units"].values.tolist() == [[3, 1, 0], [0, 2, 1]]
    assert result["n_unclustered"].values.tolist() == [0, 0, 1]
    assert result["same_group"] == pytest.approx(share(regions))
    assert result["chance"] == pytest.approx(null.mean())
    assert result["p_value"] == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 5000))
    assert result["ari"] == pytest.approx(adjusted_rand_score(labels[:8], regions[:8]))


@pytest.mark.parametrize(
    "labels, regions, words",
    [
        (blocks(8, 8), "A" * 8 + "B" * 8, "largely repeat"),
        (blocks(4, 4, 4, 4), "A" * 8 + "B" * 8, "subdivide"),
        (blocks(8, 8), "AB" * 8, "no more than chance"),
        (blocks(8, 8), "A" * 16, "all units have the same"),
        (blocks(8, 8), None, "no unit has a known"),
        (np.arange(16), "AB" * 8, "no two units"),
    ],
)
def test_the_finding(labels, regions, words):
    assert words in mx.compare_anatomy(planted_fit(labels, regions=regions)).attrs["finding"]


def test_any_unit_column_or_series_can_group():
    counts = planted_fit(blocks(4, 4)).counts
    counts = counts.assign_coords(probe=("unit", 7 + blocks(4, 4)), snr=("unit", np.linspace(1.1, 5, 8)))
    fit = planted_fit(blocks(4, 4), counts=counts)
    assert mx.compare_anatomy(fit, "probe")["n_units"].sel(group="8").values.tolist() == [0, 4]
    types = pd.Series(["PV", "PV", None, "SST", "SST", "PV"], index=[107, 106, 105, 101, 100, 999])
    assert mx.compare_anatomy(fit, types)["n_units"].values.tolist() == [[0, 2], [2, 0]]
    for by, message in [("prob", "probe"), (pd.Series(["a"] * 8), "unit id")]:
        with pytest.raises(mx.InputError, match=message):
            mx.compare_anatomy(fit, by)


def test_a_measurement_gets_the_kruskal_wallis_statistic():
    labels = blocks(10, 10, 10)
    depth = np.random.default_rng(0).normal(0.4 * labels)
    result = mx.compare_anatomy(planted_fit(labels), pd.Series(depth, 100 + np.arange(30)))
    wanted = kruskal(*depth.reshape(3, 10))
    assert result["explained"] == pytest.approx(wanted.statistic / 29)
    assert result["p_value"] == pytest.approx(wanted.pvalue, abs=0.02)
    assert result["median"].values == pytest.approx(np.median(depth.reshape(3, 10), axis=1))
    assert result["n_units"].sum("cluster").values.tolist() == [8, 7, 8, 7]


@pytest.mark.parametrize(
    "name, values, kind",
    [
        ("probe_id", 729445648 + 2 * (np.arange(40) % 12), "category"),
        (None, np.arange(40) % 12, "category"),
        (None, np.arange(40.0) % 3, "category"),
        (None, 20 * (np.arange(40) % 12), "number"),
        (None, np.arange(40) / 7, "number"),
        ("probe_vertical_position", 20 * (np.arange(40) % 4), "number"),
    ],
)
def test_codes_are_told_from_measurements_unless_the_caller_knows_better(name, values, kind):
    fit, by = planted_fit(blocks(20, 20)), pd.Series(values, 100 + np.arange(40), name=name)
    other = "number" if kind == "category" else "category"
    assert [mx.compare_anatomy(fit, by, kind=given).attrs["kind"] for given in ("auto", other)] == [kind, other]


def test_populations_that_follow_only_the_probe_do_not_follow_region():
    probe, regions = blocks(16, 16), np.array(list("AB" * 8 + "CD" * 8))
    counts = planted_fit(probe, regions=regions).counts.assign_coords(probe_id=("unit", probe))
    by_probe, by_region = planted_fit(probe, counts=counts), planted_fit(regions, counts=counts)
    plain = mx.compare_anatomy(by_probe)
    assert plain["p_value"] < 0.001 and plain.attrs["finding"].startswith("The populations may follow only probe_id")
    inside = mx.compare_anatomy(by_probe, within="probe_id")
    assert inside["p_value"] == 1 and inside["chance"] == pytest.approx(2 * 28 / 120)
    assert mx.compare_anatomy(by_region, within="probe_id")["p_value"] < 0.001
    assert "also holds within each probe_id" in mx.compare_anatomy(by_region).attrs["finding"]
    for options, message in [({"kind": "number"}, "more than numbers"), ({"kind": "depth"}, "Choose")]:
        with pytest.raises(mx.InputError, match=message):
            mx.compare_anatomy(by_probe, **options)

import json

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from nwb_mixdpfa.fitting.diagnostics import diagnose, trace_figures
from nwb_mixdpfa.fitting.partitions import point_estimate, similarity_matrix

THREE_GROUPS = np.repeat([0, 1, 2], 4)


def judge(labels, log_density=None, method="collapsed", **settings):
    n_chains, n_draws, n_units = labels.shape
    draws = xr.Dataset(
        {
            "labels": (("chain", "draw", "unit"), labels),
            "n_factors": (("chain", "draw", "unit"), np.ones_like(labels)),
            "n_clusters": (("chain", "draw"), np.apply_along_axis(lambda row: len(set(row)), 2, labels)),
            "log_density": (("chain", "draw"), np.zeros((n_chains, n_draws)) if log_density is None else log_density),
        }
    )
    settings = {
        "resolution": "coarse",
        "method": method,
        "chains": n_chains,
        "draws": n_draws,
        "warmup": 10,
        "labels": None,
        **settings,
    }
    similarity = similarity_matrix(labels.reshape(-1, n_units))
    result = diagnose(
        draws,
        point_estimate(labels.reshape(-1, n_units)),
        np.array([point_estimate(chain) for chain in labels]),
        similarity,
        settings,
    )
    json.dumps(result, allow_nan=False)
    return result


def test_ess_of_an_autoregressive_trace_is_near_its_exact_value():
    trace = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(4, 5000)))
    figures = trace_figures(trace)
    assert figures["ess"] == pytest.approx(20000 * 0.4 / 1.6, rel=0.15)  # three of the estimator's standard errors
    assert figures["rhat"] < 1.01
    assert figures["geweke"] < 3.5


@pytest.mark.parametrize("n_chains", [1, 4])
def test_drift_shows_in_rhat_and_geweke(n_chains):
    figures = trace_figures(np.random.default_rng(0).normal(size=(n_chains, 401)) + np.linspace(0, 4, 401))
    assert figures["rhat"] > 1.2
    assert figures["geweke"] > 4


def test_a_constant_trace_has_no_figures_rather_than_perfect_ones():
    assert trace_figures(np.ones((4, 100))) == {"rhat": None, "ess": None, "geweke": None}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_one_partition_at_different_densities_alarms_only_the_paper_method():
    labels, levels = np.tile(THREE_GROUPS, (4, 50, 1)), np.arange(4.0)[:, None] + np.zeros(50)
    assert judge(labels, levels)["verdict"] == "The 4 chains found the same partition."
    for noise in (0, 0.1):
        paper = judge(labels, levels + np.random.default_rng(0).normal(0, noise, (4, 50)), method="paper")
        assert not paper["converged"]
        assert "log density has not settled" in paper["verdict"]


def test_chains_stuck_in_different_partitions_are_caught_though_their_traces_are_flat():
    rng = np.random.default_rng(0)
    result = judge(np.array([np.tile(rng.permutation(THREE_GROUPS), (50, 1)) for _ in range(4)]))
    assert not result["converged"]
    assert "disagree" in result["verdict"]
    assert "draws=200 for a steadier" in result["verdict"]


def test_one_stray_pair_among_unclustered_units_is_no_disagreement():
    labels = np.tile(np.arange(30), (4, 20, 1))
    labels[0, :12, 1] = 0
    result = judge(labels)
    assert result["chain_ari"] == 0.5
    assert result["converged"]


def test_units_that_are_always_alone_lend_no_agreement_to_the_pairs_that_differ():
    labels = np.tile(np.arange(100), (4, 20, 1))
    for chain in range(4):
        labels[chain, :, :4] = labels[chain, :, 4 + 3 * chain : 7 + 3 * chain] = 0
    result = judge(labels)
    assert result["chain_ari"] < 0.3 and not result["converged"]
    assert result["chain_overlap"] == pytest.approx(6 / (6 + 15 + 15))  # pairs in common, in one, and in the others


def test_a_single_chain_is_judged_by_its_halves():
    labels = np.tile(THREE_GROUPS, (1, 20, 1))
    assert "chains=4" in judge(labels)["verdict"]
    labels[0, 10:] = np.arange(12) % 3
    assert not judge(labels)["converged"]
    assert not judge(labels[:, :1])["converged"]

"""Bins in which most units fire at once."""

import numpy as np
import pytest

import nwb_mixdpfa as mx
from nwb_mixdpfa.cli import build_parser
from nwb_mixdpfa.cli.asking import Request
from nwb_mixdpfa.cli.source_options import bin_options
from nwb_mixdpfa.report.methods import _counting
from tests.results.made_up import assert_same, made_up_fit

from .small_files import binned, poisson_spikes, write_nwb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def knocked(bins, n_units=20):
    """Five more spikes for every unit in each of these bins of 0.1 s, at times of its own."""
    rng = np.random.default_rng(1)
    return {
        unit: np.sort(np.r_[times, (np.repeat(bins, 5) + rng.uniform(0.01, 0.99, 5 * len(bins))) / 10])
        for unit, times in poisson_spikes(n_units).items()
    }


@pytest.mark.parametrize("bins", [[12, 30, 451], range(12, 600, 18)], ids=["rare", "more than a search leaves out"])
def test_they_stay_with_a_warning_and_are_missing_when_asked(bins):
    session = mx.load(knocked(bins))
    with pytest.warns(UserWarning, match=rf"In {len(bins)} bins .* at 1\.25 s, 3\.05 s.*true burst.*--mask-artefacts"):
        plain = binned(session, (0, 60))
    assert plain.notnull().all() and "masked_artefacts" not in plain.attrs
    masked, expected = binned(session, (0, 60), mask_artefacts=True), plain.values.copy()
    expected[:, bins] = np.nan
    np.testing.assert_array_equal(masked, expected)
    assert masked.attrs["masked_artefacts"] == len(bins) and session.notes[-1].endswith("are missing.")


def test_a_state_of_the_network_is_never_masked():
    session = mx.load(knocked(range(100, 200)))
    assert binned(session, (0, 60)).notnull().all() and not session.notes
    with pytest.warns(UserWarning, match="100 bins .* None is masked"):
        assert binned(session, (0, 60), mask_artefacts=True).notnull().all()


@pytest.mark.parametrize("n_units", [1, 5, 30])
def test_independent_units_raise_no_alarm(n_units):
    session = mx.load(poisson_spikes(n_units, 300, rate=1.0))
    binned(session, (0, 300))
    assert not session.notes


def test_masked_counts_are_stored_described_and_masked_by_every_command(tmp_path):
    source = write_nwb(tmp_path / "a.nwb", knocked([12, 451]))
    for command in ("cluster", "batch"):
        args = build_parser().parse_args([command, "a", "-o", "b", "--mask-artefacts"])
        assert bin_options(args) == {"mask_artefacts": True}
    session = mx.load(source)
    fits = {"masked": binned(session, (0, 30), mask_artefacts=True), "plain": binned(session, (30, 60))}
    fits = {name: made_up_fit(counts) for name, counts in fits.items()}
    results = mx.write_results(fits, output=tmp_path / "results.nwb")
    assert_same(mx.read_results(results), fits)
    assert "1 bin in which most units fired at once had been masked" in _counting(fits["masked"])
    for other in (["--in", "plain"], ["--window", "30", "60", "--recording", str(source)]):
        request = Request(build_parser().parse_args(["score", str(results), *other, "--mask-artefacts"]))
        counts = request.other_counts(fits["masked"])
        assert np.flatnonzero(counts.isnull().any("unit")).tolist() == [151]

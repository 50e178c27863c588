"""How a fit divides into runs, how many it gets by default, and what they will cost.

Every decision here is a function of finished runs alone, so it is the same on any number of cores or workers.
"""

from collections.abc import Sequence

import numpy as np

from ..core.settings import Settings
from ..sampler.interface import Length
from ..sampler.runner import ChainResult
from .partitions import point_estimate

RUN = Length(warmup=4, draws=2)  # runs differ far more than the draws of one run, so they are many and short
PAPER_CHAIN = Length(warmup=500, draws=1000)
HALVES = 64  # of the time, searched for assemblies; with far fewer, those of real recordings repeat less
_DRAWS_PER_GIVEN_RUN = 10  # where the user gives draws and no warm-up
_FEWEST_DRAWS = 2  # of a run; with fewer to go round, the warm-up lengthens instead
_FEWEST_RUNS, _MOST_RUNS = 4, 24  # of all chains together
_GROWTH = 2  # larger steps keep more cores busy, and overshoot what was needed by more
_SETTLED = 0.12  # share of joined pairs on which two halves of the runs may differ; all the runs then differ less
_FEWEST_PAIRS = 3  # for each unit, of which that share is taken, as a few chance pairs are no reason to go on
_BUDGET = 4.8e6  # work for which further runs are added, in the units of ``_work``
_OVERHEAD_BINS = 400  # what scoring a set costs whatever the length
_DOUBLING_FACTORS = 4.0  # a unit in a cluster with so many factors costs twice what it does alone

# For the estimate of time alone, on one core of a server processor. Populations with many factors cost most.
_RUN_SECONDS = (2e-6, 7e-6)  # for one unit in one bin, from tidy simulations to real recordings,
_EXTRA_UNITS, _EXTRA_BINS = 100, 1500  # with so many added, as small fits cost more than their share
_BUDGET_SECONDS = 35.0
_SERIAL_SHARE = 0.2  # of the default method, mostly the choice of the background
_FINE_SECONDS = (1e-6, 4e-6)  # for one unit in one bin, in all
_PAPER_SECONDS = (0.6e-6, 2.4e-6)  # for one unit in one bin and iteration


def chain_length(given: Settings) -> Length:
    """Fill in the lengths that are not given. With neither, this is where the default method starts."""
    chains, warmup, draws = given.chains, given.warmup, given.draws
    if given.resolution == "fine":
        return Length(0, 2 * -(-HALVES // (2 * chains)) if draws is None else draws)
    if given.method == "paper":
        usual = PAPER_CHAIN
    else:
        runs = -(-_FEWEST_RUNS // chains)
        if warmup is not None or draws is not None:
            runs = max(1, (draws or 0) // _DRAWS_PER_GIVEN_RUN if warmup is None else warmup // RUN.warmup)
        usual = Length(runs * RUN.warmup, runs * RUN.draws)
    return Length(usual.warmup if warmup is None else warmup, usual.draws if draws is None else draws)


def run_lengths(settings: Settings) -> dict[int, Length]:
    """Every run of a fit, by its number."""
    most = min(settings.warmup // RUN.warmup, settings.draws // _FEWEST_DRAWS)
    runs = 1 if settings.method == "paper" else max(most, 1)
    return {
        run * settings.chains + chain: Length((settings.warmup + run) // runs, (settings.draws + run) // runs)
        for run in range(runs)
        for chain in range(settings.chains)
    }


def runs_wanted(results: Sequence[ChainResult], chains: int, n_bins: int) -> int:
    """How many runs each chain should have in all, given these finished ones. The same number means stop."""
    have = len(results) // chains
    affordable = min(_BUDGET / np.mean([_work(run, n_bins) for run in results]), _MOST_RUNS) // chains
    if affordable <= have or disagreement(results) <= _SETTLED:
        return have
    return int(min(_GROWTH * have, affordable))


def disagreement(results: Sequence[ChainResult]) -> float:
    """The share of joined pairs on which the consensus of the first half of the runs differs from the second's.

    Two of very few runs would hide a third that ended elsewhere, so each of those is held against them all instead.
    """

    def consensus(runs: Sequence[ChainResult]) -> np.ndarray:
        return point_estimate(np.concatenate([run.labels for run in runs]))

    if len(results) <= _FEWEST_RUNS:
        whole = consensus(results)
        return max(_difference(consensus([run]), whole) for run in results)
    return _difference(consensus(results[: len(results) // 2]), consensus(results[len(results) // 2 :]))


def _difference(first: np.ndarray, second: np.ndarray) -> float:
    own, other, both = (_joined(labels) for labels in (first, second, first * len(first) + second))
    return (own + other - 2 * both) / max(own + other, _FEWEST_PAIRS * len(first))


def rough_seconds(settings: Settings, shape: tuple[int, ...], flexible: bool, cores: int) -> np.ndarray:
    """Between what times on the clock a fit usually takes."""
    n_units, n_bins = shape
    iterations = settings.chains * (settings.warmup + settings.draws)
    if settings.resolution == "fine":
        seconds = np.array(_FINE_SECONDS) * (n_units + _EXTRA_UNITS) * (n_bins + _EXTRA_BINS)
    elif settings.method == "paper":
        seconds = np.array(_PAPER_SECONDS) * n_units * n_bins * iterations
    else:
        run = np.array(_RUN_SECONDS) * (n_units + _EXTRA_UNITS) * (n_bins + _EXTRA_BINS)
        seconds = run * iterations / sum(RUN)
        if flexible:
            seconds[1] = max(seconds[1], min(_MOST_RUNS * run[1], _BUDGET_SECONDS))
    serial = 0.0 if settings.method == "paper" else _SERIAL_SHARE
    return seconds * (serial + (1 - serial) / min(cores, len(run_lengths(settings))))


def in_words(seconds: np.ndarray) -> str:
    """A range of times, rounded as far as it deserves."""

    def rounded(time: float) -> str:
        size, name = (3600, "h") if time >= 5400 else (60, "min") if time >= 55 else (1, "s")
        return f"{max(float(f'{time / size:.1g}'), 1):.0f} {name}"

    return "roughly " + " to ".join(dict.fromkeys(map(rounded, seconds)))


def _joined(labels: np.ndarray) -> int:
    sizes = np.unique(labels, return_counts=True)[1]
    return int(sizes @ (sizes - 1)) // 2


def _work(run: ChainResult, n_bins: int) -> float:
    """A stand-in for the time that a run took, which must not depend on a clock."""
    per_bin = (1.0 + (run.n_factors[-1] / _DOUBLING_FACTORS) ** 2).sum()
    return float(per_bin * (n_bins + _OVERHEAD_BINS))

"""How close the collapsed method's approximations are.

    evidence      small clusters' approximate evidence, beside annealed importance sampling
    enumeration   the sampled similarity matrix of six units, beside the sum over all 203 partitions

The same command resumes.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.fitting.partitions import similarity_matrix
from nwb_mixdpfa.sampler.collapsed import CollapsedMethod
from nwb_mixdpfa.sampler.collapsed.chance import beats_chance
from nwb_mixdpfa.sampler.interface import Length

from .annealing import annealed_evidence
from .helpers.study import Record, Study, print_table, study_parser

RATES = {"low": -1.0, "high": 2.0}  # the mean log count per bin
SETS = {"1 unit": [0], "2 of a population": [0, 1], "4 of a population": [0, 1, 2, 3], "2 of each of two": [0, 1, 4, 5]}


def collapsed(counts: xr.DataArray, **options: int) -> CollapsedMethod:
    job = prepare(counts, shared=0, drift=False, **options)
    return CollapsedMethod(job.observations(), job.settings)


def compare_evidence(offset: float, members: list[int], seed: int, particles: int = 16, steps: int = 2000) -> Record:
    """Both at the number of factors that the package chooses, without that number's prior."""
    truth = mx.simulate(seed=seed, n_clusters=2, units_per_cluster=4, n_bins=100, n_factors=1, offset_mean=offset)
    counts = truth.counts[np.argsort(truth.labels.values, kind="stable")]
    model = collapsed(counts).model
    fitted = model.fit_near(np.array(members), None)
    exact, error = annealed_evidence(counts.values[members], fitted.n_factors, particles, steps, seed)
    ours = float(fitted.score - model.log_prior(len(members))[fitted.n_factors])
    return {"factors": fitted.n_factors, "annealed": exact, "its_error": error, "ours_less_annealed": ours - exact}


def partitions_of(n: int) -> Iterator[list[int]]:
    for labels in partitions_of(n - 1) if n else ():
        yield from ([*labels, label] for label in range(max(labels, default=-1) + 2))
    if not n:
        yield []


def enumerate_six(seed: int, draws: int = 3000) -> Record:
    """Every set is fitted afresh for the sum, so the gap includes what the chain's warm starts change."""
    counts = mx.simulate(seed=seed, units_per_cluster=[3, 2, 1], n_bins=100, n_factors=1, offset_mean=-0.7).counts
    method = collapsed(counts, warmup=6, draws=draws)

    @cache
    def score(members: frozenset[int]) -> float:
        units = np.array(sorted(members), int)
        return (method.model.fit_near(units, None) if len(units) > 1 else method.model.singles[units[0]]).score

    alone = np.array([single.score for single in method.model.singles])

    def is_firm(unit: int, home: frozenset[int]) -> bool:
        members = sorted(home)
        if len(members) == 1:
            return False
        support = score(home) - np.array([score(home - {member}) for member in members]) - alone[members]
        evidence = score(home) - alone[members].sum()
        needed, n_factors = method.needed_support.result(), method.model.fit_near(np.array(members), None).n_factors
        return beats_chance(evidence, support, needed[members], n_factors)[members.index(unit)]

    log_mass, together, supported = [], [], []
    for labels in map(np.array, partitions_of(6)):
        homes = [frozenset(np.flatnonzero(labels == label).tolist()) for label in labels]
        log_mass.append(method.prior.log_probability(np.bincount(labels)) + sum(map(score, set(homes))))
        firm = [is_firm(unit, home) for unit, home in enumerate(homes)]
        together.append(labels[:, None] == labels)
        supported.append(together[-1] & np.outer(firm, firm))

    chain, states, reported = method.start(None, False, 0, Length(6, draws), np.random.default_rng(seed)), [], []
    for _ in range(6 + draws):
        if draw := chain.step():
            states.append(chain.labels)
            reported.append(draw.labels)
    pairs = np.triu_indices(6, 1)
    return {
        "exact": np.tensordot(softmax(log_mass), together, 1)[pairs].tolist(),
        "sampled": similarity_matrix(np.array(states))[pairs].tolist(),
        "exact_reported": np.tensordot(softmax(log_mass), supported, 1)[pairs].tolist(),
        "sampled_reported": similarity_matrix(np.array(reported))[pairs].tolist(),
    }


def main(argv: list[str] | None = None) -> None:
    parser = study_parser("approximation", __doc__, seeds=None)
    parser.add_argument("--parts", nargs="+", choices=["evidence", "enumeration"], default=["evidence", "enumeration"])
    study = Study(args := parser.parse_args(argv))
    if "evidence" in args.parts:
        rows = {}
        for rate, offset in RATES.items():
            for index, (name, members) in enumerate(SETS.items()):
                runs = pd.DataFrame(
                    study.saved(f"{rate}-{index}-{seed}", compare_evidence, offset, members, seed)
                    for seed in study.seeds(2)
                )
                largest = runs["ours_less_annealed"].abs().max()
                rows[f"{rate} rate, {name}"] = {**runs.mean(), "largest_gap": largest}
        print_table("Log evidence in nats, mean over seeds", pd.DataFrame.from_dict(rows, orient="index"), "{:.1f}")
    if "enumeration" in args.parts:
        pairs = pd.concat(pd.DataFrame(study.saved(f"six-{seed}", enumerate_six, seed)) for seed in study.seeds(10))
        rows = {}
        for name, suffix in (("the chain's states", ""), ("with unsupported units set apart", "_reported")):
            exact, gap = pairs[f"exact{suffix}"], (pairs[f"sampled{suffix}"] - pairs[f"exact{suffix}"]).abs()
            rows[name] = {
                "pairs": len(gap),
                "in_doubt_(0.1_to_0.9)": exact.between(0.1, 0.9).sum(),
                "mean_gap": gap.mean(),
                "largest_gap": gap.max(),
            }
        print_table("Sampled against exact similarity", pd.DataFrame.from_dict(rows, orient="index"), "{:.3f}")


if __name__ == "__main__":
    main()

"""Slow, exact answers against which the tests hold the collapsed method's approximations.

Small clusters' evidence comes from annealed importance sampling, and the similarity matrix of six units from the sum
over all 203 partitions.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import xarray as xr
from scipy.special import softmax

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.fitting.partitions import similarity_matrix
from nwb_mixdpfa.sampler.collapsed import CollapsedMethod
from nwb_mixdpfa.sampler.collapsed.chance import beats_chance
from nwb_mixdpfa.sampler.interface import Length

from .annealing import annealed_evidence
from .helpers.study import Record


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

"""Fits that no sampler made: a simulation's truth, with doubt added, in the shape of a result."""

from types import SimpleNamespace

import numpy as np

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.fitting.summary import summarise
from nwb_mixdpfa.sampler.interface import ClusterPosterior, Description
from nwb_mixdpfa.sampler.runner import ChainResult


def planted_fit(labels, *, counts=None, regions=None, n_bins=200, doubt=0.0, seed=0, paths=None, **options):
    """A fit whose draws are ``labels``, each unit straying with probability ``doubt``.

    ``paths`` is (label, time, 1 + factor): each label's baseline and factors.
    """
    rng = np.random.default_rng(seed)
    truth = np.unique(labels, return_inverse=True)[1]
    if paths is not None:
        n_bins = paths.shape[1]
    elif counts is not None:
        n_bins = counts.sizes["time"]
    simulation = mx.simulate(n_clusters=truth.max() + 1, units_per_cluster=1, n_bins=n_bins, seed=seed)
    if paths is None:
        paths = np.dstack([simulation.baseline, simulation.factors])
    loadings = np.column_stack([np.ones(len(truth)), rng.normal(0, 0.5, (len(truth), paths.shape[2] - 1))])
    rates = np.exp(np.einsum("itk,ik->it", paths[truth], loadings).clip(-5, 3))
    if counts is None:
        counts = simulation.counts[truth].copy(data=rng.poisson(rates).astype(float))
        counts = counts.assign_coords(unit=100 + np.arange(len(truth)))
    if regions is not None:
        counts = counts.assign_coords(region=("unit", list(regions)))
    job = prepare(counts, **{"chains": 2, "draws": 6, "warmup": 0, **options})

    def chain():
        shape = (job.settings.draws, len(truth))
        draws = np.where(rng.random(shape) < doubt, rng.choice(truth, shape), truth).astype(np.int16)
        return ChainResult(draws, np.full(shape, paths.shape[2] - 1), rng.normal(size=len(draws)), rates)

    def describe(found, rng):
        for members in (np.flatnonzero(found == cluster) for cluster in range(found.max() + 1)):
            path = paths[np.bincount(truth[members]).argmax()]
            baseline, zeros = path[:, 0], np.zeros(len(members))
            yield ClusterPosterior(
                baseline, baseline - 0.2, baseline + 0.2, path[:, 1:], zeros, loadings[members, 1:], zeros
            )

    method = SimpleNamespace(prune=lambda *_: None, describe=lambda found, rng: Description([*describe(found, rng)]))
    return summarise(job, method, [chain() for _ in range(job.settings.chains)])


def blocks(*sizes):
    return np.repeat(np.arange(len(sizes)), sizes)

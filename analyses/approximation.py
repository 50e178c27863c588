"""Small clusters' evidence by annealed importance sampling, against which the tests hold the approximation."""

import numpy as np

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.sampler.collapsed.background.given import start_from_known

from .annealing import annealed_evidence
from .helpers.study import Record


def compare_evidence(offset: float, members: list[int], seed: int, particles: int = 16, steps: int = 2000) -> Record:
    """Both at the number of factors that the package chooses, without that number's prior."""
    truth = mx.simulate(seed=seed, n_clusters=2, units_per_cluster=4, n_bins=100, n_factors=1, offset_mean=offset)
    counts = truth.counts[np.argsort(truth.labels.values, kind="stable")]
    job = prepare(counts)
    model = start_from_known(job.observations(), job.settings).model
    fitted = model.fit_near(np.array(members), None)
    exact, error = annealed_evidence(counts.values[members], fitted.n_factors, particles, steps, seed)
    ours = float(fitted.score - model.log_prior(len(members))[fitted.n_factors])
    return {"factors": fitted.n_factors, "annealed": exact, "its_error": error, "ours_less_annealed": ours - exact}

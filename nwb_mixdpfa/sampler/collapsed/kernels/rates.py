"""The mean counts that follow from a cluster's trajectories."""

import numpy as np

from ...jit import kernel, subroutine
from .lanes import WIDTH, exp, maximum, minimum, rows
from .laplace import Parameters
from .sites import Folded, project


@kernel
def predict(data: Folded, members: np.ndarray, parameters: Parameters, moments: np.ndarray) -> np.ndarray:
    """The posterior mean count of each member in each bin, as (member, step, lane)."""
    n_steps = data.counts.shape[1]
    rates = np.empty((len(members), n_steps, WIDTH), np.float32)
    log_rate = np.empty((n_steps, 2, WIDTH), np.float32)
    for i in range(len(members)):
        project(parameters.spread, parameters.weights[i], moments, log_rate)
        _exponentiate(log_rate, data.background[members[i]], data.ceiling[members[i]], rates[i])
    return rates


@subroutine
def _exponentiate(log_rate: np.ndarray, background: np.ndarray, ceiling: float, out: np.ndarray) -> None:
    for step in range(len(out)):
        value = rows(log_rate)[2 * step] + 0.5 * rows(log_rate)[2 * step + 1] + rows(background)[step]
        rows(out)[step] = exp(maximum(minimum(value, ceiling), -20.0))

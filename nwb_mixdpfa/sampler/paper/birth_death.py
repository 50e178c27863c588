"""The update of a cluster's number of factors: the birth-death process of the paper's Algorithm 2."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...core.settings import Priors
from .dynamics import draw_from_prior
from .kernels.gamma_marginal import log_marginals
from .state import Cluster, Data

BIRTH_RATE = 0.5  # β
DURATION = 1.0  # ρ


def birth_death(
    n_alive: int,
    give_birth: Callable[[], None],
    score: Callable[[tuple[int, ...]], float],
    priors: Priors,
    rng: np.random.Generator,
    overshoot: bool = False,
) -> tuple[int, ...]:
    """Run the process on items numbered in order of birth, and return those alive at the end.

    Args:
        n_alive: the items at the start are 0 … n_alive − 1.
        give_birth: draws the next item from its prior.
        score: the log likelihood of a set of items.
        priors: give the prior on their number.
        rng: the source of randomness.
        overshoot: also apply the first event after the end, as the paper prints it. That does not keep the target.
    """
    score = cache(score)
    alive, n_born, clock = tuple(range(n_alive)), n_alive, 0.0
    while clock < DURATION:
        without = [alive[:k] + alive[k + 1 :] for k in range(len(alive))] if len(alive) > 1 else []
        log_rates = [score(rest) - score(alive) - math.log(priors.alpha) for rest in without]
        log_rates.append(0.0 if len(alive) < priors.max_factors else -math.inf)
        # Every event has its own exponential clock. They race in logs, since a rate can be e^1000.
        race = np.array(log_rates) + rng.gumbel(size=len(log_rates))
        event = int(race.argmax())
        clock += math.exp(min(-race[event], 700.0)) / BIRTH_RATE
        if not race[event] > -math.inf or not (clock < DURATION or overshoot):
            break
        if event < len(without):
            alive = without[event]
        else:
            give_birth()
            alive, n_born = (*alive, n_born), n_born + 1
    return alive


def update_n_factors(
    data: Data, cluster: Cluster, members: np.ndarray, offsets: np.ndarray, rng: np.random.Generator, stream: np.ndarray
) -> Cluster:
    """The cluster after births and deaths of factors: the same object if its factors are the same."""
    paths, dynamics = list(cluster.paths[1:]), list(cluster.dynamics[1:])
    squares = list(cluster.paths[1:] ** 2)

    def give_birth() -> None:
        newborn = draw_from_prior(data, 1, stream)
        paths.append(newborn.paths[0])
        dynamics.append(newborn.dynamics[0])
        squares.append(newborn.paths[0] ** 2)

    def score(factors: tuple[int, ...]) -> float:
        spreads = sum((squares[k] for k in factors[1:]), squares[factors[0]])
        return sum(log_marginals(data.counts, members, offsets, cluster.paths[0], spreads).tolist())

    alive = birth_death(cluster.n_factors, give_birth, score, data.priors, rng, data.overshoot)
    if alive == tuple(range(cluster.n_factors)):
        return cluster
    return Cluster(
        np.array([cluster.paths[0], *(paths[k] for k in alive)]),
        np.array([cluster.dynamics[0], *(dynamics[k] for k in alive)]),
    )

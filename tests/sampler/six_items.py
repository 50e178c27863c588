"""A toy posterior over all 203 partitions of six items, and a test of a chain's visits against it."""

from functools import cache

import numpy as np
from scipy import stats
from scipy.special import poch

from nwb_mixdpfa.core.settings import Priors

VALUES = np.array([-2.0, -1.2, -0.1, 0.3, 1.4, 2.2])
PRIORS = Priors(nu=0.3, gamma=0.7)
LEVEL = 1e-3


@cache
def exact_posterior():
    """Each item is N(its cluster's mean, 1), and those means are N(0, 2)."""
    partitions = [(0,)]
    for _ in VALUES[1:]:
        partitions = [(*labels, label) for labels in partitions for label in range(max(labels) + 2)]
    k, gamma, mass = np.arange(1, 300), PRIORS.gamma, []
    for labels in map(np.array, partitions):
        sizes = np.bincount(labels)
        falling = np.prod(k[:, None] - np.arange(len(sizes)), axis=1)
        prior = (stats.geom.pmf(k, PRIORS.nu) * falling / poch(gamma * k, 6)).sum() * poch(gamma, sizes).prod()
        mass.append(prior * stats.multivariate_normal.pdf(VALUES, cov=np.eye(6) + 2 * (labels[:, None] == labels)))
    return partitions, np.array(mass) / sum(mass)


def p_value(states, batches=50):
    """Of a chain's visits, with errors from batch means: to each partition, number of clusters and pair of items.

    Events too rare for their batch means to be normal are counted together.
    """
    (partitions, exact), steps = exact_posterior(), len(states)
    index, visits = {labels: i for i, labels in enumerate(partitions)}, np.zeros((batches, len(partitions)))
    for step, labels in enumerate(states):
        names = {}
        visited = index[tuple(names.setdefault(label, len(names)) for label in labels)]
        visits[step * batches // steps, visited] += batches / steps

    labels, (first, second) = np.array(partitions), np.triu_indices(6, 1)
    events = np.hstack(
        [np.eye(203), labels.max(axis=1)[:, None] == np.arange(6), labels[:, first] == labels[:, second]]
    )
    common = exact @ events * steps > 150
    events = np.column_stack([events[:, common], ~common[:203]])
    return stats.ttest_1samp(visits @ events, exact @ events).pvalue.min() * events.shape[1]

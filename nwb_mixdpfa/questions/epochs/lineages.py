"""One number for a population across epochs, whose own labels do not correspond."""

from collections.abc import Mapping

import pandas as pd

from ...core.result import Fit
from .agreement import match_clusters, shared_units

_LEAST_OVERLAP = 0.25  # Jaccard; a population that swaps half of its members still has a third


def matched_numbers(fits: Mapping[str, Fit]) -> dict[str, dict[int, int]]:
    """By epoch and cluster, a number shared with its match in the nearest earlier epoch that has one.

    The first epoch keeps its labels. A match is a likeness of members, and no test that nothing has changed.
    """
    numbers: dict[str, dict[int, int]] = {}
    fresh = 0
    for name, fit in fits.items():
        own: dict[int, int] = {}
        for earlier in reversed(numbers):
            for cluster, match in _matches(fit, fits[earlier]).items():
                if cluster not in own and numbers[earlier][match] not in own.values():
                    own[cluster] = numbers[earlier][match]
        labels = sorted(set(fit.units["cluster"][fit.units["clustered"]].tolist()))
        for cluster in labels:
            if cluster not in own:
                own[cluster], fresh = fresh, fresh + 1
        numbers[name] = {cluster: own[cluster] for cluster in labels}
    return numbers


def matched_column(fit: Fit, numbers: Mapping[int, int]) -> pd.Series:
    """Each unit's number, with -1 for those that are unclustered."""
    return fit.units["cluster"].map(numbers).fillna(-1).astype(int).rename("matched_population")


def _matches(fit: Fit, other: Fit) -> dict[int, int]:
    units = shared_units(fit, other)
    here, there = fit.units.loc[units], other.units.loc[units]

    def overlap(cluster: int, match: int) -> float:
        one, two = here["cluster"] == cluster, there["cluster"] == match
        return (one & two).sum() / (one | two).sum()

    return {c: match for c, match in match_clusters(here, there).items() if overlap(c, match) >= _LEAST_OVERLAP}

"""Which units move between two epochs.

A unit has moved if it is *rewired*, so that the weights that predict it in one epoch fail in the other, and
*rehomed*, so that no population predicts it best in both. The first test knows no partition and is the more sensitive,
so it bears the correction for all units. The second keeps out units that only change their part in a population, and
is corrected for those that are rewired. It tries the populations of both fits, wherever they put the unit.
"""

from collections.abc import Iterator

import numpy as np

from .sides import KEPT_SHARE, LEVEL, Side, fading_of, p_above

_PARTNERS = 64  # that predict a unit; in a large recording, all the units would drown its own in noise
_MOST_SAMPLED = 100  # of the units that stay, to estimate how many of them are rewired
_AS_GOOD = 0.95  # of the best prediction; a population and its parts take turns at being the very best


def move_p_values(first: Side, second: Side, proposed: np.ndarray) -> np.ndarray:
    """For every unit. ``proposed`` marks those that the fits place differently.

    A unit seems to move when a partner does. So if any pass, all are tested again without those as partners.
    """
    rewired, rehomed = _tests(first, second, proposed, np.ones(len(proposed), bool))
    if not (settled := rewired > LEVEL).all():
        rewired, rehomed = _tests(first, second, proposed, settled)
        stride = -(-len(proposed) // _MOST_SAMPLED)
        others = _p_rewired(first, second, np.flatnonzero(rehomed > LEVEL)[::stride], settled)
        rehomed = rehomed * (np.sum(rewired <= LEVEL) + stride * np.sum(others <= LEVEL))
    return np.minimum(1.0, np.maximum(rewired, rehomed))


def _tests(first: Side, second: Side, proposed: np.ndarray, settled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of being rewired and rehomed. The first is costly, and is left at 1 where the second fails."""
    rewired, rehomed = np.ones((2, len(proposed)))
    members = [rows[settled[rows]] for side in (first, second) for rows in side.populations().values()]
    if populations := [rows for rows in members if len(rows)]:
        rehomed = np.min([*_p_rehomed(first, second, populations, proposed)], axis=0)
    suspects = np.flatnonzero(rehomed <= LEVEL)
    rewired[suspects] = _p_rewired(first, second, suspects, settled)
    return rewired, rehomed


def _p_rewired(first: Side, second: Side, units: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Corrected for all units. Partners are chosen by the sum of both epochs, which favours no difference."""
    p_values, candidates = np.ones(len(units)), np.flatnonzero(settled)
    for place, ties in enumerate(np.abs(first.predictor.ties(units) + second.predictor.ties(units))):
        unit, others = units[[place]], candidates[candidates != units[place]]
        if len(partners := others[np.argsort(-ties[others])[:_PARTNERS]]):
            before, after = first.predictor.advantages(second.predictor, partners, unit)
            # More spikes give better weights for both epochs. On one scale, one's gain cancels the other's loss.
            before, after = fading_of(first, second, unit) * before, fading_of(second, first, unit) * after
            p_values[place] = p_above(before, -after)[0]
    return p_values * len(settled)


def _p_rehomed(first: Side, second: Side, populations: list[np.ndarray], proposed: np.ndarray) -> Iterator[np.ndarray]:
    """For each way in which that can show: a lost tie, a new one, and a reversed preference."""
    units, directions = np.arange(len(proposed)), ((first, second), (second, first))
    ties = [np.stack([side.predictor.correlation(rows) for rows in populations], axis=1) for side in (first, second)]
    homes, preferences = [own[0].argmax(axis=0) for own in ties], []
    for (here, there), own, other, home, rival in zip(directions, ties, ties[::-1], homes, homes[::-1], strict=True):
        fading = fading_of(here, there, units[:, None])
        theirs = np.array([fading_of(here, there, rows) for rows in populations])[home]
        tie, left = fading * theirs * own[:, home, units], other[:, home, units]
        yield np.where(proposed & (left[0] < KEPT_SHARE * tie[0]), p_above(tie, left), 1.0)
        preferences.append(fading * (own[:, home, units] - own[:, rival, units]))
    stays = np.all([own[0] >= _AS_GOOD * own[0].max(axis=0) for own in ties], axis=0).any(axis=0)
    # A fit also allows for shared signals. To overrule both, the preference must be clear in each epoch by itself.
    together, each = p_above(preferences[0], -preferences[1]), np.maximum(*map(p_above, preferences))
    yield np.select([stays, proposed], [1.0, together], each)

"""The members of a population that prefer one condition, whose response its mean can hide."""

from typing import NamedTuple

import numpy as np

from ...core.result import Fit
from ...core.timeline import Timeline
from .responses import Averages, By, average_rates, trial_conditions, trial_timeline

_WINDOWS = 8  # in a trial
_LEAST_LEAD = 4.0  # standard errors; chance seldom gives this in any of a unit's windows
_NEAR_BEST = 0.5  # of the best member's lead; in many trials most units pass, and would blur the clear ones
_TRIALS_TO_CHOOSE = 4  # of a condition, and of the others, in the half that chooses


class Preference(NamedTuple):
    """Members that were chosen on every second trial of each condition, with their response in the other trials."""

    condition: int  # its place among the conditions
    rows: np.ndarray
    response: Averages  # one row
    lead: float  # the members' mean, in standard errors


def preferences(fit: Fit, rows: np.ndarray, by: By) -> list[Preference]:
    """For each condition, the rows that prefer it most, the clearest set first. Half of the trials choose them."""
    timeline = trial_timeline(fit)
    _, codes, conditions = trial_conditions(fit, by, timeline)
    turn = np.zeros(len(codes), int)
    for code in range(len(conditions)):
        turn[codes == code] = np.arange(np.sum(codes == code)) % 2
    leads = _leads(fit.counts.values[rows], timeline, np.where(turn == 0, codes, -1), len(conditions))
    best, lead = leads.argmax(axis=1), leads.max(axis=1)
    found = []
    for code in np.unique(best[lead >= _LEAST_LEAD]).tolist():
        chosen = (best == code) & (lead >= max(_LEAST_LEAD, _NEAR_BEST * lead[best == code].max()))
        response = average_rates(fit, [rows[chosen]], timeline, np.where(turn == 1, codes, -1), len(conditions))
        found.append(Preference(code, rows[chosen], response, float(lead[chosen].mean())))
    return sorted(found, key=lambda preference: -preference.lead)


def _leads(counts: np.ndarray, timeline: Timeline, codes: np.ndarray, n_conditions: int) -> np.ndarray:
    """(unit, condition) by how many standard errors a condition exceeds the others, in its best window."""
    window = timeline.place * min(_WINDOWS, timeline.n_places) // timeline.n_places
    cell, shape = timeline.segment * _WINDOWS + window, (len(codes), _WINDOWS)
    filled = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
    whole = (filled == filled.max(axis=0)) & (filled > 0) & (codes >= 0)[:, None]
    member = np.equal.outer(np.arange(n_conditions), codes).astype(float)
    leads = np.zeros((len(counts), n_conditions))
    for lead, unit in zip(leads, counts, strict=True):
        roots = np.sqrt(np.bincount(cell, unit, np.prod(shape))).reshape(shape)
        seen = whole & np.isfinite(roots)
        roots, total = np.where(seen, roots, 0), seen.sum(axis=0)
        n, own = member @ seen, member @ roots
        rest = roots.sum(axis=0) - own
        with np.errstate(all="ignore"):
            variance = ((roots**2).sum(axis=0) - own**2 / n - rest**2 / (total - n)) / (total - 2)
            score = (own / n - rest / (total - n)) / np.sqrt(variance.clip(min=1e-3) * (1 / n + 1 / (total - n)))
        lead[:] = np.where(np.minimum(n, total - n) >= _TRIALS_TO_CHOOSE, score, 0).max(axis=1)
    return leads

"""Whether populations vary together beyond the background, and which leads."""

from itertools import combinations

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.result import Fit
from ...recordings.series import bin_width
from ..controls import lag_reach
from .lagged import SCALES, Lags, View
from .members import check_fit, check_level, populations_of
from .readouts import Readouts
from .residuals import Timeline, holm

_FEWEST_BINS = 40
_NEARLY_AS_CLEAR = 0.7  # of the best log p-value; a finer scale that reaches it gives the sharper lag
_MOST_NAMED = 6
_COLUMNS = {"cluster": int, "other_cluster": int} | dict.fromkeys(
    ["strength", "chance", "lag", "lag_low", "lag_high", "p_value"], float
)


def compare_populations(
    fit: Fit, max_lag: float = 1.0, *, by: str | None = None, level: float = 0.01, seed: int = 0
) -> pd.DataFrame:
    """Test each pair of populations for activity that they share from moment to moment, and find its lag.

    Drift, the mean response over trials, and the fit's shared signals and covariates are taken out first. A link that
    runs through most units is a shared signal to the fit, and is not reported here.

    A lead is no cause: an input that was not recorded may reach one population before the other.

    Args:
        fit: one epoch's fit.
        max_lag: seconds to search on either side, or bins if the counts have no times. At most half of a trial is used.
        by: a trial column. The mean response is then taken out for each of its values, so that two populations are
            not linked by preferring the same condition.
        level: the accepted chance of any false link.
        seed: for the range of the lag.

    Returns:
        A row for each pair, ``cluster`` and ``other_cluster``. ``strength`` is the first canonical correlation of their
        smoothed activity at the best lag, and ``chance`` about what independent populations would have. ``lag`` is in
        seconds, and positive when ``cluster`` leads. Claim a lead only if its 99% range, ``lag_low`` to ``lag_high``,
        leaves out 0. ``p_value`` is corrected for the lags and pairs, and decides ``linked``.

    Examples:
        >>> links = mx.compare_populations(fit, max_lag=0.5)
        >>> len(links), int(links["linked"].sum())
        (3, 0)
    """
    check_fit(fit)
    check_level(level)
    timeline, width = Timeline(fit.counts, by), bin_width(fit.counts)
    if (n_bins := len(timeline.segment)) < _FEWEST_BINS:
        raise InputError(f"The fit has {n_bins} bins, and the test needs {_FEWEST_BINS}. Fit a longer epoch.")
    lags, readouts = Lags(timeline, lag_reach(max_lag, width, timeline.segment)), Readouts(fit, timeline)
    labels = [population.label for population in populations_of(fit)]
    alone = {label: lags.views(readouts.alone(label)) for label in labels}
    rng, rows = np.random.default_rng(seed), []
    for one, other in combinations(labels, 2):
        ways = [(alone[one], alone[other])]
        # Cancelling the signals brings in the activity of third populations. Only a true link shows in all three ways.
        if cancelled := readouts.without_signals(one, other):
            ways += [(lags.views(cancelled[0]), alone[other]), (alone[one], lags.views(cancelled[1]))]
        strength, chance, lag, p_value = _compare(lags, ways, rng)
        rows.append((one, other, strength, chance, *(width * np.array(lag)).round(12), p_value))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    table["p_value"] = holm(table["p_value"].to_numpy())
    table["linked"] = table["p_value"] <= level
    table.attrs = {"level": level, "max_lag": lags.reach * width}
    table.attrs["finding"] = _finding(table, "s" if width != 1 or "bin_size" in fit.counts.attrs else "bins")
    return table


def _compare(
    lags: Lags, ways: list[tuple[list[View], list[View]]], rng: np.random.Generator
) -> tuple[float, float, tuple[int, int, int], float]:
    scales = [[(one[scale], other[scale]) for one, other in ways] for scale in range(len(SCALES))]
    matches = [max((lags.match(*pair) for pair in pairs), key=lambda match: match.p_value) for pairs in scales]
    best = min(matches, key=lambda match: (match.p_value, -match.strength))
    finest = next(scale for scale, match in enumerate(matches) if match.p_value <= best.p_value**_NEARLY_AS_CLEAR)
    return best.strength, best.chance, lags.best_lag(scales[finest][-2:], rng), min(1.0, len(SCALES) * best.p_value)


def _finding(table: pd.DataFrame, unit: str) -> str:
    if table.empty:
        return "The fit has fewer than two populations, so there is no pair to compare."
    linked = table[table["linked"]].sort_values("strength", ascending=False)
    if linked.empty:
        return "No two populations are shown to be linked beyond the background."
    phrases = []
    for row in linked.head(_MOST_NAMED).itertuples():
        phrase = f"{row.cluster} and {row.other_cluster}, with no clear lead"
        if row.lag_low > 0 or row.lag_high < 0:
            leader, follower = (row.cluster, row.other_cluster)[:: 1 if row.lag > 0 else -1]
            bound = " or more" * bool(np.isclose(abs(row.lag), table.attrs["max_lag"]))
            phrase = f"{leader} leads {follower} by {abs(row.lag):g} {unit}{bound}"
        phrases.append(f"{phrase} (strength {row.strength:.2f}, chance {row.chance:.2f})")
    opening = f"Linked beyond the background: {len(linked)} of {len(table)} pairs of populations."
    return f"{opening} {'The strongest: ' * (len(linked) > _MOST_NAMED)}{'; '.join(phrases)}."

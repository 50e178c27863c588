"""Whether populations vary together beyond the background, and which leads."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.result import Fit
from ...recordings.series import bin_width
from ..corrections import holm
from ..provenance import signed
from .lagged import BINS_FOR_SCALE, Lags, Match, View
from .members import check_fit, check_level, lag_reach, populations_of
from .readouts import Readouts
from .residuals import Trends

_NEARLY_AS_CLEAR = 0.7  # of the best log p-value; of the scales that reach it, the sharpest gives the lag
_UNEVEN_SHARING = 3.0  # how much more of a missed signal a pair may have than the rest; more would hide true links
_MOST_NAMED = 6
_COLUMNS = {"cluster": int, "other_cluster": int} | dict.fromkeys(
    ["strength", "chance", "lag", "lag_low", "lag_high", "p_value"], float
)


@signed
def compare_populations(
    fit: Fit, max_lag: float = 1.0, *, by: str | None = None, level: float = 0.01, seed: int = 0
) -> pd.DataFrame:
    """Test each pair of populations for activity that they share from moment to moment, and find its lag.

    Drift, the mean response over trials, and the fit's shared signals and covariates are taken out first. So is what
    most other populations have too at the same moment, unless the fit had ``shared=0``: that is no link of one pair.

    The test needs 80 observed bins, and 600 to look for slow links too. A lead is no cause: an input that was not
    recorded may reach one population before the other.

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
    trends, width = Trends(fit.counts, by), bin_width(fit.counts)
    if (n_bins := int(trends.timeline.observed.sum())) < BINS_FOR_SCALE[0]:
        raise InputError(
            f"The fit has {n_bins} observed bins, and a test of links needs {BINS_FOR_SCALE[0]}. Fit a longer epoch, "
            "or smaller bins."
        )
    lags = Lags(trends, lag_reach(max_lag, width, trends.timeline))
    network, rng, rows = _Network(fit, lags), np.random.default_rng(seed), []
    for one, other in combinations(network.labels, 2):
        best, lag = network.compare(one, other, rng)
        rows.append((one, other, best.strength, best.chance, *(width * np.array(lag)).round(12), best.p_value))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    table["p_value"] = holm(table["p_value"].to_numpy())
    table["linked"] = table["p_value"] <= level
    table.attrs = {"level": level, "max_lag": lags.reach * width}
    table.attrs["finding"] = _finding(table, "s" if width != 1 or "bin_size" in fit.counts.attrs else "bins")
    if len(table) and n_bins < BINS_FOR_SCALE[-1]:
        table.attrs["finding"] += f" Slow links were not looked for, since that needs {BINS_FOR_SCALE[-1]} bins."
    return table


class _Network:
    """The populations of one fit, to be compared pair by pair."""

    def __init__(self, fit: Fit, lags: Lags) -> None:
        self.labels = [population.label for population in populations_of(fit)]
        self._lags, self._readouts = lags, Readouts(fit)
        self._alone = {label: lags.views(self._readouts.alone(label)) for label in self.labels}
        self._may_share = bool(fit.settings.get("common_gain")) and len(self.labels) > 2
        self._at_once = {
            (one, other): [
                cancelled.values @ own.values.T / max(cancelled.seen @ own.seen, 1.0)
                for cancelled, own in zip(self._cancelled(one, other), self._alone[other], strict=True)
            ]
            for one, other in (permutations(self.labels, 2) if self._may_share else ())
        }

    def compare(self, one: int, other: int, rng: np.random.Generator) -> tuple[Match, tuple[int, int, int]]:
        """The match on the pair's best scale, corrected for the scales, and the lag with its range.

        Cancelling signals brings in the activity of third populations, so a link must show whichever side that is on.
        """
        ways = [(self._cancelled(one, other), self._alone[other])]
        if ways[0][0] is not self._alone[one]:
            ways.append((self._alone[one], self._cancelled(other, one)))
        together = self._alone[one][0].seen @ self._alone[other][0].seen
        n_scales = sum(together >= needed for needed in BINS_FOR_SCALE)
        scales = [[(first[scale], second[scale]) for first, second in ways] for scale in range(max(n_scales, 1))]
        matches = [
            max((self._match(one, other, scale, *pair) for pair in pairs), key=lambda match: match.p_value)
            for scale, pairs in enumerate(scales)
        ]
        best = min(matches, key=lambda match: (match.p_value, -match.strength))
        clear = [
            pairs for pairs, own in zip(scales, matches, strict=True) if own.p_value <= best.p_value**_NEARLY_AS_CLEAR
        ]
        lag = min((self._lags.best_lag(pairs, rng) for pairs in clear), key=lambda lag: lag[2] - lag[1])
        return best._replace(p_value=min(1.0, n_scales * best.p_value) if n_scales else 1.0), lag

    def _cancelled(self, label: int, other: int) -> list[View]:
        activity = self._readouts.without_signals(label, other)
        return self._alone[label] if activity is None else self._lags.views(activity)

    def _match(self, one: int, other: int, scale: int, view: View, other_view: View) -> Match:
        """Test a pair's correlations, less those that the other populations could account for.

        A fit can miss a shared signal, and leave it in all trajectories. It then correlates the pair alike at lags of
        either sign, and shows in the paths through third populations.
        """
        left = self._lags.correlations(view, other_view)
        if self._may_share:
            even = (left + left[::-1]) / 2
            firsts, sizes, seconds = np.linalg.svd(even[self._lags.reach], full_matrices=False)
            for first, size, second in zip(firsts.T, sizes, seconds, strict=True):
                through = [
                    first @ self._at_once[one, via][scale] @ (second @ self._at_once[other, via][scale])
                    - size * self._lags.chance_explained(view, first, self._alone[via][scale])
                    for via in self.labels
                    if via not in (one, other)
                ]
                # If all followed the signal alike, each path would show the square of the pair's correlation.
                share = np.clip(_UNEVEN_SHARING * np.mean(through) / max(size**2, 1e-12), 0.0, 1.0)
                left = left - share * (first @ even @ second)[:, None, None] * np.outer(first, second)
        return self._lags.match(view, other_view, left)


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
            bound = " or more" if np.isclose(abs(row.lag), table.attrs["max_lag"]) else ""
            phrase = f"{leader} leads {follower} by {abs(row.lag):g} {unit}{bound}"
        phrases.append(f"{phrase} (strength {row.strength:.2f}, chance {row.chance:.2f})")
    opening = f"Linked beyond the background: {len(linked)} of {len(table)} pairs of populations."
    if len(linked) > _MOST_NAMED:
        opening += " The strongest:"
    return f"{opening} {'; '.join(phrases)}."

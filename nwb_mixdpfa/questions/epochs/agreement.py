"""How the partitions of several epochs agree, and which clusters and units correspond."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from ...core.result import Fit
from ...fitting.partitions import adjusted_rand_index

_PAIRS_OF_DRAWS = 400  # leaves ten in each tail of the 95% interval; each costs an ARI
_MATCH_COLUMNS = {"epoch": str, "other_epoch": str, "cluster": int, "other_cluster": int, "n_shared": int}
_MOVE_COLUMNS = {
    **{"epoch": str, "other_epoch": str, "unit": None, "cluster": int, "other_cluster": int},
    **{"kind": str, "confidence": float},
}
_FATE_COLUMNS = {
    **{"epoch": str, "other_epoch": str, "cluster": int, "matched_population": int, "n_units": int, "fate": str},
    **dict.fromkeys(("p_value", "coherence", "other_coherence", "distinctness", "other_distinctness"), float),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How the populations of several epochs differ. Each pair of epochs is compared on the units that it shares.

    ``moves`` describes two partitions, noise included. Believe only those that are ``confirmed``.

    Attributes:
        matrices: every figure by (epoch, other_epoch). The properties give the main ones; the others are
            ``chain_ari`` and ``chain_map_ari`` (means over pairs of chains, as in the paper), ``ari_low`` and
            ``ari_high`` (the 95% interval of the ARI between draws), ``across`` (the ARI between halves
            of different epochs), ``margin``, ``power`` (how often a move of a quarter of the units would be seen),
            ``half_bins``, ``n_units`` and ``finding`` in words.
        matches: for each pair of epochs, the clusters that correspond, with ``n_shared`` units and their ``jaccard``
            overlap.
        moves: the units that do not follow their cluster to its match. ``kind`` is "moved", "joined" (it was
            unclustered) or "left" (it is now). A unit that the fits place alike is listed, as "unseen", only if the
            counts confirm its move. ``confidence`` is the lower of the unit's two confidences.
            ``p_value`` is corrected over all units, and a move is ``confirmed`` if that is at most 0.05.
        fates: a row for each population of ``epoch``, against each ``other_epoch``. Its ``fate`` reads forward in
            time: "kept", "split", "merged", "dissolved", "formed" or "cannot tell". ``matched_population`` is one
            number for it in all epochs. The evidence is a ``p_value``, its ``coherence`` (how well its members predict
            each other) and ``distinctness`` (how much better than outsiders do), and the same in the other epoch.

    Examples:
        >>> comparison.epochs
        ['rest_1', 'task_1']
        >>> bool(comparison.changed.sel(epoch="rest_1", other_epoch="task_1"))
        True
        >>> sure = comparison.moves.query("confirmed")
        >>> changes = comparison.fates.query("fate not in ['kept', 'cannot tell']")
    """

    matrices: xr.Dataset
    matches: pd.DataFrame
    moves: pd.DataFrame
    fates: pd.DataFrame = field(default_factory=lambda: fates_table([]))

    @property
    def epochs(self) -> list[str]:
        """The names of the epochs compared."""
        return self.matrices["epoch"].values.tolist()

    @property
    def ari(self) -> xr.DataArray:
        """The ARI between maxPEAR partitions. The diagonal is the mean ARI between one epoch's chains."""
        return self.matrices["ari"]

    @property
    def map_ari(self) -> xr.DataArray:
        """The same for MAP partitions."""
        return self.matrices["map_ari"]

    @property
    def ceiling(self) -> xr.DataArray:
        """The ARI that halves of the two epochs would reach if only noise differed."""
        return self.matrices["ceiling"]

    @property
    def changed(self) -> xr.DataArray:
        """Whether a population's change or a unit's move is confirmed. False also where that was not judged."""
        return self.matrices["changed"]

    @property
    def stable(self) -> xr.DataArray:
        """Whether every population was kept, no unit moved, and a move of a quarter of the units would have been.

        False throughout in a comparison that was stored without this test.
        """
        return self.matrices["stable"] if "stable" in self.matrices else xr.zeros_like(self.changed).rename("stable")

    @property
    def pairs(self) -> pd.DataFrame:
        """The matrices as a table, with one row for each pair of different epochs."""
        table = self.matrices.assign(stable=self.stable).to_dataframe(["epoch", "other_epoch"])
        return table.loc[list(combinations(self.epochs, 2))].reset_index()

    def __repr__(self) -> str:
        lines = [f"Comparison of {len(self.epochs)} epochs"]
        for pair in self.pairs.itertuples():
            figures = f"ARI {pair.ari:.2f} (draws {pair.ari_low:.2f} to {pair.ari_high:.2f}) on {pair.n_units} units"
            lines += [f"{pair.epoch} and {pair.other_epoch}: {figures}"] if pair.n_units > 1 else []
            lines += [f"  {pair.finding}"]
        return "\n".join(lines)


def shared_units(one: Fit, other: Fit) -> pd.Index:
    """The ids in both fits, in the first one's order."""
    return one.units.index[one.units.index.isin(other.units.index)]


def agreement(one: Fit, other: Fit | None = None) -> dict[str, float]:
    """The ARIs between two fits on the units they share, or between the chains of one."""
    units = one.units.index if other is None else shared_units(one, other)
    names = ["ari", "ari_low", "ari_high", "map_ari", "chain_ari", "chain_map_ari"]
    figures = {"n_units": len(units), **dict.fromkeys(names, np.nan)}
    if len(units) < 2:
        return figures
    sides = [_partitions(fit, units) for fit in (one, other or one)]

    def between_chains(kind: str) -> float:
        left, right = (side[kind] for side in sides)
        return _mean_ari(combinations(left, 2) if other is None else product(left, right))

    rng = np.random.default_rng(0)
    draws = [side["draws"][rng.integers(len(side["draws"]), size=_PAIRS_OF_DRAWS)] for side in sides]
    once = cache(adjusted_rand_index)  # most draws are the same few partitions
    pairs = zip(*(map(tuple, side.tolist()) for side in draws), strict=True)
    low, high = np.quantile([once(*pair) for pair in pairs], [0.025, 0.975])
    figures.update(ari_low=low, ari_high=high)
    for kind in ("ari", "map_ari"):
        figures[f"chain_{kind}"] = between_chains(f"chain_{kind}")
        pooled = adjusted_rand_index(sides[0][kind], sides[1][kind])
        figures[kind] = figures[f"chain_{kind}"] if other is None else pooled
    return figures


def _partitions(fit: Fit, units: pd.Index) -> dict[str, np.ndarray]:
    rows = fit.units.index.get_indexer(units)
    draws = fit.draws["labels"].values[:, :, rows]
    return {
        "ari": fit.labels.values[rows],
        "map_ari": fit.map_labels.values[rows],
        "chain_ari": fit.chain_labels.values[:, rows],
        "chain_map_ari": draws[np.arange(len(draws)), fit.draws["log_density"].values.argmax(axis=1)],
        "draws": draws.reshape(-1, len(rows)),
    }


def _mean_ari(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    values = [adjusted_rand_index(*pair) for pair in pairs]
    return float(np.mean(values)) if values else np.nan


def match_clusters(one: pd.DataFrame, other: pd.DataFrame) -> dict[int, int]:
    """Pair the clusters of two aligned unit tables so that as many units as possible stay in a matched pair."""
    both = one["clustered"] & other["clustered"]
    if not both.any():
        return {}
    overlap = pd.crosstab(one["cluster"][both].to_numpy(), other["cluster"][both].to_numpy())
    shared = overlap.to_numpy()
    shared = np.where(shared > 1, shared, 0)  # one unit in common is no correspondence
    return {
        int(overlap.index[row]): int(overlap.columns[column])
        for row, column in zip(*linear_sum_assignment(shared, maximize=True), strict=True)
        if shared[row, column]
    }


def correspondence(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The matched clusters and the units that move, for every pair of epochs."""
    matches, moves = [], []
    for names in combinations(fits, 2):
        units = shared_units(*(fits[name] for name in names))
        one, other = (fits[name].units.loc[units] for name in names)
        matched = match_clusters(one, other)
        for cluster, match in matched.items():
            here, there = one["cluster"] == cluster, other["cluster"] == match
            matches.append((*names, cluster, match, (here & there).sum(), (here & there).sum() / (here | there).sum()))
        for before, after in zip(one.itertuples(), other.itertuples(), strict=True):
            if (before.clustered or after.clustered) and matched.get(before.cluster) != after.cluster:
                kind = "left" if not after.clustered else "moved" if before.clustered else "joined"
                moves.append((*names, *_move(before, after, kind)))
    return _table(matches, {**_MATCH_COLUMNS, "jaccard": float}), _table(moves, _MOVE_COLUMNS)


def unseen_moves(fits: Mapping[str, Fit], names: tuple[str, str], units: pd.Index) -> pd.DataFrame:
    """Rows of the same table, for units that the two fits place alike."""
    rows = zip(*(fits[name].units.loc[units].itertuples() for name in names), strict=True)
    return _table([(*names, *_move(before, after, "unseen")) for before, after in rows], _MOVE_COLUMNS)


def _move(before: Any, after: Any, kind: str) -> tuple:
    return before.Index, before.cluster, after.cluster, kind, min(before.confidence, after.confidence)


def fates_table(rows: list[dict]) -> pd.DataFrame:
    return _table(rows, _FATE_COLUMNS)


def _table(rows: list[tuple] | list[dict], columns: Mapping[str, type | None]) -> pd.DataFrame:
    """A table that has its column types even when it has no rows."""
    return pd.DataFrame(rows, columns=list(columns)).astype({name: kind for name, kind in columns.items() if kind})

"""Compare epochs: how their partitions agree, and which of the differences the counts bear out."""

import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.counts import other_source
from ...core.errors import InputError
from ...core.result import Fit, group_nouns
from ...core.settings import OPTIONS, completed
from ...core.timeline import BINS_IN_HALF
from ...core.words import counted
from ...fitting.job import check_whole
from ...fitting.nearest import observations_in
from ...sampler.bands.held_out import Predictor, Samples, common_weights, samples_of
from ...sampler.cores import using
from ..provenance import signed
from .agreement import Comparison, agreement, correspondence, fates_table, shared_units, unseen_moves
from .fates import CHANGES, fates
from .lineages import matched_numbers
from .moves import move_p_values
from .noise import LEAST_POWER, SAME_ARI, STATED_CHANGE, is_empty, measure_change, power_to_see, sorted_units
from .sides import LEVEL, Side

_FEWEST_UNITS = 4  # the fewest that can form two populations
_FEWEST_BLOCKS = 4  # two for each half
_NO_FIGURES = {
    **dict.fromkeys(("ceiling", "across", "margin", "power"), np.nan),
    "half_bins": 0,
    "changed": False,
    "stable": False,
}


@signed
def compare_epochs(
    fits: Mapping[str, Fit], *, ceiling: bool = True, progress: bool = True, cores: int | None = None
) -> Comparison:
    """Say which populations and which units change between epochs, by more than noise.

    The fits give the populations, and the counts decide: units are predicted from each other in held-out time, in both
    epochs. Nothing is refitted. A pair that has not ``changed`` is ``stable`` only if every population was kept, and a
    move of a quarter of the units would have been seen. Epochs far apart differ in drift and arousal as well as in
    their stimulus.

    Args:
        fits: two or more fits of one recording, by the name of their epoch and in the order of time.
        ceiling: False gives only the ARIs, the matches and the untested moves. No change is then declared.
        progress: has no effect, since a pair of epochs takes a moment.
        cores: the most cores to use; all by default.

    Examples:
        >>> print(mx.compare_epochs(fits).pairs["finding"][0])
        Changed...
    """
    if not isinstance(fits, Mapping) or not all(isinstance(n, str) and isinstance(f, Fit) for n, f in fits.items()):
        raise InputError('compare_epochs needs fits by name, such as {"rest": rest_fit, "task": task_fit}.')
    if len(fits) < 2:
        raise InputError(f"A comparison needs at least two epochs, not {len(fits)}. Fit another epoch first.")
    if not comparable(fits):
        raise InputError("No two of these epochs share two units. Compare epochs of one recording.")

    for name, other in combinations(fits, 2):
        if evidence := other_source(fits[name].counts, fits[other].counts):
            warnings.warn(
                f"{name} and {other} come from {evidence}. Equal ids are taken for the same units.", stacklevel=3
            )
            break

    judge, cells = _Judge(fits), {}
    with using(cores if cores is None else check_whole("cores", cores, 1)):
        for name, other in combinations(fits, 2):
            figures = agreement(fits[name], fits[other])
            if not ceiling:
                judgement = {"finding": "Not judged: the tests were left out."}
            elif obstacle := judge.obstacle(name, other):
                warnings.warn(f"A change between {name} and {other} cannot be judged: {obstacle}.", stacklevel=3)
                judgement = {"finding": f"Not judged: {obstacle}."}
            else:
                judgement = judge.pair(name, other, figures["ari"])
            cells[name, other] = cells[other, name] = {**figures, **_NO_FIGURES, **judgement}
    for name, fit in fits.items():
        cells[name, name] = {**agreement(fit), **_NO_FIGURES, **judge.reliability.get(name, {}), "finding": ""}

    matrices = xr.Dataset(
        {
            key: (("epoch", "other_epoch"), np.array([[cells[row, column][key] for column in fits] for row in fits]))
            for key in next(iter(cells.values()))
        },
        coords={"epoch": list(fits), "other_epoch": list(fits)},
    )
    moves = judge.moves.assign(confirmed=judge.moves["p_value"] <= LEVEL)
    return Comparison(matrices, judge.matches, moves, fates_table(judge.fates))


def comparable(fits: Mapping[str, Fit]) -> bool:
    """Whether any two epochs share enough units for an ARI."""
    return any(len(shared_units(*pair)) > 1 for pair in combinations(fits.values(), 2))


class _Judge:
    """Tests one pair of epochs after another, and gathers what it finds."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        self._fits, self._numbers = fits, matched_numbers(fits)
        self._seen = {name: np.isfinite(fit.counts.values) for name, fit in fits.items()}
        self._samples: dict[str, Samples] = {}
        self.matches, moves = correspondence(fits)
        self.moves = moves.assign(p_value=np.nan)
        self.fates: list[dict[str, Any]] = []
        self.reliability: dict[str, dict[str, float]] = {}

    def obstacle(self, name: str, other: str) -> str | None:
        """Why these two epochs are not like for like, if so."""
        pair = [self._fits[name], self._fits[other]]
        if any(fit.settings.get("labels") is not None for fit in pair):
            return "a partition was held fixed with labels="
        first, second = (completed(fit.settings) for fit in pair)
        for setting, option in OPTIONS.items():
            if option.role != "run" and first[setting] != second[setting]:
                return f"the fits differ in their setting of {setting}"
        sizes = [fit.counts.attrs.get("bin_size") for fit in pair]
        if None not in sizes and not np.isclose(*np.array(sizes)):
            return "the bin sizes differ"
        if min(self._half_bins(name), self._half_bins(other)) < BINS_IN_HALF:
            return f"an epoch has fewer than {2 * BINS_IN_HALF} bins"
        if len(self._units(name, other)) < _FEWEST_UNITS:
            return f"fewer than {_FEWEST_UNITS} units are observed for most of both epochs"
        if min(len(self._samples_in(epoch).band) for epoch in (name, other)) < _FEWEST_BLOCKS:
            return "the covariates leave too little of an epoch"
        return None

    def pair(self, name: str, other: str, whole_ari: float) -> dict[str, Any]:
        """The figures and verdicts of two epochs. Their fates and the p-values of their moves are kept."""
        names, units = (name, other), self._units(name, other)
        weights = common_weights([self._samples_in(epoch) for epoch in names])
        first, second = (self._side(epoch, units, weights) for epoch in names)
        moved = self._test_moves(names, units, first, second)
        found = [
            {"epoch": here, "other_epoch": there, "matched_population": self._numbers[here][row["cluster"]], **row}
            for (here, there), own in zip((names, names[::-1]), fates(first, second, moved), strict=True)
            for row in own
        ]
        self.fates += found
        noise = self._noise(names, first, second)
        for row in found:  # the members of a population that has changed are not counted again
            if row["fate"] in CHANGES:
                moved &= (first if row["epoch"] == name else second).labels != row["cluster"]
        finding = _finding(name, found, int(moved.sum()), noise, whole_ari, group_nouns(self._fits[name]))
        verdicts = {"changed": finding.startswith("Changed"), "stable": finding.startswith("No change")}
        return {**noise, **verdicts, "half_bins": min(map(self._half_bins, names)), "finding": finding}

    def _test_moves(self, names: tuple[str, str], units: pd.Index, first: Side, second: Side) -> np.ndarray:
        """Which units are confirmed to move. Those that the fits do not show are added to the table."""
        listed = (self.moves["epoch"] == names[0]) & (self.moves["other_epoch"] == names[1])
        proposed = units.isin(self.moves["unit"][listed])
        p_values = pd.Series(move_p_values(first, second, proposed), units)
        self.moves.loc[listed, "p_value"] = p_values.reindex(self.moves["unit"][listed]).to_numpy()
        moved = p_values.to_numpy() <= LEVEL
        if len(unseen := p_values[moved & ~proposed]):
            rows = unseen_moves(self._fits, names, unseen.index).assign(p_value=unseen.to_numpy())
            self.moves = pd.concat([self.moves, rows], ignore_index=True) if len(self.moves) else rows
        return moved

    def _noise(self, names: tuple[str, str], *sides: Side) -> dict[str, float]:
        """The units of all four halves are sorted among one epoch's populations, and then among the other's."""
        halves, figures = [side.predictor.halves() for side in sides], []
        for place, (name, side) in enumerate(zip(names, sides, strict=True)):
            if not is_empty(
                np.where(side.labels < 0, side.labels.max() + 1 + np.arange(len(side.labels)), side.labels)
            ):
                populations = list(side.populations().values())
                labels = [np.array([sorted_units(half, populations) for half in own]) for own in halves]
                figures.append({**measure_change(*labels)._asdict(), "power": power_to_see(*labels)})
                own = {"ceiling": measure_change(labels[place], labels[place]).ceiling}
                self.reliability.setdefault(name, own | {"half_bins": self._half_bins(name)})
        return pd.DataFrame(figures).mean().to_dict()

    def _half_bins(self, name: str) -> int:
        return int(self._seen[name].any(axis=0).sum()) // 2

    def _units(self, *names: str) -> pd.Index:
        """Those in both epochs, and observed for most of each: a gap would pass for a loosened tie."""
        one, other = (
            self._fits[name].units.index[self._seen[name].sum(axis=1) > self._half_bins(name)] for name in names
        )
        return one[one.isin(other)]

    def _samples_in(self, name: str) -> Samples:
        if name not in self._samples:
            self._samples[name] = samples_of(observations_in(self._fits[name]))
        return self._samples[name]

    def _side(self, name: str, units: pd.Index, weights: np.ndarray) -> Side:
        fit = self._fits[name]
        rows = fit.units.index.get_indexer(units)
        labels = fit.units["cluster"].where(fit.units["clustered"], -1).to_numpy()[rows]
        rates = np.nansum(fit.counts.values, axis=1)[rows] / (2 * self._half_bins(name))
        return Side(labels, rates, Predictor.of(self._samples_in(name), weights, rows))


def _finding(
    first: str, found: list[dict[str, Any]], n_moved: int, noise: dict[str, float], ari: float, nouns: tuple[str, str]
) -> str:
    """The verdict in words. A split or a merge is named by its populations in the first epoch."""
    earlier = [row for row in found if row["epoch"] == first]
    n_kept = sum(row["fate"] == "kept" for row in earlier)
    kept = f"Kept: {n_kept} of {counted(len(earlier), *nouns)}."
    changes = []
    for fate in CHANGES:
        if rows := [row for row in (found if fate == "formed" else earlier) if row["fate"] == fate]:
            labels = ", ".join(str(row["cluster"]) for row in rows)
            changes.append(f"{nouns[len(rows) > 1]} {labels} of {rows[0]['epoch']} {fate}")
    if n_moved:
        changes.append(f"{counted(n_moved, 'other unit' if changes else 'unit')} moved")
    if changes:
        return " ".join(["Changed.", *(f"{text[0].upper()}{text[1:]}." for text in changes), kept])
    if not noise:
        return f"Cannot tell: neither epoch has {nouns[1]} to speak of."
    if n_unknown := sum(row["fate"] != "kept" for row in found):
        return (
            f"Cannot tell. No change is confirmed, but the fate of {n_unknown} of the two epochs' "
            f"{counted(len(found), *nouns)} is open. {kept}"
        )
    move = f"a move of {STATED_CHANGE:.0%} of the units in {nouns[1]}"
    if noise["across"] < noise["ceiling"] - noise["margin"]:
        return f"Cannot tell. {kept} But more units change places than noise explains, though none is confirmed."
    if noise["power"] < LEAST_POWER and ari < SAME_ARI:
        return f"Cannot tell. {kept} But {move} would be seen only {noise['power']:.0%} of the time. Use longer epochs."
    return f"No change beyond noise. {kept} No unit is shown to move, and {move} would have been seen."

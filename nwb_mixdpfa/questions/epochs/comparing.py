"""Compare epochs, refitting their halves to learn how much of a difference is noise."""

import logging
import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.counts import other_source, timeline_of
from ...core.errors import InputError
from ...core.result import Fit
from ...core.settings import OPTIONS, completed
from ...core.timeline import BINS_IN_HALF, TRIALS_TO_AVERAGE, Timeline
from ...fitting.covariates import TRIAL_AVERAGE
from ...fitting.run import refit
from ..provenance import signed
from .agreement import Comparison, agreement, correspondence, shared_units
from .noise import LEAST_POWER, SAME_ARI, STATED_CHANGE, is_empty, measure_change, power_to_see

_log = logging.getLogger(__name__)

_FEWEST_UNITS = 4  # the fewest that can form two populations
_LEAST_RATE_RATIO = 0.5  # an epoch with under half the spikes may lose its populations for that reason alone
_SAME_LENGTH_RATIO = 1.25  # epochs within it are cut to one length, so that their refits serve every pair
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
    """Measure how the populations differ between epochs, and whether they differ by more than noise.

    A pair that has not ``changed`` is ``stable`` only if a move of a quarter of the units would have been seen.
    Epochs far apart differ in drift and arousal as well as in their stimulus.

    Args:
        fits: two or more fits of one recording, by the name of their epoch.
        ceiling: refit two halves of each epoch with its own settings, which costs about as much as the fits did.
            Without it no change is ever declared.
        progress: show the progress of those refits.
        cores: how many cores they may use; all by default.

    Examples:
        >>> print(mx.compare_epochs(fits).pairs["finding"][0])
        Changed. Halves agree at ... across the epochs, against a noise ceiling of ...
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

    halves = _Halves(fits, progress, cores)
    cells: dict[tuple[str, str], dict[str, Any]] = {}
    for name, other in combinations(fits, 2):
        figures = agreement(fits[name], fits[other])
        if not ceiling:
            judgement = {**_NO_FIGURES, "finding": "Not judged: the halves were not refitted."}
        elif obstacle := halves.obstacle(name, other):
            warnings.warn(f"A change between {name} and {other} cannot be judged: {obstacle}.", stacklevel=3)
            judgement = {**_NO_FIGURES, "finding": f"Not judged: {obstacle}."}
        else:
            judgement = _judge(halves, name, other, figures["ari"])
        cells[name, other] = cells[other, name] = {**figures, **judgement}
    for name, fit in fits.items():
        cells[name, name] = {**agreement(fit), **_NO_FIGURES, **halves.reliability(name), "finding": ""}

    matrices = xr.Dataset(
        {
            key: (("epoch", "other_epoch"), np.array([[cells[row, column][key] for column in fits] for row in fits]))
            for key in next(iter(cells.values()))
        },
        coords={"epoch": list(fits), "other_epoch": list(fits)},
    )
    return Comparison(matrices, *correspondence(fits))


def comparable(fits: Mapping[str, Fit]) -> bool:
    """Whether any two epochs share enough units for an ARI."""
    return any(len(shared_units(*pair)) > 1 for pair in combinations(fits.values(), 2))


def _judge(halves: "_Halves", name: str, other: str, whole_ari: float) -> dict[str, Any]:
    """Declare a change when halves of different epochs agree clearly less than the ceiling, and the wholes do too."""
    n_bins, units = halves.common_ground(name, other)
    labels = {epoch: halves.labels(epoch, n_bins, units) for epoch in (name, other)}
    change = measure_change(labels[name], labels[other])
    limit = change.ceiling - change.margin
    empty = [epoch for epoch in labels if all(map(is_empty, labels[epoch]))]
    figures = f"Halves agree at {change.across:.2f} across the epochs, against a noise ceiling of {change.ceiling:.2f}"

    changed = stable = False
    power = power_to_see(labels[name], labels[other])
    move = f"a move of {STATED_CHANGE:.0%} of the units in populations"
    if len(empty) == 2:
        finding = "Cannot tell: halves of neither epoch show populations."
    elif empty and halves.rate(empty[0], units) < _LEAST_RATE_RATIO * max(
        halves.rate(epoch, units) for epoch in labels
    ):
        finding = f"Cannot tell: halves of {empty[0]} show no populations, but it has under half the spikes."
    elif limit <= 0:
        finding = (
            f"Cannot tell: halves of one epoch agree too little (ceiling {change.ceiling:.2f}). Use longer epochs."
        )
    elif change.across < limit and whole_ari < limit:
        changed = True
        finding = f"Changed. {figures}." + (f" Halves of {empty[0]} show no populations." if empty else "")
    elif change.across < limit:
        finding = f"Cannot tell. {figures}, but the difference fades when the epochs are fitted whole."
    elif power < LEAST_POWER and whole_ari >= SAME_ARI and not empty:
        stable = True
        finding = f"No change beyond noise. The whole epochs agree at {whole_ari:.2f}, which rules out {move}."
    elif power < LEAST_POWER:
        finding = f"Cannot tell. {figures}, and {move} would be seen only {power:.0%} of the time. Use longer epochs."
    elif whole_ari < limit:
        finding = f"Cannot tell. {figures}, but the whole epochs agree at only {whole_ari:.2f}."
    else:
        stable = True
        finding = f"No change beyond noise. {figures}, and {move} would be seen {power:.0%} of the time."
    verdicts = {"changed": changed, "stable": stable, "finding": finding}
    return {**change._asdict(), "power": power, "half_bins": n_bins, **verdicts}


def _shorter_half(timeline: Timeline) -> int:
    return min(int(timeline.observed[half].sum()) for half in timeline.halves())


class _Halves:
    """Fits of two stretches of each epoch, made when first needed."""

    def __init__(self, fits: Mapping[str, Fit], progress: bool, cores: int | None) -> None:
        self._fits = fits
        self._options: dict[str, Any] = {"progress": progress, "cores": cores}
        self._timelines = {name: timeline_of(fit.counts) for name, fit in fits.items()}
        self._labels: dict[tuple[str, int, frozenset], pd.DataFrame] = {}
        self._lengths: dict[str, int] = {}
        length = 0
        for half, name in sorted((_shorter_half(timeline), name) for name, timeline in self._timelines.items()):
            if half > _SAME_LENGTH_RATIO * length or length < BINS_IN_HALF:
                length = half
            self._lengths[name] = length

    def obstacle(self, name: str, other: str) -> str | None:
        """Why halves of these two epochs would not be like for like, if so."""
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
        n_bins, units = self.common_ground(name, other)
        if n_bins < BINS_IN_HALF:
            return f"an epoch has fewer than {2 * BINS_IN_HALF} bins"
        if len(units) < _FEWEST_UNITS:
            return f"fewer than {_FEWEST_UNITS} units are observed in both halves of both epochs"
        if TRIAL_AVERAGE in (first["covariates"] or ()):
            stretches = [stretch for epoch in (name, other) for stretch, _ in self._stretches(epoch, n_bins, units)]
            if min(timeline_of(stretch).n_segments for stretch in stretches) < TRIALS_TO_AVERAGE:
                return f"half an epoch has fewer than the {TRIALS_TO_AVERAGE} trials that a trial average needs"
        return None

    def common_ground(self, name: str, other: str) -> tuple[int, pd.Index]:
        """The length to which a pair's halves are cut, and the units observed in all four."""
        n_bins = min(self._lengths[name], self._lengths[other])
        units = shared_units(self._fits[name], self._fits[other])
        for epoch in (name, other):
            for stretch, _ in self._stretches(epoch, n_bins, units):
                units = units[stretch.sel(unit=units.to_numpy()).notnull().any("time").values]
        return n_bins, units

    def labels(self, name: str, n_bins: int, units: pd.Index) -> np.ndarray:
        """The (half, unit) partitions of an epoch's two stretches."""
        key = (name, n_bins, frozenset(units))
        if key not in self._labels:
            if self._options["progress"]:
                _log.info("Refitting two halves of %s (%d units, %d bins each)", name, len(units), n_bins)
            halves = self._stretches(name, n_bins, units)
            fits = [refit(self._fits[name], counts, bins, **self._options) for counts, bins in halves]
            self._labels[key] = pd.concat([fit.units["cluster"] for fit in fits], axis=1)
        return self._labels[key].loc[units].to_numpy().T

    def reliability(self, name: str) -> dict[str, float]:
        """An epoch's own ceiling, from the longest halves that were fitted."""
        keys = [key for key in self._labels if key[0] == name]
        if not keys:
            return {}
        key = max(keys, key=lambda key: (key[1], len(key[2])))
        labels = self._labels[key].to_numpy().T
        return {"ceiling": measure_change(labels, labels).ceiling, "half_bins": key[1]}

    def rate(self, name: str, units: pd.Index) -> float:
        """The mean count in a bin."""
        return float(self._fits[name].counts.sel(unit=units.to_numpy()).mean())

    def _stretches(self, name: str, n_bins: int, units: pd.Index) -> list[tuple[xr.DataArray, slice]]:
        """The middle of each half, and its bins. Far apart in a long epoch, they let its slow drift count as noise."""
        fit, timeline = self._fits[name], self._timelines[name]
        counts = fit.counts.isel(unit=np.flatnonzero(fit.units.index.isin(units)))
        spans = [timeline.middle(half, n_bins) for half in timeline.halves()]
        return [(counts[:, span].assign_attrs(epoch=f"{name}, half {k}"), span) for k, span in enumerate(spans, 1)]

"""What a case of the study of verdicts is made of."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.questions.trust.controls import shift_units

from .scenes import RECORDINGS, recording


class Claim(NamedTuple):
    """One chance to give a verdict."""

    verdict: str  # such as "tied"
    true: bool  # whether a clear effect is there; false means that nothing is
    said: bool
    level: float | None = None  # the error rate that the verdict states, if any


class Bench:
    """What a case may use: fits with the study's options, and the folder of real recordings."""

    def __init__(self, data: Path | None, **options: int) -> None:
        self._options, self.data = options, data or Path()
        self.quietly: dict[str, Any] = {"progress": False, "cores": 1}  # for functions that refit
        self._real: dict[tuple[int, bool], mx.Fit] = {}

    def fit(self, counts: xr.DataArray | np.ndarray, **options: Any) -> mx.Fit:
        return mx.fit(counts, **{**self.quietly, **self._options, **options})

    def fit_scene(self, counts: xr.DataArray, **options: Any) -> mx.Fit:
        """A scene's populations vary together from trial to trial. Like responses are a bond too, so are taken out."""
        return self.fit(counts, covariates="trial_average" if timeline_of(counts).in_trials else None, **options)

    def real_fit(self, seed: int, *, shifted: bool = False) -> mx.Fit:
        """The fit of 40 units in 900 bins of the recording whose turn it is, made once for all cases."""
        if (seed, shifted) not in self._real:
            counts = recording(self.data, RECORDINGS[seed % len(RECORDINGS)], np.random.default_rng(seed), 40, 900)
            self._real[seed, shifted] = self.fit(shift_units(counts, 1000 + seed) if shifted else counts)
        return self._real[seed, shifted]


class Case(NamedTuple):
    """``run(bench, rng, seed)`` yields claims. A fit is costly, so it should serve as many as it can."""

    name: str
    run: Callable[[Bench, np.random.Generator, int], Iterable[Claim]]
    seeds: int
    real: bool = False

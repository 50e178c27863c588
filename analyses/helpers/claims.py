"""What a case of the study of verdicts is made of."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import nwb_mixdpfa as mx

from .study import Study


class Claim(NamedTuple):
    """One chance to give a verdict."""

    verdict: str  # such as "tied"
    true: bool  # whether a clear effect is there; false means that nothing is
    said: bool
    level: float | None = None  # the error rate that the verdict states, if any


class Bench:
    """What a case may use: fits with the study's options, and the folder of real recordings."""

    def __init__(self, study: Study, data: Path | None) -> None:
        self._study, self.data = study, data or Path()
        self.quietly: dict[str, Any] = {"progress": False, "cores": study.args.cores}  # for functions that refit

    def fit(self, counts: xr.DataArray | np.ndarray, **options: Any) -> mx.Fit:
        return self._study.fit(counts, **options)


class Case(NamedTuple):
    """``run(bench, rng, seed)`` yields claims. A fit is costly, so it should serve as many as it can."""

    name: str
    run: Callable[[Bench, np.random.Generator, int], Iterable[Claim]]
    seeds: int
    real: bool = False

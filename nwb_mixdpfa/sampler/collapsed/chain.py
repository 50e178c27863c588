"""A run of the collapsed method: a search for a mode, and draws in which the doubtful units change places."""

from typing import TYPE_CHECKING

import numpy as np

from ..interface import Draw, Length
from .background.terms import Background
from .climb import STAGES, Climb

if TYPE_CHECKING:
    from . import CollapsedMethod

_LAST = len(STAGES) - 1  # the stage from which a long recording is searched in its real bins


class CollapsedChain:
    """One run. Modes can lie hundreds of nats apart, so every run is a restart that finds its own."""

    def __init__(self, method: "CollapsedMethod", start: np.ndarray, length: Length, rng: np.random.Generator) -> None:
        self._method, self._warmup, self._rng = method, length.warmup, rng
        self._iteration = self._stages = 0
        self._climb = Climb(method.model, start, method.prior, rng)

    def step(self) -> Draw | None:
        """A short warm-up ends with all the stages that are left, and a long one repeats the last."""
        self._iteration += 1
        if self._iteration <= self._warmup:
            self._advance()
        while self._iteration >= self._warmup and self._stages <= _LAST:
            self._advance()
        if self._iteration <= self._warmup:
            return None
        climb = self._climb
        climb.draw()
        return Draw(
            climb.labels, climb.n_factors(), climb.moves.log_density() + self._method.surveyed().background.cost
        )

    def _advance(self) -> None:
        method, climb, stage = self._method, self._climb, STAGES[min(self._stages, _LAST)]
        surveyed = method.surveyed()
        if not self._stages:
            self._climb = Climb(surveyed.early.limited(stage.most_factors), climb.labels, method.prior, self._rng)
        elif self._stages == _LAST and method.coarse:
            model = surveyed.model.limited(stage.most_factors)
            fits = method.coarse.refitted(model, [fit for fit in climb.fits() if len(fit.members) > 1])
            self._climb = Climb(model, climb.labels, method.prior, self._rng, fits)
            self._climb.support, self._climb.lead = climb.support, climb.lead
        self._climb.advance(stage)
        self._stages += 1

    def expected_counts(self) -> np.ndarray:
        return np.empty((len(self._climb.lead), 0))  # the description has them

    def learnt(self) -> dict[str, np.ndarray]:
        climb, labels = self._climb, self._climb.labels
        place = np.where(np.bincount(labels)[labels] > 1, [climb.support, climb.n_factors()], np.nan)
        return self._method.surveyed().background.arrays() | {"place": place}

    def snapshot(self) -> dict[str, np.ndarray]:
        climb, early = self._climb, self._method.surveyed().early_background.arrays()
        state = {
            "progress": np.array([self._iteration, self._stages, climb.evidence.model.max_factors]),
            "labels": climb.labels,
            "turns": np.array([climb.support, climb.lead]),
        }
        return state | self.learnt() | {f"early.{name}": early[name] for name in early} | climb.evidence.snapshot()

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        self._iteration, self._stages, max_factors = snapshot["progress"].tolist()
        early = {name.removeprefix("early."): snapshot[name] for name in snapshot if name.startswith("early.")}
        surveyed = self._method.surveyed((Background.from_arrays(early), Background.from_arrays(snapshot)))
        model = surveyed.early if self._stages <= _LAST else surveyed.model
        self._climb = Climb(model.limited(max_factors), snapshot["labels"], self._method.prior, self._rng)
        self._climb.evidence.restore(snapshot)
        self._climb.support, self._climb.lead = snapshot["turns"].copy()

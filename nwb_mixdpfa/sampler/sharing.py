"""How many shared signals the user allows."""

from typing import NamedTuple

import numpy as np

from ..core.settings import Settings
from ..core.tuning import MOST_SIGNALS, UNITS_PER_SIGNAL


class Allowed(NamedTuple):
    """The fewest and the most."""

    least_signals: int
    most_signals: int
    one_sign: bool  # a signal must be a gain

    @classmethod
    def by(cls, settings: Settings) -> "Allowed":
        """What a fit's settings allow."""
        if settings.shared is None:
            return cls(0, int(settings.common_gain), True)
        if settings.shared == "auto":
            return cls(0, MOST_SIGNALS, False)
        return cls(settings.shared, settings.shared, False)

    def most(self, n_units: int) -> int:
        """How many signals so many units may have."""
        return max(min(self.most_signals, max(n_units // UNITS_PER_SIGNAL, 1)), self.least_signals)

    def admits(self, coupling: np.ndarray) -> bool:
        """Whether signals with this (unit, signal) coupling are of the kind that is allowed."""
        return not (self.one_sign and abs(coupling.mean()) < coupling.std())

"""How the lines of conditions look."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from . import style

_VIOLET = "#8a2be2"  # no population has it


def condition_looks(conditions: np.ndarray) -> list[dict[str, Any]]:
    """Violet and black, which leaves the other hues to the populations. Numbers, from three, run from light to dark."""
    number = len(conditions)
    if number <= 2:
        return [{"color": colour} for colour in (_VIOLET, style.INK)[2 - number :]]
    values = pd.to_numeric(pd.Series(conditions), errors="coerce")
    if values.notna().all():
        ranks = (values.rank(method="first").to_numpy() - 1) / (number - 1)
        return [{"color": tuple(shade)} for shade in colormaps["magma"](0.78 * (1 - ranks))]
    ramp = colormaps["Purples"](np.linspace(0.45, 1, number - 1))
    dashes = ["-", "--", "-.", ":"] if number > 4 else ["-"]
    shades = [("#d0a0ff", _VIOLET, "#909090")[k] for k in range(number - 1)] if number <= 4 else list(ramp)
    return [{"color": shade, "ls": dashes[k % len(dashes)]} for k, shade in enumerate([*shades, style.INK])]

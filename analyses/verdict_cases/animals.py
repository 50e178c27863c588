"""Groups of animals differ, or lie above chance, where each animal gives its own number of recordings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nwb_mixdpfa.questions.animals import per_animal, per_group

from ..helpers.claims import Bench, Case, Claim

LEVEL = 0.05
CLEAR = 2.5  # standard deviations between animals


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Six animals in each group, whose skewed values differ more than their recordings do."""
    for effect in [0.0] * 40 + [CLEAR] * 10:
        animal = np.repeat(np.arange(12), rng.integers(1, 8, 12))
        own = (rng.gamma(4, 0.5, 12) - 2)[animal] + effect * (animal < 6) + rng.normal(0, 0.3, len(animal))
        table = pd.DataFrame({"animal": animal.astype(str), "group": np.where(animal < 6, "a", "b"), "x": own})
        row = per_group(per_animal(table.assign(recording="", epoch="", n_bins=1, x_chance=0.0)), seed).iloc[0]
        yield Claim("groups differ", effect > 0, row["p_between_groups"] <= LEVEL, LEVEL)
        yield Claim("above chance over animals", effect > 0, row["p_above_chance"] <= LEVEL, LEVEL)


CASES = [Case("simulated", simulated, 10)]

"""From a row for each recording to one for each animal, and from animals to groups. The animal is the sample."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

from ..core.selection import some

CHANCE = "_chance"
_PERMUTATIONS = 9999
_MOST_EXACT = 13  # animals for which every choice of signs is tried
_COLUMNS = ["epoch", "measure", "group", "n_animals", "mean", "sem", "chance", "p_above_chance", "p_between_groups"]


def per_animal(table: pd.DataFrame) -> pd.DataFrame:
    """The mean of each measure over an animal's recordings, for each epoch and group."""
    if len(unknown := table["recording"][table["animal"] == ""].unique()):
        warnings.warn(
            f"No animal is known for {some(unknown)}, so each counts as one of its own. Recordings of one animal are "
            "no independent samples: name the animals in a manifest for batch.",
            stacklevel=3,
        )
    table = table.assign(animal=table["animal"].mask(table["animal"] == "", table["recording"]))
    numbers = table.select_dtypes(["number", "bool"]).astype(float)
    groups = numbers.groupby([table[key] for key in ("animal", "group", "epoch")], sort=False)
    means = groups.mean()
    means.insert(0, "n_recordings", groups.size())
    return means.reset_index()


def measures_of(animals: pd.DataFrame) -> list[str]:
    """The columns of ``per_animal`` that hold a measure, and not its chance level."""
    numbers = animals.select_dtypes("number").drop(columns=["n_recordings", "n_bins"]).dropna(axis=1, how="all")
    return [name for name in numbers if not name.partition(":")[0].endswith(CHANCE)]


def chance_of(measure: str) -> str:
    """The name of the column with a measure's chance level."""
    head, colon, subject = measure.partition(":")
    return f"{head}{CHANCE}{colon}{subject}"


def per_group(animals: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """For each epoch, measure and group: the mean over animals, and tests in which each animal counts once."""
    rows = []
    for (epoch, table), measure in product(animals.groupby("epoch", sort=False), measures_of(animals)):
        rng = np.random.default_rng(seed)
        known = table.dropna(subset=measure)
        named = known[known["group"] != ""]
        between = _between_groups(named[measure].to_numpy(), named["group"], named["animal"], rng)
        for group, own in known.groupby("group"):
            values = own[measure]
            chance = own.get(chance_of(measure), values * np.nan)
            above = _above_zero((values - chance).dropna().to_numpy(), rng)
            figures = values.mean(), values.sem(), chance.mean(), above, between if group else np.nan
            rows.append((epoch, measure, group, len(own), *figures))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _above_zero(excess: np.ndarray, rng: np.random.Generator) -> float:
    """The one-sided p-value of the mean, among all changes of the animals' signs."""
    if len(excess) < 2:
        return np.nan
    if len(excess) <= _MOST_EXACT:
        signs = np.array(list(product([1, -1], repeat=len(excess))))
    else:
        signs = np.vstack([np.ones(len(excess)), rng.choice([1, -1], (_PERMUTATIONS, len(excess)))])
    return float(np.mean(signs @ excess >= excess.sum() - 1e-12))


def _between_groups(values: np.ndarray, groups: pd.Series, animals: pd.Series, rng: np.random.Generator) -> float:
    """The p-value of the spread of groups' means. Animals that are in several groups are compared with themselves."""
    keys = rng.random((_PERMUTATIONS + 1, len(values)))
    keys[0] = np.arange(len(values)) / max(len(values), 1)
    if (repeated := animals.duplicated(keep=False).to_numpy()).any():
        animal = pd.factorize(animals[repeated])[0]
        order = np.argsort(animal, kind="stable")
        values, groups, animal = values[repeated][order], groups[repeated].iloc[order], animal[order]
        values = values - (np.bincount(animal, values) / np.bincount(animal))[animal]
        keys = keys[:, : len(values)] + animal
    members = pd.get_dummies(groups).to_numpy(float)
    if members.shape[1] < 2:
        return np.nan
    spread = np.sum(((values - values.mean())[np.argsort(keys, axis=1)] @ members) ** 2 / members.sum(axis=0), axis=1)
    return float(np.mean(spread >= spread[0] * (1 - 1e-9)))

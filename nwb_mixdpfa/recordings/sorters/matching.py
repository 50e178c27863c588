"""Finding a fit's units in another program's view of the same sorting, where they may have other ids."""

import hashlib
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.result import Fit
from ...core.selection import some
from ..reading import as_text

UNCLUSTERED = -1
# Where converters keep the id that a unit had before they gave it a new one.
FORMER_IDS = ("si_unit_id", "original_cluster_id", "cluster_id", "unit_name")
_LONGEST_PREFIX = 232  # bytes; a file's name has 255, and "cluster_" and "_population.tsv" take the rest
_SIGNS = str.maketrans({"-": " minus ", "+": " plus ", "<": " below ", ">": " above ", "!": " not ", ".": " point "})


class Pairing(NamedTuple):
    ids: pd.Series  # by the fit's id, the other program's
    same_size: pd.Series  # by the fit's id, whether both have the same number of spikes
    is_direct: bool  # the ids are the same on both sides


def populations(fit: Fit) -> pd.Series:
    """Each unit's cluster, with one value for all that are unclustered: a viewer shows each lone label as a group."""
    return fit.units["cluster"].where(fit.units["clustered"], UNCLUSTERED).rename("population")


def by_prefix(fits: Fit | Mapping[str, Fit], *, ascii_only: bool = False) -> dict[str, tuple[str, Fit]]:
    """Each epoch's name and fit, by the start of its columns' names. Those also become names of files."""
    if isinstance(fits, Fit):
        fits = {fits.counts.attrs.get("epoch", "recording"): fits}
    if not isinstance(fits, Mapping) or not all(hasattr(fit, "units") for fit in fits.values()):
        raise InputError("Give a Fit, or fits by epoch name, and then what to write them to.")
    prefixes = {epoch: _prefix(epoch, ascii_only) for epoch in fits}
    # Only epochs that would share a prefix get a longer one: first with their signs in words, then with a digest.
    for epoch in _clashing(prefixes):
        prefixes[epoch] = _prefix(epoch.translate(_SIGNS), ascii_only)
    for epoch in _clashing(prefixes):
        prefixes[epoch] = _marked(prefixes[epoch], epoch)
    return {prefix: (epoch, fits[epoch]) for epoch, prefix in prefixes.items()}


def _clashing(prefixes: Mapping[str, str]) -> list[str]:
    uses = Counter(prefix.casefold() for prefix in prefixes.values())  # some file systems ignore case
    return [epoch for epoch, prefix in prefixes.items() if uses[prefix.casefold()] > 1]


def _prefix(epoch: str, ascii_only: bool) -> str:
    prefix = "mixdpfa_" + re.sub(r"\W+", "_", epoch).strip("_")
    if ascii_only:
        prefix = prefix.encode("ascii", "backslashreplace").decode().replace("\\", "")
    return prefix if len(prefix.encode()) <= _LONGEST_PREFIX else _marked(prefix, epoch)


def _marked(prefix: str, epoch: str) -> str:
    mark = hashlib.sha256(ascii(epoch).encode()).hexdigest()[:8]
    return f"{prefix.encode()[: _LONGEST_PREFIX - 9].decode(errors='ignore')}_{mark}"


def pairings(fit: Fit, others: pd.DataFrame) -> list[Pairing]:
    """The ways to pair the fit's units with others that have ``n_spikes``, the best supported first."""
    coords = fit.counts.coords if isinstance(fit, Fit) else {}
    own = pd.DataFrame(
        {name: coords[name].values for name in (*FORMER_IDS, "n_spikes") if name in coords}, fit.units.index
    )
    # A former id that only one side has shows that the other side is the earlier one.
    keys: list[tuple[Any, Any]] = [
        (own[name], others.index) for name in FORMER_IDS if name in own and name not in others
    ]
    keys += [(own.index, others[name]) for name in FORMER_IDS if name in others and name not in own]
    found = []
    for mine, theirs in (*keys, (own.index, others.index)):
        ids = _by_key(mine, own.index).to_frame("own").join(_by_key(theirs, others.index).rename("other"), how="inner")
        paired = pd.Series(ids["other"].to_numpy(), pd.Index(ids["own"].tolist(), dtype=own.index.dtype))
        sizes = own["n_spikes"].loc[paired.index].to_numpy() if "n_spikes" in own else np.nan
        same = pd.Series(others["n_spikes"].loc[paired.tolist()].to_numpy() == sizes, paired.index)
        found.append(Pairing(paired, same, mine is own.index and theirs is others.index))
    return sorted(found, key=lambda pairing: (-pairing.same_size.sum(), -len(pairing.ids)))


def _by_key(keys: Any, ids: pd.Index) -> pd.Series:
    """The ids by their keys as text. The halves of a split cluster share a key, which then means neither."""
    texts = pd.Index([as_text(key).removesuffix(".0") for key in keys], dtype=object)
    return pd.Series(ids.tolist(), texts, object)[~texts.duplicated(keep=False) & (texts != "")]


def warn_of_unpaired(epoch: str, fit: Fit, ids: pd.Series, where: str) -> None:
    if len(lost := fit.units.index.difference(ids.index)):
        warnings.warn(
            f"{len(lost)} units of {epoch!r} get no label, because they were merged or split and are not the same in "
            f"{where}: {some(lost)}.",
            stacklevel=3,
        )

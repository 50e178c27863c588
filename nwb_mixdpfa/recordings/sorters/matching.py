"""Finding a fit's units in another program's view of the same sorting, where they may have other ids."""

import hashlib
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.result import Fit
from ...core.selection import some
from ..reading import as_text

UNCLUSTERED = -1
# Where converters keep the id that a unit had before they gave it a new one.
FORMER_IDS = ("si_unit_id", "original_cluster_id", "cluster_id", "unit_name", "id_on_probe")
_PROBE_COLUMNS = ("probe", "probe_name", "probe_id", "electrode_group", "group_name")
_LONGEST_PREFIX = 232  # bytes; a file's name has 255, and "cluster_" and "_population.tsv" take the rest
_SIGNS = str.maketrans({"-": " minus ", "+": " plus ", "<": " below ", ">": " above ", "!": " not ", ".": " point "})


class Pairing(NamedTuple):
    ids: pd.Series  # by the fit's id, the other program's
    same_size: pd.Series  # by the fit's id, whether both have the same number of spikes
    is_direct: bool  # the ids are the same on both sides
    scope: pd.Index  # the fit's units that could be there: all, or those of one probe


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


def pairings(fit: Fit, others: pd.DataFrame, probe: str | None = None) -> list[Pairing]:
    """The ways to pair the fit's units, or one probe's, with others that have ``n_spikes``, the likeliest first."""
    coords = fit.counts.coords if isinstance(fit, Fit) else {}
    wanted = [name for name in (*FORMER_IDS, *_PROBE_COLUMNS, "n_spikes") if name in coords]
    own = pd.DataFrame(
        {name: coords[name].values for name in wanted if coords[name].dims == ("unit",)}, fit.units.index
    )
    if "unit_name" in own:  # converters call the units of several probes imec0_12, imec1_12 and so on
        parts = own["unit_name"].astype(str).str.extract(r"^(.*\D)(\d+)$")
        own = own.assign(stem=parts[0], number=parts[1]) if parts[0].nunique() > 1 else own
    if probe is not None:
        if "probe" not in own:
            raise InputError("This fit has no units by probe. Give the one sorting that it came from.")
        return _pairings(own[own["probe"] == probe], others)
    probes = [part for labels in _probe_labels(own) if labels.nunique() > 1 for _, part in own.groupby(labels)]
    found = [pairing for part in (own, *probes) for pairing in _pairings(part, others)]
    return sorted(found, key=_rank)


def _rank(pairing: Pairing) -> tuple[int, int, int]:
    return -pairing.same_size.sum(), -len(pairing.ids), len(pairing.scope)


def _probe_labels(own: pd.DataFrame) -> Iterator[pd.Series]:
    """Each way in which the units may be divided among probes."""
    yield from (own[name] for name in (*_PROBE_COLUMNS, "stem") if name in own)
    for name in FORMER_IDS:
        if name in own and own[name].dtype.kind in "iuf" and own[name].duplicated().any():
            yield (own[name].diff() <= 0).cumsum()  # each probe counts its ids from the start


def _pairings(own: pd.DataFrame, others: pd.DataFrame) -> list[Pairing]:
    # A former id that only one side has shows that the other side is the earlier one.
    keys: list[tuple[Any, Any]] = [
        (own[name], others.index) for name in (*FORMER_IDS, "number") if name in own and name not in others
    ]
    keys += [(own.index, others[name]) for name in FORMER_IDS if name in others and name not in own]
    found = []
    for mine, theirs in (*keys, (own.index, others.index)):
        ids = _by_key(mine, own.index).to_frame("own").join(_by_key(theirs, others.index).rename("other"), how="inner")
        paired = pd.Series(ids["other"].to_numpy(), pd.Index(ids["own"].tolist(), dtype=own.index.dtype))
        sizes = own["n_spikes"].loc[paired.index].to_numpy() if "n_spikes" in own else np.nan
        same = pd.Series(others["n_spikes"].loc[paired.tolist()].to_numpy() == sizes, paired.index)
        found.append(Pairing(paired, same, mine is own.index and theirs is others.index, own.index))
    return sorted(found, key=_rank)


def _by_key(keys: Any, ids: pd.Index) -> pd.Series:
    """The ids by their keys as text. The halves of a split cluster share a key, which then means neither."""
    texts = pd.Index([as_text(key).removesuffix(".0") for key in keys], dtype=object)
    return pd.Series(ids.tolist(), texts, object)[~texts.duplicated(keep=False) & (texts != "")]


def warn_of_unpaired(epoch: str, pairing: Pairing, where: str) -> None:
    if len(lost := pairing.scope.difference(pairing.ids.index)):
        warnings.warn(
            f"{len(lost)} units of {epoch!r} get no label, because they are not the same in {where}: {some(lost)}. "
            "They were merged or split, or are on another probe.",
            stacklevel=3,
        )

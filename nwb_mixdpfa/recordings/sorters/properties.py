"""Clusters as properties of the units in SpikeInterface and pynapple."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.result import Fit
from ...core.selection import some
from .matching import FORMER_IDS, by_prefix, pairings, populations, warn_of_unpaired

_NOT_FITTED = {"cluster": -1, "clustered": False, "confidence": np.nan, "assembly": -2, "population": -2}


def write_sorting_properties(fits: Fit | Mapping[str, Fit], sorting: Any, *, overwrite: bool = False) -> list[str]:
    """Store clusters with the units of a SpikeInterface sorting or analyzer or a pynapple TsGroup, and name them.

    Each epoch gives ``mixdpfa_<epoch>_cluster``, ``_clustered``, ``_confidence`` and ``_population``. Group or colour
    by the last, in which all unclustered units are -1: in ``_cluster`` each has a label of its own. A unit that was
    not fitted gets -1, False, NaN and -2. A fit with assemblies also gives ``_assembly``, coded as ``_population`` is.
    An analyzer in a folder saves them there, for the curation viewers.

    Args:
        fits: a mapping from epoch name to ``Fit``, or one ``Fit``.
        sorting: the object that the spikes came from, or from which their Phy folder was exported. For several
            probes, the mapping that ``load`` was given, or one of its sortings.
        overwrite: replace properties of the same names.

    Examples:
        >>> import pynapple
        >>> group = pynapple.TsGroup({unit: pynapple.Ts(session.spike_times(unit)) for unit in session.units.index})
        >>> mx.write_sorting_properties(fit, group)[-1]
        'mixdpfa_rest_1_population'
    """
    is_several = isinstance(sorting, Mapping) and len(sorting) and not hasattr(sorting, "set_info")
    targets = [(str(probe), own) for probe, own in sorting.items()] if is_several else [(None, sorting)]
    found = [(own, _properties(fits, own, probe, overwrite)) for probe, own in targets]
    for target, properties in found:
        if hasattr(target, "set_info"):
            target.set_info(**properties)
        else:
            store = target.set_sorting_property if hasattr(target, "set_sorting_property") else target.set_property
            for key, array in properties.items():
                store(key, array)
    return list(found[0][1])


def _properties(fits: Fit | Mapping[str, Fit], sorting: Any, probe: str | None, overwrite: bool) -> dict[str, Any]:
    units, present = _describe(sorting)
    properties = {}
    for prefix, (epoch, fit) in by_prefix(fits).items():
        best, *others = pairings(fit, units, probe)
        rivals = [other for other in others if not other.scope.isin(best.scope).any()]
        if len(best.ids) and any(other.same_size.sum() == best.same_size.sum() and len(other.ids) for other in rivals):
            raise InputError(
                f"It cannot be told which probe of {epoch!r} this sorting is. Give it by name, as in "
                "{'imec0': sorting}."
            )
        if not best.is_direct and best.same_size.any():
            best = best._replace(ids=best.ids[best.same_size])
            warn_of_unpaired(epoch, best, "the sorting")
        elif len(strangers := (fit.units.index if probe is None else best.scope).difference(best.ids.index)):
            raise InputError(f"The sorting has no unit {some(strangers)}. Give the one that {epoch!r} was fitted on.")
        table = fit.units.assign(population=populations(fit)).loc[best.ids.index].set_axis(best.ids.tolist())
        for column, absent in _NOT_FITTED.items():
            if column in table:
                values = table[column].reindex(units.index, fill_value=absent)
                properties[f"{prefix}_{column}"] = values.to_numpy(type(absent))
    if not overwrite and (taken := sorted(present & set(properties))):
        raise InputError(f"The sorting already has {some(taken, 3)}. Use overwrite=True to replace them.")
    return properties


def _describe(target: Any) -> tuple[pd.DataFrame, set[str]]:
    """The units with their numbers of spikes and former ids, and the names of all their properties."""
    if hasattr(target, "set_info") and hasattr(target, "keys") and hasattr(target, "to_tsd"):
        ids, present, read = list(target.keys()), set(target.metadata_columns), target.get_info
        sizes = [len(target[unit]) for unit in ids]
    elif hasattr(target, "set_sorting_property") or (hasattr(target, "set_property") and hasattr(target, "unit_ids")):
        sorting = target.sorting if hasattr(target, "set_sorting_property") else target
        ids, present, read = (
            np.asarray(sorting.unit_ids).tolist(),
            set(sorting.get_property_keys()),
            sorting.get_property,
        )
        sizes = list(sorting.count_num_spikes_per_unit().values())
    else:
        raise InputError(
            f"Give a SpikeInterface sorting or analyzer or a TsGroup to write to, not {type(target).__name__}. "
            "For a Phy folder, use `nwb-mixdpfa export RESULTS.nwb --phy FOLDER`."
        )
    columns = {name: np.asarray(read(name)) for name in FORMER_IDS if name in present}
    return pd.DataFrame({**columns, "n_spikes": sizes}, pd.Index(ids)), present

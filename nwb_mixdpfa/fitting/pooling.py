"""Several epochs as one set of counts, in which each unit may have another rate in each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.counts import other_source, time_coordinates, timeline_of
from ..core.errors import InputError
from ..core.selection import some
from ..core.words import apart

_STEP = "epoch[{}]"
_TOGETHER = "Bin all the epochs in one call of bin_spikes, which gives them the same units and bins."


def pool(epochs: Mapping[Any, xr.DataArray]) -> xr.DataArray:
    """Join checked counts along time, with the coordinate ``epoch``. Trials and their columns are kept."""
    if not epochs or not all(isinstance(name, str) and name for name in epochs):
        raise InputError('To fit several epochs as one, give their counts by name, such as {"pre": a, "drug": b}.')
    (first_name, first), parts = next(iter(epochs.items())), []
    for name, counts in epochs.items():
        _check_alike(first_name, first, name, counts)
        parts.append(counts.sel(unit=first["unit"].values) if "unit" in counts.coords else counts)
    table = pd.concat([_bins(name, part) for name, part in zip(epochs, parts, strict=True)], ignore_index=True)
    table["segment"] = np.cumsum(table["segment"]) - 1
    if not all("time" in part.coords for part in parts) or table["time"].duplicated().any():
        width = first.attrs.get("bin_size")  # the epochs have no common clock, so each follows the last
        table["time"] = (table.index + 0.5) * width if width else table.index
    coords: dict[Any, Any] = {name: ("time", _filled(column)) for name, column in table.items()}
    for name, coord in first.coords.items():
        if coord.dims == ("unit",) and all(coord.variable.equals(part.coords.variables.get(name)) for part in parts):
            coords[name] = coord.variable
    attrs = {key: value for key, value in first.attrs.items() if all(_has(part, key, value) for part in parts)}
    if all("intervals" in part.attrs for part in parts):
        attrs["intervals"] = [interval for part in parts for interval in part.attrs["intervals"]]
    attrs |= {"epoch": " + ".join(epochs), "pooled": list(epochs)}
    return xr.DataArray(np.hstack([part.values for part in parts]), coords, first.dims, "counts", attrs)


def _check_alike(name: str, counts: xr.DataArray, other_name: str, other: xr.DataArray) -> None:
    both = f"{name} and {other_name}"
    if ("unit" in counts.coords) != ("unit" in other.coords):
        raise InputError(f"Only one of {both} has unit ids. Give them to both, or to neither.")
    if len(odd := counts.get_index("unit").symmetric_difference(other.get_index("unit"), sort=False)):
        raise InputError(f"{both} do not have the same units: only one has {some(odd)}. {_TOGETHER}")
    sizes = [own.attrs["bin_size"] for own in (counts, other) if own.attrs.get("bin_size")]
    if sizes and not np.isclose(min(sizes), max(sizes)):
        raise InputError(f"{both} have bins of {sizes[0]:g} s and {sizes[1]:g} s. {_TOGETHER}")
    if evidence := other_source(counts, other):
        raise InputError(f"{both} come from {evidence}. Pool only epochs of one recording.")
    if other.attrs.get("pooled"):
        raise InputError(f"{other_name} is pooled already. Give each of its epochs by name.")


def _bins(name: str, counts: xr.DataArray) -> pd.DataFrame:
    """A row for each bin, with ``segment`` true where one starts."""
    table = pd.DataFrame({key: own.values for key, own in time_coordinates(counts).items()}, range(counts.shape[1]))
    table = table.rename(columns={"epoch": apart("epoch", table.columns, "trial_")})
    return table.assign(segment=timeline_of(counts).starts, epoch=name)


def _filled(column: pd.Series) -> np.ndarray:
    """Where an epoch lacks a trial column, text is empty and numbers are NaN."""
    if any(isinstance(value, str) for value in column.unique()):
        return np.array(["" if pd.isna(value) else str(value) for value in column])
    is_flag = column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
    return column.to_numpy(float if is_flag else None)


def _has(counts: xr.DataArray, key: Any, value: Any) -> bool:
    return key in counts.attrs and repr(counts.attrs[key]) == repr(value)


def pooled_epochs(counts: xr.DataArray) -> list[str]:
    """The epochs that these counts, or this part of them, were pooled from. Empty if they were not."""
    if not counts.attrs.get("pooled") or "epoch" not in counts.coords:
        return []
    return list(dict.fromkeys(counts["epoch"].values[counts.notnull().any("unit").values].tolist()))


def steps(counts: xr.DataArray) -> dict[str, np.ndarray]:
    """The covariates that mark each epoch but the first."""
    return {_STEP.format(name): 1.0 * (counts["epoch"].values == name) for name in pooled_epochs(counts)[1:]}


def step_names(counts: xr.DataArray) -> set[str]:
    """The names that such covariates can have, in these counts or in the whole that they are part of."""
    return {_STEP.format(name) for name in counts.attrs.get("pooled", ())}

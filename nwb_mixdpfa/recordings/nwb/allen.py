"""Allen Institute Neuropixels files, read as allensdk reads them but without it."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.intervals import number_epochs, union
from ...core.session import UNKNOWN_REGION
from ..reading import as_text, clean_region, unit_table
from .columns import ELECTRODES, Contents, ragged_column, read_columns

_DEFAULT_FILTERS = (
    f"region != {UNKNOWN_REGION}",
    "valid_data = true",
    "quality = good",
    "amplitude_cutoff <= 0.1",
    "presence_ratio >= 0.95",
    "isi_violations <= 0.5",
)
_CHANNEL_COLUMNS = {
    "group_name": "probe_name",
    "probe_id": "probe_id",
    "valid_data": "valid_data",
    "probe_vertical_position": "probe_vertical_position",
    "probe_horizontal_position": "probe_horizontal_position",
    "x": "anterior_posterior_ccf_coordinate",
    "y": "dorsal_ventral_ccf_coordinate",
    "z": "left_right_ccf_coordinate",
}
_AREA_COLUMNS = ("manual_structure_acronym", "ecephys_structure_acronym", "structure_acronym", "location")
_BEHAVIOR_MARKS = (("task_parameters", "neurodata_type"), ("metadata", "behavior_session_id"))
_INVALID_TIMES = "/intervals/invalid_times"


def is_allen(contents: Contents, unit_columns: Mapping[str, Any]) -> bool:
    return "peak_channel_id" in unit_columns and {"probe_id", "valid_data"} <= set(contents.datasets(ELECTRODES))


def is_visual_behavior(contents: Contents, name: str) -> bool:
    """Whether the mouse had a task, as in the Visual Behavior data set, to which allensdk applies no filters."""
    return bool(
        re.search(r"ecephys_session_\d{10}\.nwb$", name)
        or len(contents.datasets("/intervals/trials"))
        or any(contents.attribute(f"/general/{group}", key) is not None for group, key in _BEHAVIOR_MARKS)
    )


def default_filters(units: pd.DataFrame) -> tuple[str, ...]:
    return tuple(condition for condition in _DEFAULT_FILTERS if condition.split()[0] in units.columns)


def area(location: Any) -> str:
    """The area without its subdivision: "LGd-co" is "LGd"."""
    return clean_region(as_text(location).split("-")[0])


def read_units(contents: Contents, ids: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
    electrodes = read_columns(contents.datasets(ELECTRODES), ELECTRODES, ["id", *_AREA_COLUMNS, *_CHANNEL_COLUMNS])
    y, z = electrodes.get("y"), electrodes.get("z")
    # In the released Visual Coding files z is a copy of y, and says nothing about left and right.
    if y is not None and z is not None and (z > 0).any() and np.array_equal(y, z, equal_nan=True):
        del electrodes["z"]
    if {"x", "y"} <= set(electrodes):  # a probe that could not be registered to the atlas lies at its corner
        axes = [axis for axis in "xyz" if axis in electrodes]
        unregistered = np.all([electrodes[axis] == 0 for axis in axes], axis=0)
        electrodes |= {axis: np.where(unregistered, np.nan, electrodes[axis]) for axis in axes if unregistered.any()}
    # peak_channel_id is an id in the electrodes table, not a row number.
    channels = pd.DataFrame(electrodes).drop_duplicates("id").set_index("id").reindex(columns["peak_channel_id"])
    channels["valid_data"] = channels["valid_data"].isin([True])
    joined = {new: channels[old].to_numpy() for old, new in _CHANNEL_COLUMNS.items() if old in channels}
    regions = np.full(len(ids), UNKNOWN_REGION, object)
    for name in (name for name in reversed(_AREA_COLUMNS) if name in channels):  # files before SDK 2 use the others
        regions = np.where(regions == UNKNOWN_REGION, np.array([area(at) for at in channels[name]], object), regions)
    return unit_table(ids, {**columns, **joined, "region": regions})


def read_invalid_times(contents: Contents) -> tuple[np.ndarray, list[set[str]]]:
    """The invalid intervals, and the tags of each."""
    table = contents.datasets(_INVALID_TIMES)
    if table.get("tags") is None:
        return np.empty((0, 2)), []
    tags = [set(map(as_text, row)) for row in ragged_column(table, "tags", _INVALID_TIMES)]
    return np.column_stack([table["start_time"][:], table["stop_time"][:]]), tags


def invalid_by_unit(units: pd.DataFrame, spans: np.ndarray, tags: list[set[str]]) -> dict[Any, np.ndarray]:
    """A probe's invalid times are missing data for its units. Those of the stimulus are not."""
    labels = units.reindex(columns=["probe_name", "probe_id"]).itertuples(index=False)
    probes = [(as_text(name), as_text(number).removesuffix(".0")) for name, number in labels]
    by_probe = {
        probe: union(spans[np.array([bool(row & {"all_probes", *probe}) for row in tags], bool)])
        for probe in set(probes)
    }
    return {unit: by_probe[probe] for unit, probe in zip(units.index, probes, strict=True)}


def read_epochs(contents: Contents, tables: Mapping[str, str]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The epochs as allensdk numbers them, and the same time by stimulus block.

    An epoch is a run of presentations with one stimulus block, when all the tables are sorted together.
    """
    parts = []
    # Files from before SDK 2 have all the presentations in one table.
    for name in [name for name in tables if name.endswith("_presentations")] or {"epochs"} & set(tables):
        wanted = ["start_time", "stop_time", "stimulus_name", "stimulus_block", "active"]
        part = pd.DataFrame(read_columns(contents.datasets(tables[name]), tables[name], wanted))
        parts.append(part if "stimulus_name" in part else part.assign(stimulus_name=name.rsplit("_", 1)[0]))
    if not (parts := [part for part in parts if len(part)]):
        return {}, {}
    rows = pd.concat(parts, ignore_index=True).sort_values("start_time", kind="stable")
    starts, stops = rows["start_time"].to_numpy(float), rows["stop_time"].to_numpy(float)
    names = rows["stimulus_name"].to_numpy(object, copy=True)
    keys = rows.reindex(columns=["stimulus_block", "active"]).apply(pd.to_numeric, errors="coerce")
    blocks = np.nan_to_num(keys.to_numpy(float), nan=-1.0)
    block_names = _block_names(names, blocks[:, 0])

    for (start, stop), tags in zip(*read_invalid_times(contents), strict=True):
        if "stimulus" in tags:
            touched = (starts <= stop) & (stops >= start)
            names[touched], blocks[touched] = "invalid_presentation", -2.0
    first = np.flatnonzero(np.r_[True, (blocks[1:] != blocks[:-1]).any(axis=1)])
    last = np.r_[first[1:], len(rows)] - 1
    spans = np.column_stack([starts[first], stops[last]])
    by_block = np.where(blocks[first, 0] == -2, "", block_names[first])
    return number_epochs(names[first], spans), {
        name: spans[by_block == name] for name in dict.fromkeys(by_block) if name
    }


def _block_names(names: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """A name for each presentation that an invalid time elsewhere cannot change. Spontaneous rows have no block."""
    numbered = blocks[blocks >= 0]
    if not len(numbered):
        return np.full(len(names), "", object)
    place, found = f"before_block_{numbered[0]:g}", []
    for name, block in zip(names, blocks.tolist(), strict=True):
        if block >= 0:
            place = f"after_block_{block:g}"
        found.append(f"{name}_block_{block:g}" if block >= 0 else f"{name}_{place}")
    return np.array(found, object)

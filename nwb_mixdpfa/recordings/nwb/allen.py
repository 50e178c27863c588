"""Allen Institute Neuropixels files, read as allensdk reads them but without it."""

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
_INVALID_TIMES = "/intervals/invalid_times"


def is_allen(contents: Contents, unit_columns: Mapping[str, Any]) -> bool:
    return "peak_channel_id" in unit_columns and {"probe_id", "valid_data"} <= set(contents.datasets(ELECTRODES))


def default_filters(units: pd.DataFrame) -> tuple[str, ...]:
    return tuple(condition for condition in _DEFAULT_FILTERS if condition.split()[0] in units.columns)


def area(location: Any) -> str:
    """The area without its subdivision: "LGd-co" is "LGd"."""
    return clean_region(as_text(location).split("-")[0])


def read_units(contents: Contents, ids: np.ndarray, columns: dict[str, Any]) -> pd.DataFrame:
    electrodes = read_columns(contents.datasets(ELECTRODES), ELECTRODES, ["id", "location", *_CHANNEL_COLUMNS])
    # peak_channel_id is an id in the electrodes table, not a row number.
    channels = pd.DataFrame(electrodes).drop_duplicates("id").set_index("id").reindex(columns["peak_channel_id"])
    channels["valid_data"] = channels["valid_data"].isin([True])
    joined = {new: channels[old].to_numpy() for old, new in _CHANNEL_COLUMNS.items() if old in channels}
    return unit_table(ids, {**columns, **joined, "region": [area(place) for place in channels["location"]]})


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


def read_epochs(contents: Contents, tables: Mapping[str, str]) -> dict[str, np.ndarray]:
    """An epoch is a run of presentations with one stimulus block, when all the tables are sorted together."""
    parts = []
    for name, path in tables.items():
        if name.endswith("_presentations"):
            wanted = ["start_time", "stop_time", "stimulus_name", "stimulus_block", "active"]
            part = pd.DataFrame(read_columns(contents.datasets(path), path, wanted))
            parts.append(part if "stimulus_name" in part else part.assign(stimulus_name=name.rsplit("_", 1)[0]))
    if not (parts := [part for part in parts if len(part)]):
        return {}
    rows = pd.concat(parts, ignore_index=True).sort_values("start_time", kind="stable")
    starts, stops = rows["start_time"].to_numpy(float), rows["stop_time"].to_numpy(float)
    names = rows["stimulus_name"].to_numpy(object, copy=True)
    keys = rows.reindex(columns=["stimulus_block", "active"]).apply(pd.to_numeric, errors="coerce")
    blocks = np.nan_to_num(keys.to_numpy(float), nan=-1.0)

    for (start, stop), tags in zip(*read_invalid_times(contents), strict=True):
        if "stimulus" in tags:
            touched = (starts <= stop) & (stops >= start)
            names[touched], blocks[touched] = "invalid_presentation", -2.0
    first = np.flatnonzero(np.r_[True, (blocks[1:] != blocks[:-1]).any(axis=1)])
    last = np.r_[first[1:], len(rows)] - 1
    return number_epochs(names[first], np.column_stack([starts[first], stops[last]]))

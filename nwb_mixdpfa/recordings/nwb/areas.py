"""Where each unit of an NWB file lies: at its peak channel, else among its electrodes, else in its electrode group."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.session import UNKNOWN_REGION
from ..reading import REGION_COLUMNS, as_text, clean_region, simplify, unit_table
from .columns import ELECTRODES, Contents, ragged_column, read_columns

_PEAK = r"(?:max|maximum|peak|main|best|primary|principal|extremum|largest|dominant|strongest)"
_OF = r"(?:wave(?:form)?|amp(?:litude)?|template|signal|recording)?"
_CHANNEL = r"(?:electrode|elec|channel|chan|ch|site|contact)s?"
_KIND = r"(?P<kind>ids?|index|idx|ind|row|number|num|name|label|1)?"
_PEAK_COLUMN = re.compile(rf"(?:unit|cluster)?(?:{_PEAK}{_OF}{_CHANNEL}|{_CHANNEL}{_OF}{_PEAK}{_OF}){_KIND}")
# Such a name may mean anything, so it counts only if it picks one of the unit's own electrodes.
_PLAIN_COLUMN = re.compile(rf"(?:unit|cluster)?{_CHANNEL}{_KIND}")
_NAMES = ("channel_name", "channel_id", "label")


def read_units(
    contents: Contents, path: str, ids: np.ndarray, columns: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    """The units, each with the first area that a column, its electrodes or its group gives."""
    table = contents.datasets(path)
    columns.pop("electrodes", None)
    groups = _groups(contents, table, len(ids))
    if groups:
        columns.setdefault("electrode_group", [name for name, _ in groups])
    units = unit_table(ids, columns)
    open_rows = (units["region"] == UNKNOWN_REGION).to_numpy()
    fallbacks = [_from_electrodes(contents, path, columns, open_rows, notes)] if open_rows.any() else []
    fallbacks.append([place for _, place in groups])
    units = unit_table(ids, columns, *filter(len, fallbacks))
    has_groups = contents.attribute(f"{path}/electrode_group", "neurodata_type") is not None
    # In Zarr the references to the groups are pickled.
    if has_groups and not groups and (units["region"] == UNKNOWN_REGION).all():
        places = {clean_region(place) for place in _group_places(contents).values()}
        if len(places) == 1:
            units["region"] = units["region"].replace(UNKNOWN_REGION, places.pop())
        elif places:
            notes.append("The units' electrode groups cannot be read, so they give no area. Give --units-file.")
    return units


def _groups(contents: Contents, table: Mapping[str, Any], n_rows: int, column: str = "electrode_group") -> list[Any]:
    """Each row's electrode group, as its name and location."""
    if table.get(column) is None or len(table[column]) != n_rows:
        return []
    return [contents.electrode_group(reference) for reference in table[column][:]]


def _group_places(contents: Contents) -> dict[str, str]:
    parent = ELECTRODES.rsplit("/", 1)[0]
    places = {name: contents.attribute(f"{parent}/{name}", "location") for name in contents.datasets(parent)}
    return {name: as_text(place) for name, place in places.items() if place is not None}


class _Electrodes:
    """A table of electrodes, with the area of each."""

    def __init__(self, contents: Contents, path: str) -> None:
        table = contents.datasets(path)
        order = ("location", *REGION_COLUMNS)
        about = sorted((c for c in table if simplify(c) in order), key=lambda c: order.index(simplify(c)))
        self.path = path
        self.columns = read_columns(table, path, ["id", "group_name", *_NAMES, *about])
        self.places = np.full(len(self.columns.get("id", ())), UNKNOWN_REGION, object)
        for name in about:
            if name in self.columns and self.columns[name].dtype == object:
                self._fill(self.columns[name])
        if UNKNOWN_REGION in self.places:
            if groups := _groups(contents, table, len(self.places), "group"):
                self._fill([place for _, place in groups])
            elif "group_name" in self.columns:
                by_name = _group_places(contents)
                self._fill([by_name.get(name, "") for name in self.columns["group_name"]])

    def _fill(self, names: Any) -> None:
        cleaned = np.array([clean_region(name) for name in names], object)
        self.places = np.where(self.places == UNKNOWN_REGION, cleaned, self.places)

    def rows_by(self, column: str, values: np.ndarray) -> np.ndarray:
        """The row that has each value in a column, or -1 if there is no single one."""
        keys = [as_text(key).removesuffix(".0") for key in self.columns.get(column, ())]
        uses = Counter(keys)
        row_of = {key: row for row, key in enumerate(keys) if uses[key] == 1}
        return np.array([row_of.get(as_text(value).removesuffix(".0"), -1) for value in values])


def _from_electrodes(
    contents: Contents, path: str, columns: dict[str, Any], open_rows: np.ndarray, notes: list[str]
) -> list[str]:
    table = contents.datasets(path)
    electrodes = _Electrodes(contents, contents.linked_table(f"{path}/electrodes") or ELECTRODES)
    if not len(places := electrodes.places):
        return []
    own: list[np.ndarray] = [np.empty(0, int)] * len(open_rows)
    if table.get("electrodes") is not None:
        try:
            rows = [np.ravel(row).astype(int) for row in ragged_column(table, "electrodes", path)]
        except (InputError, TypeError, ValueError):
            rows = [np.array([-1])]
        if all(((row >= 0) & (row < len(places))).all() for row in rows):
            own = rows
        else:
            notes.append("The units' links to their electrodes are broken, so no area is taken from the electrodes.")
    peaks = _peak_areas(contents, path, columns, electrodes, own, notes)
    votes = [Counter(places[i] for i in row if places[i] != UNKNOWN_REGION) for row in own]
    if n := sum(
        len(vote) > 1 and not peak and is_open for vote, peak, is_open in zip(votes, peaks, open_rows, strict=True)
    ):
        notes.append(f"The electrodes of {n} units lie in several areas. Each gets its most frequent one.")
    return [peak or (vote.most_common(1)[0][0] if vote else "") for peak, vote in zip(peaks, votes, strict=True)]


def _peak_areas(
    contents: Contents,
    path: str,
    columns: dict[str, Any],
    electrodes: _Electrodes,
    own: list[np.ndarray],
    notes: list[str],
) -> list[str]:
    """The area of each unit's peak channel, or "" where that is not known."""
    spelt = {name: simplify(name).replace("_", "") for name in columns}
    for name in sorted(columns, key=lambda name: not _PEAK_COLUMN.fullmatch(spelt[name])):
        values, peak = np.asarray(columns[name]), _PEAK_COLUMN.fullmatch(spelt[name])
        linked = contents.linked_table(f"{path}/{name}") if values.dtype.kind in "iu" else None
        if linked and (peak or linked == electrodes.path):
            places = (electrodes if linked == electrodes.path else _Electrodes(contents, linked)).places
            if (values < len(places)).all():
                return [places[row] if row >= 0 else "" for row in values]
        if not (match := peak or (_PLAIN_COLUMN.fullmatch(spelt[name]) if any(map(len, own)) else None)):
            continue
        readings = _readings(values, match["kind"] or "", electrodes, own, columns.get("electrode_group"), bool(peak))
        areas = [{electrodes.places[row] if row >= 0 else "" for row in rows} for rows in zip(*readings, strict=True)]
        if n := sum(len(options) > 1 for options in areas):
            notes.append(
                f"The column {name!r} may hold the electrodes' ids or their row numbers, and for {n} units those lie "
                "in different areas. It is not used for them: give their areas with --units-file."
            )
        if areas:
            return [min(options) if len(options) == 1 else "" for options in areas]
        if peak and len(set(electrodes.places)) > 1:
            notes.append(f"The column {name!r} does not fit the table of electrodes, so no area is taken from it.")
    return [""] * len(own)


def _readings(
    values: np.ndarray, kind: str, electrodes: _Electrodes, own: list[np.ndarray], groups: Any, is_peak: bool
) -> list[np.ndarray]:
    """The electrodes' rows under each meaning of the column that the file allows, with -1 for a unit without one."""
    numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float) - (kind == "1")
    given = np.array([bool(as_text(value)) for value in values]) & ~(numbers < 0)
    whole = np.where(given & (numbers % 1 == 0) & (numbers < len(electrodes.places)), numbers, -1).astype(int)
    members = electrodes.columns.get("group_name")
    in_group = [np.empty(0, int)] * len(own)
    if members is not None and groups is not None:
        by_group = {name: np.flatnonzero(members == name) for name in set(groups)}
        in_group = [by_group[name] for name in groups]

    def fits(rows: np.ndarray) -> bool:
        allowed = (mine if len(mine) else group for mine, group in zip(own, in_group, strict=True))
        return all(
            row >= 0 and (not len(among) or row in among)
            for row, among, is_given in zip(rows, allowed, given, strict=True)
            if is_given
        )

    def within(choices: list[np.ndarray]) -> np.ndarray:
        return np.array([among[i] if 0 <= i < len(among) else -1 for among, i in zip(choices, whole, strict=True)])

    by_id, by_name = electrodes.rows_by("id", values), [electrodes.rows_by(column, values) for column in _NAMES]
    stated = {"id": [by_id], "ids": [by_id], "name": by_name, "label": by_name}
    stated |= dict.fromkeys(("index", "idx", "ind", "row", "1"), [whole])  # noqa: RUF024
    # A sorter counts channels within one probe, which shows when the other meanings point outside it.
    local = [[within(in_group)], [within(own)]] if is_peak else []
    for meanings in (stated.get(kind, []), [by_id, whole], by_name, *local):
        if given.any() and (found := [np.where(given, rows, -1) for rows in meanings if fits(rows)]):
            return found
    return []

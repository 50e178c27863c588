"""Which unit each row of a table is about."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

from ...core.errors import InputError
from ...core.selection import some
from ..reading import simplify
from .cells import Cell, Table, as_text, readings

# All in order of preference, and without underscores.
_GENERAL = ("unitid", "unit", "unitids", "id")
_SORTERS = ("clusterid", "originalclusterid", "phyid", "phyclusterid", "ksid", "ksunitid", "kilosortid", "sorterid")
_LOOSE = ("neuronid", "neuron", "cellid", "cell", "cluster")
ID_COLUMNS = (*_GENERAL, _SORTERS[0], *_LOOSE, *_SORTERS[1:], "unitname", "siunitid", "siunitids")
# Columns of a recording that hold other names for its units. Converters number the rows, and keep the ids there.
_OTHER_IDS = re.compile(
    r"unitname|unitid|sourceunit|(?:original|source|sorter|phy|ks|kilosort|si)?(?:cluster|unit)ids?"
    r"|(?:original|sorter|phy|ks|kilosort)id"
)


def plain(name: object) -> str:
    return simplify(name).replace("_", "")


class IdLookup:
    """Finds a unit from its id as a spreadsheet may have respelt it: 007, 7.0, 1,007 or in another case."""

    def __init__(self, names: Iterable[Any], ids: pd.Index) -> None:
        texts = [as_text(name) for name in names]
        keys = [self._key(text) for text in texts]
        uses, totals = Counter(texts), Counter(keys)
        self._exact = {text: unit for text, unit in zip(texts, ids, strict=True) if text and uses[text] == 1}
        self._loose = {key: unit for key, unit in zip(keys, ids, strict=True) if key != "" and totals[key] == 1}
        self.repeated = {text for text, n in uses.items() if text and n > 1}

    def find(self, cell: Cell) -> Any:
        text = as_text(cell)
        return self._exact[text] if text in self._exact else self._loose.get(self._key(text))

    @staticmethod
    def _key(text: str) -> str | float:
        whole = {value for value in readings(text.lstrip("'")).values() if abs(value) < 2**53 and value % 1 == 0}
        # 9.5E+08 is what is left of an id after a spreadsheet has rounded it.
        return whole.pop() if len(whole) == 1 and "e" not in text.casefold() else text.casefold()


class Match(NamedTuple):
    key: int  # the table's column
    target: str | None  # the recording's column, or None for its ids
    units: list[Any]  # for each row, or None

    @property
    def size(self) -> int:
        return len(set(self.units) - {None})


def match_rows(table: Table, units: pd.DataFrame) -> Match:
    """Match on the recording's ids, or on the sorter's where the header or the values show that those are meant."""
    names = [plain(name) for name in table.header]
    keys = [names.index(name) for name in ID_COLUMNS if name in names]
    lookups: dict[str | None, IdLookup] = {None: IdLookup(units.index, units.index)}
    lookups |= {name: IdLookup(units[name], units.index) for name in units if _OTHER_IDS.fullmatch(plain(name))}
    options = {
        key: [
            Match(key, target, [lookup.find(cell) for cell in table.column(key)]) for target, lookup in lookups.items()
        ]
        for key in keys
    }
    # A column called id may only count the rows, beside one that holds the real ids.
    key = max(keys, key=lambda key: (max(match.size for match in options[key]), names[key] != "id"))
    by_id, *others = options[key]
    header, cells = table.header[key], {as_text(cell) for cell in table.column(key)}

    # Phy's own ids are the cluster ids, and SpikeInterface's are meant only when they are named.
    sorters = [m for m in others if not plain(m.target).startswith("si")] if names[key] not in _GENERAL else []
    meant = next(
        (m for m in others if plain(m.target).rstrip("s") == names[key].rstrip("s")), next(iter(sorters), None)
    )
    if meant is not None and (repeated := cells & lookups[meant.target].repeated):
        raise InputError(
            f"Several units of this recording have the {meant.target} {some(sorted(repeated), 3)}, so the rows of "
            f"{table.path} cannot be told apart. Give its own ids ({some(units.index, 3)}) in a column unit_id."
        )
    if meant is not None and meant.size:
        if by_id.size > meant.size and plain(meant.target) != names[key]:
            raise InputError(
                f"The column {header!r} of {table.path} fits both this recording's ids and its {meant.target}, which "
                f"differ. Call it unit_id or {meant.target}, to say which it holds."
            )
        best = meant
    else:
        best = max(options[key], key=lambda match: match.size)
    if best.target is not None and best.units != by_id.units and plain(best.target) != names[key]:
        table.notes.append(
            f"The {header} in {table.path} is matched to the units' {best.target}, and not to their ids."
        )
    if best.target is None:
        _check_not_row_numbers(table, best, units.index)
        if rival := next((m for m in others if m.size == best.size > 0 and m.units != best.units), None):
            table.notes.append(
                f"The {header} in {table.path} is matched to the units' ids, but fits their {rival.target} as well. "
                f"If it holds those, call it {rival.target}."
            )
    return best


def _check_not_row_numbers(table: Table, match: Match, ids: pd.Index) -> None:
    numbers = {readings(cell).get(".") for cell in table.column(match.key)}
    for first in (0, 1):
        if 0 < match.size < len(ids) and len(ids) > 2 and numbers == set(range(first, first + len(ids))):
            raise InputError(
                f"The column {table.header[match.key]!r} of {table.path} counts the units from {first}, but their ids "
                f"are {some(ids)}. Give those ids, or rows would go to the wrong units."
            )

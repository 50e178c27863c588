"""Each epoch's labels as columns of the recording's own Units table, where other programs look for them."""

from collections.abc import Iterable

import h5py
import numpy as np

from ..core.errors import InputError
from ..recordings.nwb.allen import is_allen
from ..recordings.nwb.hdf5 import HDF5Contents
from ..recordings.reading import as_text
from ..recordings.sorters.matching import UNCLUSTERED
from .dialect import Schema, conform
from .module import MODULE, MODULE_PATH, Contents
from .objects import column, create

_NOT_FITTED = -2
_FACT = "unit_columns "  # in the table of contents, before the prefix of an epoch that has them
NOT_FOR_ALLEN = (
    "This Allen file gets no unit columns, since allensdk cannot read a Units table with any but its own. For "
    "pynapple, use write_sorting_properties(read_results(path), data['units'])."
)
_CODES = f"{UNCLUSTERED} is none, and {_NOT_FITTED} a unit that was not fitted."
_ABOUT = {
    "population": f"Its population. {_CODES}",
    "assembly": f"Its assembly, a group that follows one trajectory. {_CODES}",
    "confidence": "How steadily the fit puts it in its group or alone, 0 to 1. NaN if it was not fitted.",
}


def has_columns(contents: Contents, prefix: str) -> bool:
    return _FACT + prefix in contents.facts


def enter_columns(contents: Contents, prefix: str) -> None:
    contents.facts[_FACT + prefix] = f"{MODULE}_{prefix}_"


def is_allens(table: h5py.Group) -> bool:
    """allensdk cannot read a Units table that has any column besides its own."""
    return is_allen(HDF5Contents(table.file), table)


def check_columns(table: h5py.Group, contents: Contents, prefix: str) -> None:
    """Refuse to replace a column that this package did not write there."""
    for name in () if has_columns(contents, prefix) else _names(prefix).values():
        if name in table:
            raise InputError(
                f"{table.name} has a column {name} of its own. Give the epoch another name, or leave out "
                "--unit-columns (unit_columns=True)."
            )


def linked_table(file: h5py.File, prefix: str) -> h5py.Group:
    """The Units table that a stored epoch refers to."""
    return file[file[f"{MODULE_PATH}/{prefix}__units/unit"].attrs["table"]]


def remove_columns(file: h5py.File, prefixes: Iterable[str]) -> None:
    for prefix in prefixes:
        table, names = linked_table(file, prefix), set(_names(prefix).values())
        _list_columns(table, [name for name in _listed(table) if name not in names])
        for name in names.intersection(table):
            del table[name]


def add_columns(file: h5py.File, prefixes: Iterable[str], schema: Schema) -> None:
    """From the epochs' stored tables, so that the two cannot disagree."""
    for prefix in prefixes:
        table, names = linked_table(file, prefix), _names(prefix)
        rows, ids = file[f"{MODULE_PATH}/{prefix}__units/unit"][:], table["id"]
        for kind, values in _labels(file[MODULE_PATH], prefix).items():
            if kind == "confidence":
                cells = np.full(ids.size, np.nan)
            else:  # nwbinspector asks for one byte where zeros and ones are all that it sees
                cells = np.full(ids.size, _NOT_FITTED, np.int8 if values.max() < 2**7 else np.int32)
            cells[rows] = values
            (node,) = column(names[kind], f"From {MODULE_PATH}/{prefix}__units. {_ABOUT[kind]}", cells)
            node.attrs["namespace"] = as_text(ids.attrs.get("namespace", "hdmf-common"))
            conform(node, schema)
            create(table, node, maxshape=(None,))  # so that units can still be added
            _list_columns(table, [*_listed(table), names[kind]])


def _names(prefix: str) -> dict[str, str]:
    return {kind: f"{MODULE}_{prefix}_{kind}" for kind in _ABOUT}


def _labels(module: h5py.Group, prefix: str) -> dict[str, np.ndarray]:
    units, settings = module[f"{prefix}__units"], module[f"{prefix}__settings"]
    is_fine = ("resolution", "fine") in zip(settings["key"].asstr()[:], settings["value"].asstr()[:], strict=True)
    labels = {"assembly" if is_fine else "population": np.where(units["clustered"][:], units["cluster"], UNCLUSTERED)}
    if not is_fine and "assembly" in units:
        labels["assembly"] = units["assembly"][:]
    return labels | {"confidence": units["confidence"][:]}


def _listed(table: h5py.Group) -> list[str]:
    return [as_text(name) for name in np.ravel(table.attrs.get("colnames", []))]


def _list_columns(table: h5py.Group, names: list[str]) -> None:
    """In the kind of text that the file has: NWB 2.0 allows only ASCII."""
    kind = h5py.check_string_dtype(table.attrs.get_id("colnames").dtype) if "colnames" in table.attrs else None
    texts = [name.encode() for name in names]
    length = max(map(len, texts), default=1) if kind and kind.length else None
    table.attrs["colnames"] = np.array(texts, h5py.string_dtype(kind.encoding if kind else "utf-8", length))

"""The results module of an NWB file, read with h5py: its table of contents and its records."""

import dataclasses
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from ..core.atomic import StrPath
from ..core.errors import InputError
from ..recordings.nwb.hdf5 import RESULTS_MODULE
from .record import Record, decode

FORMAT_VERSION = 1
MODULE_PATH = RESULTS_MODULE
MODULE = MODULE_PATH.rpartition("/")[2]
_EPOCH_KEY = "epoch "


@dataclass
class Contents:
    """What a results module holds."""

    prefixes: dict[str, str] = field(default_factory=dict)  # by epoch name, in order: how its objects' names begin
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def self_contained(self) -> bool:
        return self.facts.get("file") == "results only"

    def rows(self) -> dict[str, str]:
        epochs = {_EPOCH_KEY + prefix: name for name, prefix in self.prefixes.items()}
        return {"format_version": str(FORMAT_VERSION), **self.facts, **epochs}

    def add(self, names: Iterable[str]) -> None:
        """Enter epochs in the order given. Those that are replaced free their places for them."""
        names = list(names)
        for name in (name for name in names if name not in self.prefixes):
            # Epoch names are any text, but NWB names are not. "__" is kept to end a prefix.
            prefix = stem = "_".join(re.findall(r"[A-Za-z0-9]+", name))[:60].rstrip("_") or "epoch"
            number = 1
            while prefix in self.prefixes.values():
                number += 1
                prefix = f"{stem}_{number}"
            self.prefixes[name] = prefix
        queue = iter(names)
        order = [next(queue) if name in names else name for name in self.prefixes]
        self.prefixes = {name: self.prefixes[name] for name in order}


def has_module(file: h5py.File) -> bool:
    return "processing" in file and MODULE in file["processing"]


def read_contents(file: h5py.File, path: StrPath) -> Contents:
    """The table of contents, which is empty for a file with no results."""
    if not has_module(file):
        return Contents()
    if "contents" not in file[MODULE_PATH]:
        raise InputError(f"{path} has a processing module called {MODULE} that this package did not write.")
    with reporting_damage(path):
        table = file[MODULE_PATH]["contents"]
        rows = dict(zip(table["key"].asstr()[:], table["value"].asstr()[:], strict=True))
        version = int(rows.pop("format_version"))
    if version > FORMAT_VERSION:
        raise InputError(
            f"The results in {path} have format version {version}, and this nwb-mixdpfa knows versions up to "
            f"{FORMAT_VERSION}. Upgrade nwb-mixdpfa."
        )
    return Contents(
        {name: key.removeprefix(_EPOCH_KEY) for key, name in rows.items() if key.startswith(_EPOCH_KEY)},
        {key: value for key, value in rows.items() if not key.startswith(_EPOCH_KEY)},
    )


def read_record(module: h5py.Group, name: str) -> dict[str, Any]:
    """The values in one record table, by field."""
    table = module[name]
    fields = table["field"].asstr()[:]

    def ragged(column: str) -> list[np.ndarray]:
        if column not in table:
            return [np.empty(0)] * len(fields)
        return np.split(table[column][:], table[f"{column}_index"][:-1].astype(np.int64))

    records = map(Record, table["layout"].asstr()[:], ragged("floats"), ragged("integers"))
    return {key: decode(record, lambda path: module[path][:]) for key, record in zip(fields, records, strict=True)}


def read_fields(kind: Any, module: h5py.Group, table: str) -> Any:
    """A dataclass from its record. A later release may store further fields, which this one passes over."""
    values = read_record(module, table)
    return kind(**{field.name: values[field.name] for field in dataclasses.fields(kind) if field.name in values})


@contextmanager
def reporting_damage(path: StrPath) -> Iterator[None]:
    """Turn whatever a broken results module raises into a message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"The results in {path} are damaged or were edited ({error}). Use a backup, or cluster the recording again."
        ) from error

"""An epoch's stored answers. Each has a record of its own, so that adding one leaves the others where they lie."""

import re
from collections.abc import Collection, Container, Mapping
from typing import Any, NamedTuple

import h5py

from .module import read_record


class Stored(NamedTuple):
    name: str
    place: int  # among the epoch's answers
    key: str  # with which the names of its tables end
    answer: Any


class Shelf:
    """The answers of one epoch in a results module, which is None for an epoch that is being written anew."""

    def __init__(self, module: h5py.Group | None, prefix: str) -> None:
        self._own, self._readable = f"{prefix}__answer_", f"{prefix}__analyses"
        self._tables = [name for name in module or () if name.startswith((self._own, self._readable))]
        records = [
            Stored(key=name.removeprefix(self._own), **_fields(read_record(module, name)))
            for name in self._tables
            if name.startswith(self._own)
        ]
        self._stored = {record.name: record for record in sorted(records, key=lambda record: record.place)}
        self._is_joint = self._readable in self._tables  # earlier releases kept all in one record
        self.answers = {name: record.answer for name, record in self._stored.items()}
        if self._is_joint:
            self.answers |= read_record(module, self._readable)

    def change(self, new: Mapping[str, Any], dropped: Collection[str] = ()) -> tuple[list[str], list[Stored]]:
        """The tables to remove and the records to write, so that these answers are added and those are gone."""
        if not (new or dropped):
            return [], []
        if self._is_joint:
            new = {name: answer for name, answer in self.answers.items() if name not in dropped} | dict(new)
            return self._tables, _placed(new, {})
        keys = [record.key for name, record in self._stored.items() if name in new or name in dropped]
        doomed = {table for key in keys for table in (self._own + key, f"{self._readable}_{key}")}
        return [table for table in self._tables if table in doomed], _placed(new, self._stored)


def _fields(record: Mapping[str, Any]) -> dict[str, Any]:
    return {field: record[field] for field in ("name", "place", "answer")}


def _placed(answers: Mapping[str, Any], stored: Mapping[str, Stored]) -> list[Stored]:
    """An answer takes the place of the one that it replaces, or else the last."""
    records = dict(stored)
    for name, answer in answers.items():
        place = max((record.place for record in records.values()), default=-1) + 1
        key = free_name(name, {record.key for record in records.values()})
        records[name] = records.get(name, Stored(str(name), place, key, None))._replace(answer=answer)
    return [records[name] for name in answers]


def free_name(wanted: Any, taken: Container[str]) -> str:
    """A name that NWB allows. Those of answers and their columns can be any text."""
    name = "_".join(re.findall(r"[A-Za-z0-9]+", str(wanted)))[:60].rstrip("_") or "value"
    while name in taken or name.endswith("_index"):
        name += "_2"
    return name

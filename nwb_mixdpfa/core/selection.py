"""Choosing rows of a table by conditions such as ``snr > 3``. Conditions are parsed, never evaluated."""

import difflib
import operator
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .errors import InputError

Conditions = str | Iterable[str] | Mapping[str, Any]

_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TEST = r"(<=|>=|==|!=|<|>|=)\s*(.*?)\s*"
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Condition(NamedTuple):
    column: str
    test: str  # one of < <= > >= = !=, or "any" for no test
    values: tuple[Any, ...]

    def __str__(self) -> str:
        return f"{self.column} {self.test} {','.join(map(str, self.values))}"


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choices nearest to a misspelt word, or else lists some."""
    names = list(dict.fromkeys(map(str, choices)))
    folded = {name.casefold(): name for name in names}
    typed = str(word).casefold()
    if typed in folded:
        near = [typed]
    else:
        near = [name for name in folded if typed and name.startswith(typed)][:4]
        near = near or difflib.get_close_matches(typed, folded, n=2)
    if near:
        return f"Did you mean {' or '.join(repr(folded[name]) for name in near)}?"
    return f"Choose among: {some(names, 20)}." if names else "There are none."


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    names = list(map(str, items))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def parse_conditions(conditions: Conditions | None) -> list[Condition]:
    if conditions is None:
        return []
    if isinstance(conditions, Mapping):
        return [_from_pair(str(column), value) for column, value in conditions.items()]
    listed = list(conditions) if isinstance(conditions, Iterable) and not isinstance(conditions, str) else [conditions]
    parsed = []
    for text in listed:
        match = re.fullmatch(r"\s*([^<>=!]*[^<>=!\s])\s*" + _TEST, text) if isinstance(text, str) else None
        if not match:
            raise InputError(f"{text!r} is not a condition. Write one like 'snr > 3' or 'quality = good'.")
        parsed.append(_from_text(*match.groups()))
    return parsed


def _from_text(column: str, test: str, value: str) -> Condition:
    test = "=" if test == "==" else test
    if (test, value) == ("=", "any"):
        return Condition(column, "any", ())
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" and value[0] not in value[1:-1]:
        return Condition(column, test, (value[1:-1],))
    parts = [value] if test in _ORDER else value.split(",")
    return Condition(column, test, tuple(part.strip().strip("'\"") for part in parts))


def _from_pair(column: str, value: Any) -> Condition:
    if value is None:
        return Condition(column, "any", ())
    if isinstance(value, str):
        match = re.fullmatch(r"\s*" + _TEST, value)
        return _from_text(column, *match.groups()) if match else Condition(column, "=", (value,))
    return Condition(column, "=", tuple(value) if isinstance(value, Iterable) else (value,))


def select_rows(table: pd.DataFrame, conditions: list[Condition], what: str) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that meet every condition, and how many each removed in its turn. NaN fails every test of order."""
    keep = np.ones(len(table), bool)
    removed = {}
    for condition in conditions:
        if condition.column in table.columns:
            column = table[condition.column]
        elif condition.column in (table.index.name, "id"):
            column = table.index.to_series()
        else:
            raise InputError(f"{what} has no column {condition.column!r}. {suggest(condition.column, table.columns)}")
        if condition.test != "any":
            passes = _passes(column, condition)
            removed[str(condition)] = int((keep & ~passes).sum())
            keep &= passes
    return table[keep], removed


def check_spelling(table: pd.DataFrame, conditions: list[Condition], row: str) -> None:
    """Refuse to ask for a word that no row has, which would otherwise select less than was meant."""
    for column, test, values in conditions:
        if test == "=" and column in table.columns and not pd.api.types.is_numeric_dtype(table[column]):
            present = sorted(set(table[column].astype(str)))
            for value in map(str, values):
                if value not in present:
                    raise InputError(f"No {row} has {column} {value!r}. {suggest(value, present)}")


def _passes(column: pd.Series, condition: Condition) -> np.ndarray:
    name, test, values = condition
    if not pd.api.types.is_numeric_dtype(column):
        if test not in _ORDER:
            return column.astype(str).isin([str(value) for value in values]).to_numpy() == (test == "=")
        # Allen's stimulus tables keep some numbers as text.
        column = pd.to_numeric(column, errors="coerce")
        if column.isna().all():
            raise InputError(f"The column {name!r} holds text, so '{condition}' has no meaning. Use = or !=.")
    try:
        numbers = np.array([float(_TRUTH.get(str(value).casefold(), value)) for value in values])
    except (TypeError, ValueError):
        raise InputError(f"The column {name!r} holds numbers, so '{condition}' needs a number, such as 0.5.") from None
    data = column.to_numpy()
    if data.dtype == np.float32:  # so that a stored 0.1 equals a typed 0.1
        numbers = numbers.astype(np.float32)
    return _ORDER[test](data, numbers[0]) if test in _ORDER else np.isin(data, numbers) == (test == "=")

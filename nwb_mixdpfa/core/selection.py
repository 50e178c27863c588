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


class Labels(str):
    """Several labels in one cell. It reads as one text, and a condition matches that or any of its ``parts``."""

    parts: tuple[str, ...] = ()

    @classmethod
    def of(cls, parts: Iterable[str], separator: str = ", ") -> "Labels":
        parts = tuple(parts)
        joined = cls(separator.join(parts))
        joined.parts = parts
        return joined


class Condition(NamedTuple):
    column: str
    test: str  # one of < <= > >= = !=, or "any" for no test
    values: tuple[Any, ...]
    at_commas: bool = False  # the values are one text that was split, perhaps inside a value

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
    if test in _ORDER:
        return Condition(column, test, (value.strip("'\""),))
    parts = [part.strip() for part in re.findall(r"""(?:^|,)(\s*(?:'[^']*'|"[^"]*")\s*(?=,|$)|[^,]*)""", value)]
    return Condition(
        column, test, tuple(part.strip("'\"") for part in parts), not re.search("""(^|,)\\s*['"]""", value)
    )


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
            passes = _passes(column, _rejoined(column, condition))
            removed[str(condition)] = int((keep & ~passes).sum())
            keep &= passes
    return table[keep], removed


def check_spelling(table: pd.DataFrame, conditions: list[Condition], row: str) -> None:
    """Refuse to ask for a word that no row has, which would otherwise select less than was meant."""
    for condition in conditions:
        column, test = condition.column, condition.test
        if test in ("=", "!=") and column in table.columns and not pd.api.types.is_numeric_dtype(table[column]):
            present = _present(table[column])
            folded = {_folded(value) for value in present}
            for value in map(str, _rejoined(table[column], condition).values):
                # Leaving out a word that no row has is harmless, unless it is another spelling of one.
                if value not in present and (test == "=" or _folded(value) in folded):
                    raise InputError(f"No {row} has {column} {value!r}. {suggest(value, sorted(present))}")


def _spellings(cell: Any) -> set[str]:
    return {str(cell), *getattr(cell, "parts", ())}


def _present(column: pd.Series) -> set[str]:
    return set().union(*map(_spellings, column))


def _folded(text: str) -> str:
    return text.strip().casefold()


def _rejoined(column: pd.Series, condition: Condition) -> Condition:
    """The condition with the pieces put together again that are one value of the column, as "2,3-butanedione" is."""
    name, _, pieces, at_commas = condition
    if not at_commas or len(pieces) < 2:
        return condition
    if pd.api.types.is_numeric_dtype(column):
        if len(pieces) == 2 and re.fullmatch(r"-?\d+,\d+", ",".join(pieces)):
            whole = [float(".".join(pieces))] + ([float("".join(pieces))] if len(pieces[1]) == 3 else [])
            seen = [bool(np.isclose(column.astype(float), float(x), 1e-7, 0).any()) for x in (*pieces, *whole)]
            if any(seen[2:]) and not all(seen[:2]):
                raise InputError(f"In '{condition}', a comma separates values. Write {whole[seen[2:].index(True)]:g}.")
        return condition
    present = _present(column)
    plain = {value for cell in column for value in getattr(cell, "parts", None) or (str(cell),)}
    by_pieces: dict[tuple[str, ...], list[str]] = {}
    for value in sorted(plain):
        by_pieces.setdefault(tuple(_folded(piece) for piece in value.split(",")), []).append(value)
    values: list[str] = []
    start = 0
    while start < len(pieces):
        runs = (tuple(map(_folded, pieces[start:stop])) for stop in range(len(pieces), start + 1, -1))
        run = next((run for run in runs if run in by_pieces), ())
        if run and present.issuperset(pieces[start : start + len(run)]):
            raise InputError(
                f"In '{condition}', {by_pieces[run][0]!r} may be one value of {name!r} or several. Put each in quotes."
            )
        values += by_pieces[run] if run else [pieces[start]]
        start += len(run) or 1
    return condition._replace(values=tuple(values))


def _passes(column: pd.Series, condition: Condition) -> np.ndarray:
    name, test, values, _ = condition
    if not pd.api.types.is_numeric_dtype(column):
        if test not in _ORDER:
            wanted = set(map(str, values))
            return np.array([not wanted.isdisjoint(_spellings(cell)) for cell in column], bool) == (test == "=")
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

"""Columns of times in seconds, wherever the table says what their unit is."""

import re
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ..reading import simplify
from .cells import Cell, Table, is_missing, parse_numbers

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten", "minutos"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
# These need a rate that the table does not have.
_COUNTED = ("sample", "samples", "frame", "frames", "ticks", "bins")
# The seconds in each field of a time such as 05:30, by the header's name for the form.
_CLOCKS = {"mm_ss": (60, 1), "m_ss": (60, 1), "min_sec": (60, 1), "hh_mm": (3600, 60), "h_mm": (3600, 60)}
_CLOCKS |= dict.fromkeys(("hh_mm_ss", "h_mm_ss", "hms"), (0, 0))
HEADER_UNITS = "|".join((*SECONDS, *_COUNTED, *_CLOCKS))

_WORD = "|".join(sorted((*SECONDS, *_COUNTED), key=len, reverse=True))
_LONG_WORD = "|".join(word for word in SECONDS if len(word) > 3 and word != "second")
_STATEMENT = re.compile(
    rf"\b(?:times?|timestamps?|values?|units?|onsets?|start|stop|end)\b(?:\s+(?:are|is|given|all))*"
    rf"(?:\s*[:=(\[,;\t]+\s*(?:in )?|\s+in\s+|\s+)({_WORD})\b(?!\.?\s+(?:\d|of\b))|^[\W_]*(?:in )?({_WORD})[\W_]*$"
)
_MENTION = re.compile(rf"[(\[]({_WORD})[)\]]|\bin ({_WORD})\b|(?<![\d.])(?<![\d.][ -])\b({_LONG_WORD}|ms)\b")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_ADVICE = "Put the unit in the header, as in 'start (s)' or 'start (min)'."


class TimeColumn(NamedTuple):
    place: int
    role: str
    unit: str | None  # as its header gives it


def unit_word(cell: Cell) -> str | None:
    """The unit of time that a cell consists of."""
    word = simplify(cell).removeprefix("in_")
    return word if word in SECONDS or word in _COUNTED or word in _CLOCKS else None


def unit_columns(table: Table, taken: set[int]) -> list[int]:
    """The columns that say in which unit a row's times are."""
    found = []
    for index, name in enumerate(table.header):
        if index not in taken and (cells := [cell for cell in table.column(index) if not is_missing(cell)]):
            is_named = bool(re.fullmatch(r"(\w*(time|start|stop|end|duration)_?)?(units?|scale)", simplify(name)))
            words = [unit_word(cell) for cell in cells]
            # A column of "S" and "H" is more likely one of labels.
            if (all(words) and (is_named or not name or max(len(str(word)) for word in words) > 1)) or (
                is_named and any(isinstance(cell, str) and cell[:1].isalpha() for cell in cells)
            ):
                found.append(index)
    return found


def read_times(table: Table, columns: list[TimeColumn], units_at: list[int], remarks: list[str]) -> np.ndarray:
    """The columns in seconds. ``remarks`` are cells of free text, which may mention a unit."""
    cells: list[list[Cell]] = []
    units: list[list[str | None]] = []
    for column in columns:
        by_row = _row_units(table, column, units_at)
        pairs = [_split(table, row, column, by_row[row]) for row in range(len(table.rows))]
        cells.append([cell for cell, _ in pairs])
        units.append([unit for _, unit in pairs])
    values = np.array(parse_numbers(table, cells), float)
    for row, at in np.argwhere(~np.isfinite(values.T)):
        index = columns[at].place
        raise InputError(
            f"{table.place(row)}: {table.header[index]} is {table.rows[row][index]!r}, not a number. "
            "Give seconds on the recording's clock or hours:minutes:seconds, or remove the row."
        )
    unsaid = np.array([[unit is None for unit in column] for column in units]) & (values != 0)
    default = _stated_elsewhere(table, remarks) if unsaid.any() else None
    if default is None and unsaid.any() and any(SECONDS.get(u or "s") != 1 for column in units for u in column):
        row, at = np.argwhere(unsaid.T)[0]
        raise InputError(
            f"{table.place(row)} gives a unit for one time but not for {table.header[columns[at].place]!r}. Give both."
        )
    words = [["s" if unit == "clock" else unit or default or "s" for unit in column] for column in units]
    if counted := next((word for column in words for word in column if word not in SECONDS), None):
        raise InputError(f"The times in {table.path} are in {counted}. Divide them by their rate, to give seconds.")
    scale = np.array([[SECONDS[word] for word in column] for column in words])
    # Dividing by 1000 gives the number that was meant, where multiplying by 0.001 can miss it by a rounding.
    return values * np.maximum(scale, 1) / np.maximum(np.round(1 / scale), 1)


def _row_units(table: Table, column: TimeColumn, units_at: list[int]) -> list[str | None]:
    """For each row, the unit that the header or a column of units gives to one time."""
    own = [i for i in units_at if column.role in simplify(table.header[i]).replace("end", "stop")]
    shared = [i for i in units_at if not re.search("start|stop|end|duration", simplify(table.header[i]))]
    own = own or (shared if len(shared) == 1 else [i for i in shared if i == column.place + 1])
    if not own:
        if shared:
            raise InputError(f"{table.path} has several columns of units. {_ADVICE}")
        return [column.unit] * len(table.rows)
    cells = table.column(own[0])
    words = [unit_word(cell) for cell in cells]
    for row, (cell, word) in enumerate(zip(cells, words, strict=True)):
        if word is None and not (is_missing(cell) and len(set(words) - {None}) == 1):
            raise InputError(f"{table.place(row)}: {cell!r} is not a known unit of time. Write s, ms, min or h.")
        if word and column.unit and SECONDS.get(word, word) != SECONDS.get(column.unit, column.unit):
            raise InputError(f"{table.place(row)} gives the unit {cell!r}, and the header {column.unit!r}. Keep one.")
    return [word or next(filter(None, words)) for word in words]


def _split(table: Table, row: int, column: TimeColumn, unit: str | None) -> tuple[Cell, str | None]:
    """A cell as a number and its unit."""
    cell = table.rows[row][column.place]
    if not isinstance(cell, str):
        return ("" if unit in _CLOCKS and cell else cell), None if unit in _CLOCKS else unit
    if match := re.fullmatch(rf"(.*\d) ?({_WORD})\.?", cell.casefold()):
        return match[1], match[2]
    if not (clock := _CLOCK.fullmatch(cell)):
        return ("" if unit in _CLOCKS and cell != "0" else cell), None if unit in _CLOCKS else unit
    days, first, second, third, fraction = (float((part or "0").replace(",", ".")) for part in clock.groups())
    sizes = _CLOCKS.get(unit or "", (0, 0))
    if clock[4] and sizes != (60, 1):
        seconds = 86400 * days + 3600 * first + 60 * second + third + fraction
    elif not clock[4] and (sizes[0] or clock[5]):  # only seconds have a fraction
        seconds = first * (sizes[0] or 60) + (second + fraction) * (sizes[1] or 1)
    else:
        raise InputError(
            f"{table.place(row)}: {table.header[column.place]} is {cell!r}, not a number, and may be minutes and "
            "seconds or hours and minutes. Write all three, as in 00:05:30, and no other form in the header."
        )
    if row == 0 and column.role == "start" and seconds >= 3600:
        table.notes.append(f"{table.place(row)}: {cell} is read as time since the recording began, not as time of day.")
    return seconds, "clock"


def _stated_elsewhere(table: Table, remarks: list[str]) -> str | None:
    """The unit that a title or a comment states. One that is only hinted at is refused, and not guessed."""

    def found(pattern: re.Pattern[str], texts: list[str]) -> dict[str, str]:
        matches = ((match, text) for text in texts for match in pattern.finditer(text.casefold()))
        return {next(filter(None, match.groups())): text for match, text in matches}

    stated = found(_STATEMENT, table.around)
    if len({SECONDS.get(word, word) for word in stated}) == 1:
        word, text = stated.popitem()
        if SECONDS.get(word) != 1:
            table.notes.append(f"The times in {table.path} are read as {word}, since it says {text[:60]!r}.")
        return word
    hints = stated | found(_MENTION, table.around)
    hints |= {word: text for word, text in found(_STATEMENT, remarks).items() if len(word) > 1}
    for name in (table.path.stem, table.sheet):
        if (match := re.search(rf"(?:^|[^\W\d]_)({_WORD})$", simplify(name))) and len(match[1]) > 1:
            hints[match[1]] = name
    for word, text in hints.items():
        if SECONDS.get(word) != 1:
            raise InputError(f"The times in {table.path} may be in {word}, since it says {text[:60]!r}. {_ADVICE}")
    return None

"""Tables as people save them: CSV, TSV or Excel, in any common encoding, with any separator and decimal mark."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS, check_limit
from ...core.selection import some
from ..reading import simplify

Cell = str | float  # only a spreadsheet gives numbers, and then they need no parsing
Rows = Iterator[tuple[int, list[Cell]]]
HeaderTest = Callable[[list[str]], bool]

_ROWS_BEFORE_HEADER = 50
_ONE_COLUMN = 0.01  # its fit, below that of any reading that finds further columns
_SEPARATORS = "\t;,| "
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "<na>"}
_PLAIN_CHARACTERS = {ord("−"): "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # and full-width forms
_GROUPS = r"(?:[1-9]\d{{0,2}}(?:[{0} '’]\d{{3}})+|\d*)"
_NUMBER = {
    mark: re.compile(rf"[+-]?(?=\D?\d){_GROUPS.format(other)}(?:[{mark}]\d*)?(?:e[+-]?\d+)?|[+-]?inf", re.I | re.A)
    for mark, other in (".,", ",.")
}


class _Found(NamedTuple):
    rows: list[tuple[int, list[Cell]]]  # from the header on, each with its line
    above: list[str]
    separator: str = ""
    sheet: str = ""


class Table(NamedTuple):
    path: Path
    header: list[str]
    rows: list[list[Cell]]  # each as long as the header
    lines: list[int]  # where each row is in the file
    separator: str
    notes: list[str]
    around: list[str]  # the titles above the header, and comments
    sheet: str

    def place(self, row: int) -> str:
        return f"{self.path}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def column(self, index: int) -> list[Cell]:
        return [row[index] for row in self.rows]


def read_table(path: Path, is_header: HeaderTest, expected: str) -> Table:
    """The rows below the first one that ``is_header`` accepts. ``expected`` describes that header, for messages."""
    path = path.expanduser()
    try:
        check_limit(path.stat().st_size, MAX_TABLE_BYTES, f"bytes in {path}", "Give a smaller table.")
        with path.open("rb") as file:
            content = file.read(MAX_TABLE_BYTES)
    except OSError as error:
        raise InputError(f"The table {path} cannot be read: {error.strerror}. Check the path.") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is in Excel's old .xls format, or has a password. Save it as plain .xlsx or CSV.")
    notes: list[str] = []
    if content.startswith(b"PK\x03\x04"):
        found = _from_workbook(path, content, is_header)
    else:
        found = _from_text(path, _decode(path, content, notes), is_header)
    if not found:
        raise InputError(f"{path} has no row of column names that can be recognised. It needs {expected}.")

    (_, names), *body = found.rows
    header = [str(name) for name in names]
    table = Table(path, header, [], [], found.separator, notes, found.above, found.sheet)
    for line, cells in body:
        if cells == names:
            continue
        if str(cells[0]).startswith("#") and (len(cells) == 1 or not any(map(readings, cells))):
            table.around.append(" ".join(map(str, cells)))
            continue
        table.lines.append(line)
        table.rows.append(cells + [""] * (len(header) - len(cells)))
        if len(cells) > len(header):
            raise InputError(
                f"{table.place(-1)} has {len(cells)} values for {len(header)} column names. "
                "Name every column, and put quotes around values that hold the separator, such as a decimal comma."
            )
    return table


def _decode(path: Path, content: bytes, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content.count(0) > len(content) / 4:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        place = f"{path}, line {content.count(10, 0, error.start) + 1}"
        word = re.split(r"[\t;,|\r\n]", text[: error.start])[-1] + re.split(r"[\t;,|\r\n]", text[error.start :])[0]
        # Western text has few accents in a row and few symbols. Other code pages, read as Western, have many.
        if encoding != "utf-8-sig" or re.search(r"[^\0-\x7fÀ-ÿµ°±²\xa0–—‘’“”€]|[À-ÿ]{3}|[a-z][À-Þ–—‘“”€][a-z]", text):
            raise InputError(
                f"{place} is not UTF-8, and its encoding cannot be told ({word[:40]!r}?). Save the table as CSV UTF-8."
            ) from None
        notes.append(
            f"{place} is not UTF-8. As Windows-1252 it reads {word[:40]!r}; if that is wrong, save it as UTF-8."
        )
    return text.rstrip("\0\x1a")


def _tidy(cell: Any) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", re.sub("[\xa0\u2009\u202f]", " ", text)).strip()
    # Spreadsheets and scripts protect text with ="007" or quote it as 'CA1'.
    match = re.fullmatch(r"=\"(.*)\"|'([^']*)'|“(.*)”", text)
    return match[match.lastindex or 0] if match else text


def _filled(rows: Iterable[tuple[int, Iterable[Any]]]) -> Rows:
    for line, raw in rows:
        cells = [_tidy(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield line, cells


def _from_header(path: Path, rows: Rows, is_header: HeaderTest) -> _Found | None:
    above: list[str] = []
    for line, cells in islice(rows, _ROWS_BEFORE_HEADER):
        if is_header([str(cell) for cell in cells]):
            body = list(islice(rows, MAX_TABLE_ROWS + 1))
            check_limit(len(body), MAX_TABLE_ROWS, f"rows or more in {path}", "Give a smaller table.")
            return _Found([(line, cells), *body], above)
        above.append(" ".join(dict.fromkeys(str(cell) for cell in cells if cell != "")))
    return None


def _from_text(path: Path, text: str, is_header: HeaderTest) -> _Found | None:
    def split(separator: str) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if sum(cell.count("\n") for cell in cells if separator in cell) > 1 or (cells and cells[-1].endswith("\n")):
                raise csv.Error(f"a quote is not closed before line {reader.line_num}")
            yield reader.line_num, cells

    # A title such as "Unit labels, mouse 3" can pass for a header, so the reading whose rows fit it best wins.
    best: tuple[float, _Found | None] = (-1.0, None)
    failure = None
    for separator in _SEPARATORS:
        # A table of one column has no separator. Read as CSV, it also keeps the spaces in its cells.
        if (separator in text or separator == ",") and not (separator == " " and (best[0] > 0.5 or failure)):
            try:
                found = _from_header(path, _filled(split(separator)), is_header)
            except csv.Error as error:
                failure = error
                continue
            if found:
                (_, names), *body = found.rows
                fitting = sum(1 < len(cells) <= len(names) for _, cells in body) / max(len(body), 1)
                if len(names) == 1 and separator == "," and all(len(cells) == 1 for _, cells in body):
                    fitting = _ONE_COLUMN
                if fitting > best[0]:
                    best = fitting, found._replace(separator=separator)
    if failure and best[0] <= 0:
        raise InputError(f"{path} cannot be read as a table: {failure}. Correct it, or save it as CSV again.")
    return best[1]


def _from_workbook(path: Path, content: bytes, is_header: HeaderTest) -> _Found | None:
    import openpyxl

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_limit(size, MAX_TABLE_BYTES, f"bytes in {path} when unpacked", "Save the one sheet as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
            sheets = {}
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some writers state a wrong size
                rows = _filled(enumerate((map(_as_shown, row) for row in sheet.iter_rows()), 1))
                if sheet.sheet_state == "visible" and (found := _from_header(path, rows, is_header)):
                    sheets[sheet.title] = found._replace(sheet=sheet.title)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever the zip and XML readers raise
        raise InputError(f"{path} cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV.") from None
    if len(sheets) > 1:
        raise InputError(f"{path} has such a table on several sheets: {some(sheets)}. Save the one you mean by itself.")
    return next(iter(sheets.values()), None)


def _as_shown(cell: Any) -> Any:
    """A workbook's value, with what only its format says: a unit after a number, or the fields of a time."""
    value, form = cell.value, cell.number_format or ""
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        # Excel takes 5:30 for five and a half hours, whatever was meant.
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}" + (f":{seconds:09.6f}" if "s" in form.casefold() else "")
    if isinstance(value, int | float) and (unit := re.search(r'[0#](?:\\? )?" ?(ms|min\w*|h\w*|[uµμ]s)"', form)):
        return f"{value:.9f} {unit[1]}"
    return value


def as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    return "" if cell != cell else str(cell).removesuffix(".0")


def find_column(header: list[str], names: tuple[str, ...]) -> int | None:
    """The column with the first of these names, which are in lower case and without underscores."""
    plain = [simplify(name).replace("_", "") for name in header]
    return next((plain.index(name) for name in names if name in plain), None)


def case_clashes(labels: list[str], path: Path) -> list[str]:
    spellings: dict[str, set[str]] = {}
    for label in labels:
        spellings.setdefault(label.casefold(), set()).add(label)
    clashes = [" and ".join(map(repr, sorted(same))) for same in spellings.values() if len(same) > 1]
    return [f"With {path}, {some(clashes, 3)} differ only in case, and count as different."] if clashes else []


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def readings(cell: Cell) -> dict[str, float]:
    """The number in a cell for each decimal mark under which it is one."""
    if not isinstance(cell, str):
        return {".": cell, ",": cell}
    text = cell.translate(_PLAIN_CHARACTERS)
    return {
        mark: float(re.sub(f"[{other} '’]", "", text).replace(mark, "."))
        for mark, other in (".,", ",.")
        if _NUMBER[mark].fullmatch(text)
    }


def parse_numbers(table: Table, columns: list[list[Cell]]) -> list[list[float]]:
    """Columns as numbers, with NaN for other cells. One cell that is clear settles the decimal mark for all."""
    options = [[readings(cell) for cell in column] for column in columns]
    marks = {mark for column in options for cell in column if len(cell) == 1 for mark in cell}
    parsed: list[list[float]] = [[] for _ in columns]
    for cells, column, numbers in zip(columns, options, parsed, strict=True):
        for row, (cell, option) in enumerate(zip(cells, column, strict=True)):
            if len(set(option.values())) < 2:
                numbers.append(next(iter(option.values()), float("nan")))
            elif len(marks) == 1:
                numbers.append(option[min(marks)])
            elif not marks and "." in str(cell) and table.separator != ";":  # semicolons go with decimal commas
                numbers.append(option["."])
            else:
                low, high = sorted(option.values())
                raise InputError(
                    f"{table.place(row)}: {cell!r} could be {low:g} or {high:g}. "
                    "Leave out thousands separators, and write a fourth decimal if it is the smaller."
                )
    return parsed

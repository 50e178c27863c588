"""Tables that hold the rows of several recordings."""

import re
from pathlib import PurePath

from ...core.errors import InputError
from ...core.selection import some
from ...core.session import Session
from ..reading import simplify
from .cells import Table, as_text

_COLUMN = re.compile(
    r"(?:ecephys|nwb|data|source)?"
    r"(?:session|sess|ses|recording|rec|subject|subj|sub|participant|patient|animal|mouse|rat|monkey|bird|fish|culture"
    r"|plate|file|folder|path|dataset|experiment|exp|date|day|eid|pid|insertion|identifier|source)"
    r"(?:id|name|number|num|no|nr|path|date)?"
)


def recording_columns(table: Table) -> list[int]:
    """The columns that name a recording or its animal, and not the same one in every row."""
    named = [i for i, name in enumerate(table.header) if _COLUMN.fullmatch(simplify(name).replace("_", ""))]
    return [index for index in named if len(set(filled_down(table, index))) > 1]


def filled_down(table: Table, index: int) -> list[str]:
    """A column in which a blank repeats the cell above, as below a merged cell."""
    values = [as_text(cell) for cell in table.column(index)]
    for row in range(1, len(values)):
        values[row] = values[row] or values[row - 1]
    return values


def own_rows(table: Table, session: Session) -> Table:
    """The rows that name this recording, by its file or its identifier. All rows, if none does."""
    path = PurePath(session.source)
    stem = re.sub(r"(?i)(\.nwb)?(\.zarr)?$", "", path.name)
    parts = re.findall(r"(?:^|_)((?:sub|ses)-([^_]+))", stem)  # DANDI's and BIDS's names
    names = {path.name, stem, session.source, session.identifier or stem, *(name for pair in parts for name in pair)}
    names = {name.casefold() for name in names}
    for index in recording_columns(table):
        values = filled_down(table, index)
        if rows := [row for row, value in enumerate(values) if {value.casefold(), _last_part(value)} & names]:
            if len(rows) < len(values):
                table.notes.append(
                    f"Of {table.path}, only the {len(rows)} rows are used whose {table.header[index]} is "
                    f"{values[rows[0]]!r}."
                )
            table = table._replace(rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows])
    return table


def _last_part(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].casefold() if path.casefold().endswith(".nwb") else path.casefold()


def several_recordings(table: Table, index: int) -> InputError:
    name, values = table.header[index], dict.fromkeys(filled_down(table, index))
    return InputError(
        f"{table.path} holds the rows of several recordings: its column {name!r} has {some(values, 3)}. Keep the rows "
        "of this one, or write its file's name in that column. If they are all of one recording, rename the column."
    )

"""Tables as Markdown, and their places in the manual."""

import re
from collections.abc import Iterable, Sequence

import numpy as np


def number(value: float, form: str = ".2f") -> str:
    """Nothing for a figure that was not measured."""
    return "" if np.isnan(value) else format(value, form).replace("-", "−")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Short rows are filled with empty cells."""
    lines = ["| " + " | ".join(map(str, [*row, *[""] * (len(header) - len(row))])) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]).replace("  ", " ")


def marked(page: str) -> list[str]:
    """The names of the tables for which a page has a place."""
    return re.findall(r"^<!-- measured:([\w-]+) -->$", page, re.MULTILINE)


def put(page: str, name: str, text: str) -> str:
    """The page with this text between the markers of that name."""
    start, end = f"<!-- measured:{name} -->", "<!-- end -->"
    before, _, rest = page.partition(start)
    old, found, after = rest.partition(end)
    if not found or marked(old):
        raise ValueError(f"{start} must be followed by {end}.")
    return f"{before}{start}\n\n{text}\n\n{end}{after}"

"""Give each input of a batch an output file, the same on every run."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import h5py

from ..core.errors import InputError
from ..recordings.reading import public_name
from ..results.module import read_contents
from .manifest import Entry


class Item(NamedTuple):
    """One input and its output."""

    shown: str  # as typed, without a URL's password or query
    source: str  # as a worker in another folder can find it
    digest: str  # of the source; stored in the output, to tell whose it is
    output: Path
    labels: dict[str, str]
    loading: dict[str, Any]


def name_outputs(sources: Iterable[str | Entry], folder: Path) -> list[Item]:
    """Name outputs after their inputs, adding a digest where a name is shared or belongs to another file."""
    found: dict[str, tuple[str, str, str, Entry]] = {}
    for entry in (Entry(source, "", {}, {}) if isinstance(source, str) else source for source in sources):
        shown, source, stem = _parts(entry.source, entry.name)
        identity = os.path.realpath(source) if os.path.isabs(source) else source
        found.setdefault(hashlib.sha256(os.fsencode(identity)).hexdigest()[:16], (shown, source, stem, entry))
    uses = Counter(stem.casefold() for _, _, stem, _ in found.values())  # some file systems ignore case
    items = []
    for digest, (shown, source, stem, entry) in found.items():
        plain, marked = folder / f"{stem}.nwb", folder / f"{stem}_{digest[:8]}.nwb"
        free = uses[stem.casefold()] == 1 and not os.path.lexists(plain) and not marked.exists()
        ours = stored_facts(plain).get("batch_source") == digest
        items.append(Item(shown, source, digest, plain if free or ours else marked, entry.labels, entry.loading))
    return items


def stored_facts(path: Path) -> dict[str, str]:
    """The table of contents of an earlier output; empty if there is no such output."""
    try:
        with h5py.File(path) as file:
            return read_contents(file, path).facts
    except (OSError, InputError):
        return {}


def _parts(typed: str, chosen: str) -> tuple[str, str, str]:
    """A source as it is shown, as it is loaded, and the stem of its output."""
    if "://" in typed:
        shown = public_name(typed)
        steps = [unquote(step) for step in shown.split("/")]
        # A DANDI address ends in /assets/ID/download/.
        source, name = typed, next((step for step in reversed(steps) if step not in ("", "download")), "")
    elif (allen := re.fullmatch(r"(?:allen:)?([0-9]{6,})", typed)) and not os.path.exists(typed):
        shown, source, name = typed, f"allen:{allen[1]}", f"session_{allen[1]}"
    else:
        shown, source = typed, os.path.abspath(os.path.expanduser(typed))
        name = os.path.basename(source)
    stem = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", re.sub(r"(?i)\.nwb$", "", chosen or name)).lstrip(".")
    return shown, source, stem.encode(errors="replace")[:200].decode(errors="ignore") or "recording"

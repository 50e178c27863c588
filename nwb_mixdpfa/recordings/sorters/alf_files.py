"""The files of an ALF folder, each called object.attribute.npy, with their revisions and namespaces."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .arrays import read_array

# A namespace may come first, and extra parts such as a UUID last. A timescale is a part of the attribute.
NAME = re.compile(
    r"(?:_(?P<namespace>[a-zA-Z]+)_)?(?P<object>\w+)\.(?P<attribute>\w+)(?:\.[\w-]+)*\.(?P<type>npy|pqt|csv|tsv)"
)


def is_revision(folder: Path) -> bool:
    return bool(re.fullmatch("#.+#", folder.name))


def revisions_of(folder: Path) -> list[Path]:
    """The folder and its revisions, of which later ones take the place of earlier. A revision ends the list."""
    folder = folder.absolute()
    base = folder.parent if is_revision(folder) else folder
    later = sorted(p for p in base.iterdir() if p.is_dir() and is_revision(p))
    return [base, *(p for p in later if base == folder or p.name <= folder.name)]


def listing(places: list[Path], name: str) -> list[tuple[str, str, Path]]:
    """The namespace, the attribute and the path of each of an object's files, revision after revision."""
    matches = [(NAME.fullmatch(path.name), path) for place in places for path in sorted(place.glob(f"*{name}.*"))]
    return [(m["namespace"] or "", m["attribute"], path) for m, path in matches if m and m["object"] == name]


def files(places: list[Path], name: str, namespace: str = "", without: Collection[str] = ()) -> dict[str, Path]:
    """An object's files by attribute, each from its latest revision. Those in ``namespace`` come before others."""
    found = [entry for entry in listing(places, name) if entry[0] not in without]
    ranked = sorted(reversed(found), key=lambda entry: (entry[0] == namespace, places.index(entry[2].parent)))
    latest = {attribute: path for _, attribute, path in ranked}
    return {attribute: latest[attribute] for _, attribute, _ in found}


def contents(paths: dict[str, Path], notes: list[str]) -> Iterator[tuple[str, Any]]:
    """Each attribute as an array or a table, passing over those that cannot be read."""
    for attribute, path in paths.items():
        try:
            if path.suffix == ".npy":
                yield attribute, read_array(path)
            elif path.suffix == ".pqt":
                yield attribute, pd.read_parquet(path)
            else:
                yield attribute, pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")
        except ImportError:
            notes.append(f"Left out {path.name}. To read Parquet: pip install pyarrow")
        except (OSError, ValueError):
            notes.append(f"Left out {path.name}, which is damaged or pickled.")


def of_one_run(paths: dict[str, Path], fewest: int, notes: list[str]) -> dict[str, Any]:
    """The attributes that have one number of rows, as those of an object must, and at least ``fewest``.

    Where they differ, the folder mixes two runs. Exactly ``fewest`` rows are then believed, or else the majority.
    A table that names its clusters needs no row for each.
    """
    found = dict(contents(paths, notes))
    sizes = {
        name: len(values) if np.ndim(values) else 0
        for name, values in found.items()
        if not (isinstance(values, pd.DataFrame) and "cluster_id" in values)
    }
    votes = Counter(size for size in sizes.values() if size >= fewest).most_common()
    is_tie = len(votes) > 1 and votes[0][1] == votes[1][1]
    n_rows = fewest if fewest in sizes.values() or not votes or is_tie else votes[0][0]
    for name in [name for name, size in sizes.items() if size != n_rows]:
        others = f"{n_rows:,}" if n_rows in sizes.values() else "another number"
        reason = f"{fewest:,} are needed" if sizes[name] < fewest else f"the files beside it have {others}"
        notes.append(
            f"Left out {paths[name].name}: it has {sizes[name]:,} rows, and {reason}. It may be from another sorting, "
            "so download the folder again."
        )
        del found[name]
    return found

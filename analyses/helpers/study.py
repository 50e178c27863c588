"""A measurement, and how it is saved so that a study resumes."""

import ast
import hashlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from importlib import metadata
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
SAVED = ROOT / "results" / "runs"
Record = dict[str, Any]

# The parts of the package on which a measurement can depend, as patterns of paths.
COUNTS = ("recordings/simulation.py", "core/counts.py", "core/timeline.py")
_FITTING = (*COUNTS, "core/*.py", "fitting/**/*.py", "sampler/*.py")
PAPER = (*_FITTING, "sampler/paper/**/*.py")
FITS = (*_FITTING, "sampler/**/*.py")
QUESTIONS = (*FITS, "questions/**/*.py")
LOADING = ("core/*.py", "recordings/**/*.py")
_LIBRARIES = ("numba", "numpy", "rastermap", "scikit-learn", "scipy")


class Run:
    """``measure(data, **arguments)``, where ``data`` is the folder of recordings. It gives plain values by name."""

    def __init__(self, measure: Callable[..., Record], code: tuple[str, ...], /, **arguments: Any) -> None:
        self.measure, self.arguments = measure, arguments
        self.name = " ".join([measure.__name__, *(f"{key}={value}" for key, value in sorted(arguments.items()))])
        sources = digest(ROOT, Path(sys.modules[measure.__module__].__file__).resolve(), code)
        self.file = f"{measure.__name__}-{sources}/{_hash(self.name)}.json"

    def saved(self, folder: Path) -> Record | None:
        path = folder / self.file
        return json.loads(path.read_text("utf-8")) if path.exists() else None

    def make(self, data: Path | None, folder: Path) -> Record:
        """Measure and save. The record gains its ``cost`` in processor seconds."""
        start = _processor_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the recordings' known faults
            record = self.measure(data, **self.arguments)
        record |= {"run": self.name, "cost": _processor_time() - start}
        path = folder / self.file
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(record), "utf-8")
        partial.replace(path)
        print(f"{self.name}: {record['cost']:.1f} s", file=sys.stderr, flush=True)
        return record

    def result(self, data: Path | None, folder: Path) -> Record:
        return self.saved(folder) or self.make(data, folder)


@cache
def digest(root: Path, study: Path, code: tuple[str, ...]) -> str:
    """Of a study's module with all the studies' modules that it imports, those parts of the package, and libraries."""
    files = {path for pattern in code for path in (root / "nwb_mixdpfa").glob(pattern)}
    waiting = [study]
    while waiting:
        if (path := waiting.pop()) not in files:
            files.add(path)
            waiting += _imported(root, path)
    versions = [own.version for name in _LIBRARIES for own in metadata.distributions(name=name)]
    return _hash("\0".join([*versions, *(_without_prose(path) for path in sorted(files))]))


def _imported(root: Path, path: Path) -> list[Path]:
    """The files that a module imports by relative names. A folder stands for all its modules."""
    package, found = ".".join(path.relative_to(root).parent.parts), []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = root.joinpath(*resolve_name("." * node.level + (node.module or ""), package).split("."))
            for place in [home / alias.name for alias in node.names] if home.is_dir() else [home]:
                found += place.glob("*.py") if place.is_dir() else [place.with_suffix(".py")]
    return found


def _without_prose(path: Path) -> str:
    """A file's code. Comments, docstrings and layout change no result."""
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.dump(tree)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _processor_time() -> float:
    return time.process_time() + os.times().children_user + os.times().children_system

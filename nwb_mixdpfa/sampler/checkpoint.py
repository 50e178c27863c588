"""Chain states on disk: one .npz file per chain, replaced whole, with no pickles."""

import json
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.settings import completed

_IDENTITY = "identity"


class Checkpoint:
    """The saved chains of one fit.

    Args:
        folder: holds this fit's files and no other fit's.
        identity: everything that decides the result, as JSON values. Each file carries it.
    """

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder = folder
        self._identity = identity
        self._failed = False
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"Checkpoints cannot be written in {folder} ({error.strerror}). Choose another folder."
            ) from None
        for path in sorted(folder.glob("chain-*.npz")):
            self._read(path, whole=False)

    def load(self, index: int) -> dict[str, np.ndarray] | None:
        """What was last saved for a chain, or None if nothing usable was."""
        for leftover in self.folder.glob(f"chain-{index}.*.partial"):
            leftover.unlink(missing_ok=True)
        path = self._path(index)
        if not path.exists():
            return None
        arrays = self._read(path, whole=True)
        if arrays is None:
            warnings.warn(f"The checkpoint {path} is damaged, so that chain starts again.", stacklevel=2)
        return arrays

    def save(self, index: int, arrays: dict[str, np.ndarray]) -> None:
        """Replace a chain's file. A failure costs the checkpoint, not the fit."""
        partial = self.folder / f"chain-{index}.{os.urandom(6).hex()}.partial"
        contents: dict[str, Any] = {**arrays, _IDENTITY: np.array(json.dumps(self._identity))}
        if any(np.asarray(array).dtype.hasobject for array in contents.values()):
            raise TypeError("A chain's state must consist of numeric arrays, since NumPy would pickle anything else.")
        try:
            with partial.open("wb") as file:
                np.savez(file, **contents)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self._path(index))
        except OSError as error:
            if partial.exists():
                partial.unlink()
            if not self._failed:
                self._failed = True
                message = f"A checkpoint could not be written in {self.folder} ({error.strerror}). The fit goes on."
                warnings.warn(message, stacklevel=2)

    def _path(self, index: int) -> Path:
        return self.folder / f"chain-{index}.npz"

    def _read(self, path: Path, whole: bool) -> dict[str, np.ndarray] | None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                saved = dict(json.loads(str(archive[_IDENTITY])))
                saved |= completed(saved)
                arrays = {name: archive[name] for name in archive.files if whole}  # each is checked against its CRC
        except Exception:  # damage surfaces as any of a dozen errors from zipfile, NumPy and json
            return None
        for name, value in self._identity.items():
            if saved.get(name) != value:
                plain = name != "counts" and not any(isinstance(v, list | dict) for v in (value, saved.get(name)))
                difference = f"{name}={saved.get(name)!r}, not {value!r}" if plain else f"other {name}"
                difference = "another version of the search" if name == "search" else difference
                raise InputError(
                    f"The checkpoint in {self.folder} is from a run with {difference}. Repeat that run's data and "
                    "settings to resume it, or choose another checkpoint folder."
                )
        return arrays

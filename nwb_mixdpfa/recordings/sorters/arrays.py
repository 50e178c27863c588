"""What sorters' folders share: NumPy files, and one long list of spikes with a cluster for each."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_SPIKES_IN_MEMORY, check_limit


def read_array(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # refuses pickles, and allocates nothing
    except FileNotFoundError:
        raise InputError(f"There is no {path}. Copy the sorter's whole output folder.") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is damaged or is not an array of numbers ({error}). Copy it again.") from None
    check_limit(array.size, MAX_SPIKES_IN_MEMORY, f"values in {path}", "Sort or export a shorter part.")
    return np.asarray(array)


def read_vector(path: Path, whole: bool = True) -> np.ndarray:
    array = read_array(path)
    if array.dtype.kind not in "iuf" or not array.ndim or array.size not in (0, max(array.shape)):
        raise InputError(
            f"{path} is not a list of numbers: it is {array.dtype} of shape {array.shape}. Export it anew."
        )
    if whole and not is_whole(array):
        raise InputError(f"{path} must hold whole numbers, and does not. Export it anew.")
    return array.ravel()


def is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool((np.isfinite(array) & (array == array.round())).all())


class Clusters:
    """Sorts anything that has one value per spike by cluster, and keeps the spikes' order within each."""

    def __init__(self, folder: Path, labels: np.ndarray, n_times: int) -> None:
        if len(labels) != n_times:
            raise InputError(
                f"{folder} is damaged: it has {n_times:,} spike times and {len(labels):,} cluster labels. "
                "Copy both files again from the same run of the sorter."
            )
        self._order = np.argsort(labels, kind="stable")
        ordered = labels[self._order]
        firsts = np.flatnonzero(np.r_[len(labels) > 0, ordered[1:] != ordered[:-1]])
        self.ids, self._bounds = ordered[firsts].astype(np.int64), np.r_[firsts, len(labels)]
        self.sizes, self.n_spikes = np.diff(self._bounds), n_times

    def split(self, values: np.ndarray) -> dict[int, np.ndarray]:
        return dict(zip(self.ids.tolist(), np.split(values[self._order], self._bounds[1:-1]), strict=False))

    def each(self, values: np.ndarray, summary: Callable[[np.ndarray], float]) -> np.ndarray:
        return np.array([summary(part) for part in self.split(values).values()])

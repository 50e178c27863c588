"""One array of a Zarr store."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_SERIES_VALUES, check_limit
from .zarr_layout import Layout


class ZarrArray:
    """Gives rows by an index or a slice, as an HDF5 dataset does.

    A chunk that is not stored stands for the fill value, or has been lost. ``is_lost`` is asked with the number of
    values in it, and ``doubt`` is told when chunks were filled in, and whether others were read with them.
    """

    def __init__(
        self,
        name: str,
        layout: Layout,
        read: Callable[[str], bytes | None],
        is_lost: Callable[[int], bool],
        doubt: Callable[[bool], None],
        holds_references: bool,
    ) -> None:
        self._holds_references = holds_references
        self._name, self._layout, self._is_lost, self._doubt = name, layout, is_lost, doubt
        self.shape, self._chunks = layout.shape or (1,), layout.chunks or (1,)
        self.dtype = np.dtype(layout.dtype).newbyteorder("=")
        self.size = math.prod(self.shape)
        self._read = lru_cache(1)(read) if layout.shard_index else read
        self._chunk = lru_cache(2)(self._decode)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, int):
            return self[rows : rows + 1][0]
        start, stop, _ = (rows if isinstance(rows, slice) else slice(None)).indices(len(self))
        shape = (max(stop - start, 0), *self.shape[1:])
        for size in (math.prod(shape), math.prod(self._chunks)):
            check_limit(size, MAX_SERIES_VALUES, f"values to read at once from {self._name}", "Export a part.")
        values = np.empty(shape, self.dtype)
        if not values.size:
            return values
        lows, highs = (start, *(0 for _ in shape[1:])), (stop, *shape[1:])
        grid = [range(low // n, (high - 1) // n + 1) for low, high, n in zip(lows, highs, self._chunks, strict=True)]
        absent = []
        for place in itertools.product(*grid):
            source, target = [], []
            for index, n, low, high in zip(place, self._chunks, lows, highs, strict=True):
                first, last = max(index * n, low), min(index * n + n, high)
                source.append(slice(first - index * n, last - index * n))
                target.append(slice(first - low, last - low))
            chunk = self._chunk(place)
            values[tuple(target)] = self._layout.fill if chunk is None else chunk[tuple(source)]
            absent.append(chunk is None)
        if any(absent):
            self._doubt(not all(absent))
        if self._holds_references:  # Zarr 3 stores them as paths, which must not pass for a column of text
            return np.frompyfunc(lambda path: {"path": path} if path else None, 1, 1)(values)
        return values

    def _decode(self, place: tuple[int, ...]) -> np.ndarray | None:
        layout, key = self._layout, self._layout.key(place)
        if layout.foreign:
            raise InputError(f"{self._name} is stored with the codec {layout.foreign[0]!r}, which is never run.")
        if (data := self._read(key)) is None:
            sides = [min(n, size - at * n) for at, n, size in zip(place, self._chunks, self.shape, strict=True)]
            if self._is_lost(math.prod(sides)):
                raise InputError(f"{self._name} is damaged: its chunk {key} is missing. Download or copy it again.")
            return None
        try:
            data = layout.in_shard(data, place) if layout.shard_index else data
            return np.full(self._chunks, layout.fill, self.dtype) if data is None else layout.decode(data)
        except Exception as error:  # each codec has errors of its own
            raise InputError(
                f"{self._name} is damaged: chunk {key} cannot be decoded ({error}). Copy it again."
            ) from None

"""One array of a Zarr 2 store.

The zarr package cannot be used: hdmf-zarr needs its version 2 and SpikeInterface its version 3, and both decode
whatever a store names, pickles included. Here numcodecs decodes the chunks, with none but the codecs listed.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_SERIES_VALUES, check_limit

_PLAIN_CODECS = {
    *("blosc", "zlib", "gzip", "bz2", "lzma", "zstd", "lz4", "delta", "shuffle", "fixedscaleoffset", "quantize"),
    *("astype", "bitround", "packbits", "fletcher32", "crc32", "adler32", "vlen-utf8", "vlen-bytes", "json2"),
}


def foreign_codecs(description: dict[str, Any]) -> list[str]:
    """The codecs of an array that will not be run, such as "pickle"."""
    return [str(codec.get("id")) for codec in _codecs(description) if codec.get("id") not in _PLAIN_CODECS]


def _codecs(description: dict[str, Any]) -> list[dict[str, Any]]:
    """In the order of decoding."""
    return [codec for codec in (description.get("compressor"), *reversed(description.get("filters") or ())) if codec]


class ZarrArray:
    """Gives rows by an index or a slice, as an HDF5 dataset does."""

    def __init__(self, name: str, description: dict[str, Any], read: Callable[[str], bytes | None]) -> None:
        self._name, self._description, self._read = name, description, read
        self.shape = tuple(map(int, description["shape"])) or (1,)
        self._chunks = tuple(map(int, description["chunks"])) or (1,)
        self.dtype = np.dtype(description["dtype"])
        self.size = math.prod(self.shape)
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
        for place in itertools.product(*grid):
            source, target = [], []
            for index, n, low, high in zip(place, self._chunks, lows, highs, strict=True):
                first, last = max(index * n, low), min(index * n + n, high)
                source.append(slice(first - index * n, last - index * n))
                target.append(slice(first - low, last - low))
            values[tuple(target)] = self._chunk(place)[tuple(source)]
        return values

    def _decode(self, place: tuple[int, ...]) -> np.ndarray:
        key = (self._description.get("dimension_separator") or ".").join(map(str, place))
        data: Any = self._read(key)
        if data is None:
            # Writers may leave out a chunk that holds only the fill value. Spike times never do.
            if self._name.endswith("/spike_times") or (self._name.endswith("/spike_times_index") and len(self) > 1):
                raise InputError(f"{self._name} is damaged: its chunk {key} is missing. Download or copy it again.")
            fill = "" if self.dtype == object else self._description.get("fill_value") or 0
            return np.full(self._chunks, fill, self.dtype)
        if foreign := foreign_codecs(self._description):
            raise InputError(f"{self._name} is stored with the codec {foreign[0]!r}, which is never run.")
        import numcodecs  # only for Zarr, since it takes a while

        try:
            for codec in _codecs(self._description):
                data = numcodecs.get_codec(dict(codec)).decode(data)
            flat = np.asarray(data, object) if self.dtype == object else np.frombuffer(data, self.dtype)
            return flat.reshape(-1, order="A").reshape(self._chunks, order=self._description.get("order", "C"))
        except Exception as error:  # each codec has errors of its own
            raise InputError(
                f"{self._name} is damaged: chunk {key} cannot be decoded ({error}). Copy it again."
            ) from None

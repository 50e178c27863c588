"""How an array of Zarr 2 or Zarr 3 is cut into chunks and coded, and the decoding of one chunk.

The zarr package cannot be used: its two versions exclude each other, and both decode whatever a store names, pickles
included. Here numcodecs decodes the chunks, with none but the codecs listed.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_PLAIN_CODECS = {
    *("blosc", "zlib", "gzip", "bz2", "lzma", "zstd", "lz4", "delta", "shuffle", "fixedscaleoffset", "quantize"),
    *("astype", "bitround", "packbits", "fletcher32", "crc32", "crc32c", "adler32", "vlen-utf8", "vlen-bytes", "json2"),
}
_TEXT_TYPES = ("string", "bytes", "variable_length_bytes")
_PADDED_TYPES = {"fixed_length_utf32": ("U", 4), "null_terminated_bytes": ("S", 1)}
_LARGEST_SUMMED = 2**20  # bytes; the sum is slow, and only a shard's index needs it to show a cut
_NOT_STORED = 2**64 - 1


class Layout(NamedTuple):
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype | None  # None for a compound or unknown type
    fill: Any
    codecs: list[dict[str, Any]]  # as numcodecs takes them, in the order of decoding
    axes: tuple[int, ...]  # in the order in which a chunk stores them
    separator: str
    prefix: tuple[str, ...] = ()
    shard_index: "Layout | None" = None  # of the chunks in each shard, where one file holds several
    index_first: bool = False

    @property
    def foreign(self) -> list[str]:
        """The codecs that will not be run, such as "pickle"."""
        codecs = self.codecs + (self.shard_index.codecs if self.shard_index else [])
        return [str(codec.get("id")) for codec in codecs if codec.get("id") not in _PLAIN_CODECS]

    def key(self, place: tuple[int, ...]) -> str:
        """The name of the file that holds a chunk."""
        if self.shard_index:
            place = tuple(at // n for at, n in zip(place, self.shard_index.chunks, strict=False))
        return self.separator.join([*self.prefix, *map(str, place[: len(self.shape)])]) or "0"

    def decode(self, data: Any) -> np.ndarray:
        """A chunk's values. Raises whatever its codecs raise."""
        import numcodecs  # only for Zarr, since it takes a while

        for codec in self.codecs:
            # Blosc trusts its header, and would read on past the end of a chunk that was cut short.
            if codec["id"] == "blosc" and (len(data) < 16 or int.from_bytes(data[12:16], "little") > len(data)):
                raise ValueError("it is cut short")
            data = _checked(data) if codec["id"] == "crc32c" else numcodecs.get_codec(dict(codec)).decode(data)
        flat = np.asarray(data, object) if self.dtype == object else np.frombuffer(data, self.dtype)
        stored = flat.reshape(-1, order="A").reshape([self.chunks[axis] for axis in self.axes])
        return stored.transpose(np.argsort(self.axes)).reshape(self.chunks or (1,))

    def in_shard(self, shard: bytes, place: tuple[int, ...]) -> bytes | None:
        """A chunk's part of its shard, or None if the shard's index says that it holds only the fill value."""
        assert self.shard_index is not None
        size = 8 * math.prod(self.shard_index.chunks) + 4 * len(self.shard_index.codecs)
        table = self.shard_index.decode(shard[:size] if self.index_first else shard[-size:])
        stored = table[(table != _NOT_STORED).any(axis=-1)].astype(float)
        if (stored.sum(axis=1) > len(shard) - (0 if self.index_first else size)).any():
            raise ValueError("it is cut short")
        start, length = map(int, table[tuple(at % n for at, n in zip(place, self.shard_index.chunks, strict=False))])
        return None if start == _NOT_STORED else shard[start : start + length]


def read_layout(document: dict[str, Any]) -> Layout:
    """From a ``.zarray`` or a ``zarr.json``."""
    shape = tuple(map(int, document["shape"]))
    return _zarr_3(document, shape) if "data_type" in document else _zarr_2(document, shape)


def _zarr_2(document: dict[str, Any], shape: tuple[int, ...]) -> Layout:
    dtype = None if isinstance(document["dtype"], list) else np.dtype(document["dtype"])
    codecs = [codec for codec in (document.get("compressor"), *reversed(document.get("filters") or ())) if codec]
    axes = tuple(range(len(shape)))[:: -1 if document.get("order") == "F" else 1]
    chunks, fill = tuple(map(int, document["chunks"])), _fill(document.get("fill_value"), dtype)
    return Layout(shape, chunks, dtype, fill, codecs, axes, document.get("dimension_separator") or ".")


def _zarr_3(document: dict[str, Any], shape: tuple[int, ...]) -> Layout:
    chunks = tuple(map(int, _named(document["chunk_grid"])[1]["chunk_shape"]))
    steps = document["codecs"]
    sharding: dict[str, Any] = {}
    if len(steps) == 1 and (step := _named(steps[0]))[0] == "sharding_indexed":
        shard, steps = chunks, step[1]["codecs"]
        chunks = tuple(map(int, step[1]["chunk_shape"]))
        grid = (*(whole // part for whole, part in zip(shard, chunks, strict=True)), 2)
        index = _coded(grid, grid, np.dtype("u8"), step[1]["index_codecs"])
        sharding = {"shard_index": index, "index_first": step[1].get("index_location") == "start"}
    layout = _coded(shape, chunks, _data_type(document["data_type"]), steps)
    naming, options = _named(document.get("chunk_key_encoding", "default"))
    return layout._replace(
        fill=_fill(document.get("fill_value"), layout.dtype),
        codecs=layout.codecs + [{"id": _named(step)[0]} for step in document.get("storage_transformers") or ()],
        separator=options.get("separator", "/" if naming == "default" else "."),
        prefix=("c",) if naming == "default" else (),
        **sharding,
    )


def _coded(shape: tuple[int, ...], chunks: tuple[int, ...], dtype: np.dtype | None, steps: list[Any]) -> Layout:
    axes, codecs = tuple(range(len(shape))), []
    for name, options in map(_named, steps):
        if name == "transpose":
            axes = tuple(axes[axis] for axis in options["order"])
        elif name == "bytes":
            dtype = None if dtype is None else dtype.newbyteorder(">" if options.get("endian") == "big" else "<")
        elif name.startswith("numcodecs."):
            codecs.append({**options, "id": name.removeprefix("numcodecs.")})
        else:  # Zarr's own codecs need no settings to decode
            codecs.append({"id": name})
    return Layout(shape, chunks, dtype, 0, codecs[::-1], axes, "/")


def _named(entry: Any) -> tuple[str, dict[str, Any]]:
    return (entry, {}) if isinstance(entry, str) else (str(entry["name"]), entry.get("configuration") or {})


def _data_type(entry: Any) -> np.dtype | None:
    name, options = _named(entry)
    if name in _PADDED_TYPES:
        kind, width = _PADDED_TYPES[name]
        return np.dtype(f"{kind}{int(options['length_bytes']) // width}")
    if name in _TEXT_TYPES:
        return np.dtype(object)
    return np.dtype(name) if name.startswith(("bool", "int", "uint", "float")) else None


def _fill(value: Any, dtype: np.dtype | None) -> Any:
    if dtype is None or dtype.kind not in "biuf":
        return value if isinstance(value, str) else ""
    if isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0]
    return float(value) if isinstance(value, str) else value or 0


def _checked(data: Any) -> bytes:
    """The bytes before a CRC-32C. numcodecs has that sum only where a further package is installed."""
    body, stated = bytes(data[:-4]), int.from_bytes(data[-4:], "little")
    if len(body) <= _LARGEST_SUMMED:
        total, table = 0xFFFFFFFF, _crc_table()
        for byte in body:
            total = table[(total ^ byte) & 0xFF] ^ (total >> 8)
        if total ^ 0xFFFFFFFF != stated:
            raise ValueError("its checksum is wrong")
    return body


@cache
def _crc_table() -> list[int]:
    table = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        table = np.where(table & 1, (table >> 1) ^ np.uint32(0x82F63B78), table >> 1)
    return table.tolist()

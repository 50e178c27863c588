"""An NWB file on a web server, read through range requests.

Requests are made in the thread that reads, with requests and fsspec's block cache. fsspec's own HTTP files work in a
second thread, and hang for good if that thread collects an h5py object while the reader holds h5py's global lock.
"""

import io
import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import quote, urlsplit

import h5py
import requests
from fsspec.caching import BlockCache

from ...core.errors import InputError
from ..reading import Reading, public_name
from . import dandi
from .columns import Contents
from .hdf5 import HDF5Contents, explain_failure, is_hdf5_failure, register_filters
from .reader import read_nwb
from .web import NO_CONNECTION, Interrupted, Refused, check_status, persist
from .zarr_store import ROOTS, Read, open_zarr_url, read_zarr

TIMEOUT = 30.0
PAUSES = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0, 12.0)  # before each new try
_BLOCK = 2**16
_CACHED_BLOCKS = 1024
_KEPT_IN_MEMORY, _KEPT_ON_DISK = 2**26, 2**32
_LARGEST_ANSWER = 2**30


def read_url(url: str, units_table: str | None) -> Reading:
    try:
        name = public_name(url) if "://" in url else url
    except ValueError as error:
        raise InputError(f"The address is malformed ({error}). Copy it again.") from None
    server = requests.Session()
    if parts := dandi.parse(url):
        if "download" in parts:
            try:
                return _read_hdf5(_Stream(url, name), name, units_table)
            except Refused as error:
                if error.status != 400:  # which DANDI answers for a Zarr store
                    raise
        asset = dandi.resolve(parts, name, partial(_get, server, name))
        url, name, is_zarr = asset.url, asset.name or name, asset.is_zarr
    elif urlsplit(url).scheme not in ("http", "https"):
        form = (
            "dandi://dandi/000006/FOLDER/FILE.nwb" if url.startswith("dandi:") else "the file's http or https address"
        )
        raise InputError(f"{name} cannot be streamed. Give {form}, or a local path.")
    else:
        is_zarr = bool(re.search(r"(\.zarr|/zarr/[\da-f-]{36})/?$", urlsplit(url).path))
    read = _zarr_keys(server, url, name)
    if not is_zarr:
        try:
            stream = _Stream(url, name)
        except Refused:  # a store is a folder, whatever it is called, for which a server has no file to give
            if not any(_is_document(read, key) for key in (*ROOTS, ".zgroup")):
                raise
        else:
            return _read_hdf5(stream, name, units_table)
    return read_zarr(open_zarr_url(name, read), units_table)


def _is_document(read: Read, key: str) -> bool:
    try:
        return (read(key) or b"").lstrip().startswith(b"{")
    except InputError:
        return False


def _get(server: requests.Session, name: str, url: str, has_answered: bool = False) -> bytes:
    def attempt() -> bytes:
        with server.get(url, stream=True, timeout=TIMEOUT) as response:
            check_status(response, name)
            content = bytearray()
            for piece in response.iter_content(2**20):
                content += piece
                if len(content) > _LARGEST_ANSWER:
                    raise InputError(f"A part of {name} is too large to stream. Download it first.")
            return bytes(content)

    return persist(attempt, name, PAUSES, has_answered=has_answered)


def _zarr_keys(server: requests.Session, url: str, name: str) -> Read:
    address, kept = urlsplit(url), _Kept()

    def read(key: str) -> bytes | None:
        place = address._replace(path=f"{address.path.rstrip('/')}/{quote(key)}").geturl()
        try:
            return kept.get(key, partial(_get, server, name, place, key not in ROOTS))
        except Refused as error:
            # A bucket that may not be listed answers 403 for what it lacks, and every store lacks one of the roots.
            if error.status != 404 and (error.status, key) != (403, ROOTS[0]):
                raise
            return None

    return read


class _Kept:
    """What has been fetched, so that a second pass over the spikes is no second download."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115
        self._places: dict[Any, tuple[int, int]] = {}
        self._end, self._lock = 0, threading.Lock()

    def __del__(self) -> None:
        with suppress(OSError):
            self._file.close()

    def get(self, key: Any, fetch: Callable[[], bytes]) -> bytes:
        with self._lock:
            if key in self._places:
                with suppress(OSError):
                    start, size = self._places[key]
                    self._file.seek(start)
                    return self._file.read(size)
            data = fetch()
            if self._end + len(data) <= _KEPT_ON_DISK:
                try:
                    self._file.seek(self._end)
                    self._file.write(data)
                    self._file.flush()
                    self._places[key], self._end = (self._end, len(data)), self._end + len(data)
                except OSError:  # no room: go on without
                    self._places, self._end = {}, _KEPT_ON_DISK
            return data


def _read_hdf5(stream: "_Stream", name: str, units_table: str | None) -> Reading:
    register_filters()

    @contextmanager
    def opener() -> Iterator[Contents]:
        with stream.lock:
            try:
                with h5py.File(stream, "r") as file:
                    yield HDF5Contents(file)
            except (OSError, RuntimeError, KeyError) as error:
                if not is_hdf5_failure(error):
                    raise
                raise InputError(explain_failure(name, OSError(error))) from None
            finally:
                # A failed request reaches HDF5 as a bad read, and must not pass for a missing part of the file.
                failure, stream.failure = stream.failure, None
                if failure:
                    raise failure from None

    return read_nwb(opener, name, units_table)


class _Stream(io.RawIOBase):
    """HDF5's many small reads come from cached blocks. A large one, such as a unit's spikes, is one request."""

    def __init__(self, url: str, name: str) -> None:
        self.lock = threading.RLock()
        self.failure: InputError | None = None
        self._url, self._name, self._position = url, name, 0
        self._redirect: str | None = None  # where the address led last time, as DANDI's lead to its storage
        self._version: tuple[int, str | None] | None = None
        self._size = 0
        self._server = requests.Session()
        self._kept = _Kept()
        self._fetch(0, 1)
        self._blocks = BlockCache(_BLOCK, self._fetch, self._size, maxblocks=_CACHED_BLOCKS)

    def close(self) -> None:
        self._server.close()
        super().close()

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._size - self._position)
        if self.failure:
            raise self.failure
        if size <= 0:
            return 0
        span = self._position, self._position + size
        try:
            is_large = size >= _BLOCK
            buffer[:size] = (
                self._kept.get(span, partial(self._fetch, *span)) if is_large else self._blocks._fetch(*span)
            )
        except InputError as error:
            self.failure = error
            raise
        self._position += size
        return size

    def _fetch(self, start: int, stop: int) -> bytes:
        if self._version and start >= (stop := min(stop, self._size)):
            return b""

        def attempt() -> bytes:
            try:
                return self._request(start, stop)
            except (requests.RequestException, Interrupted):
                self._redirect = None
                raise

        return persist(attempt, self._name, PAUSES, has_answered=self._version is not None)

    def _request(self, start: int, stop: int) -> bytes:
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with self._server.get(self._redirect or self._url, headers=headers, stream=True, timeout=TIMEOUT) as response:
            if (status := response.status_code) >= 400 and self._redirect:  # a redirect's signature expires
                raise Interrupted(f"the server answered {status}", response)
            check_status(response, self._name)
            span = re.fullmatch(rf"bytes {start}-{stop - 1}/(\d+)", response.headers.get("Content-Range", ""))
            if status != 206 or not span:
                if re.search("html|json", response.headers.get("Content-Type", "")):
                    raise Refused(f"{self._name} is a web page. Give the address that downloads the NWB file.")
                raise InputError(
                    f"The server of {self._name} does not honour range requests, so the file cannot be streamed. "
                    "Download it first."
                )
            version = int(span[1]), response.headers.get("ETag")
            if self._version not in (None, version):
                raise InputError(f"{self._name} has changed on the server since it was loaded. Load it again.")
            if len(data := response.content) != stop - start:
                raise Interrupted(NO_CONNECTION)
            self._version, self._size = version, version[0]
            if response.history:
                self._redirect = response.url
            return data

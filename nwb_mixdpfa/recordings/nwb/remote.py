"""An NWB file on a web server, read through range requests.

Requests are made in the thread that reads, with requests and fsspec's block cache. fsspec's own HTTP files work in a
second thread, and hang for good if that thread collects an h5py object while the reader holds h5py's global lock.
"""

import io
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import h5py
import requests
from fsspec.caching import BlockCache

from ...core.errors import InputError
from ..reading import Reading, public_name
from .columns import Contents
from .hdf5 import HDF5Contents, explain_failure, is_hdf5_failure
from .reader import read_nwb

TIMEOUT = 30.0
PAUSES = (0.5, 2.0, 5.0)  # before each new try
_BLOCK = 2**16
_CACHED_BLOCKS = 1024
_NO_CONNECTION = "the connection failed or timed out"


def read_url(url: str, units_table: str | None) -> Reading:
    try:
        name = public_name(url)
    except ValueError as error:
        raise InputError(f"The address is malformed ({error}). Copy it again.") from None
    if urlsplit(url).scheme not in ("http", "https"):
        raise InputError(f"{name} cannot be streamed. Give the file's http or https address, or a local path.")
    stream = _Stream(url, name)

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


class _Interrupted(Exception):
    """A request failed in a way that another may not."""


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
        fetch = self._fetch if size >= _BLOCK else self._blocks._fetch
        try:
            buffer[:size] = fetch(self._position, self._position + size)
        except InputError as error:
            self.failure = error
            raise
        self._position += size
        return size

    def _fetch(self, start: int, stop: int) -> bytes:
        if self._version and start >= (stop := min(stop, self._size)):
            return b""
        pauses = iter(PAUSES)
        while True:
            try:
                return self._request(start, stop)
            except (requests.RequestException, _Interrupted) as error:
                self._redirect = None
                # The library's own text is not shown, because it holds the whole address.
                if isinstance(error, ValueError):
                    raise InputError(f"The address {self._name} is malformed. Copy it again.") from None
                if (pause := next(pauses, None)) is None:
                    raise self._unreadable(error if isinstance(error, _Interrupted) else _NO_CONNECTION) from None
                time.sleep(pause)

    def _request(self, start: int, stop: int) -> bytes:
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with self._server.get(self._redirect or self._url, headers=headers, stream=True, timeout=TIMEOUT) as response:
            if (status := response.status_code) >= 400:
                if self._redirect or status >= 500 or status in (408, 429):  # a redirect's signature expires
                    raise _Interrupted(f"the server answered {status}")
                raise self._unreadable(f"the server answered {status}")
            span = re.fullmatch(rf"bytes {start}-{stop - 1}/(\d+)", response.headers.get("Content-Range", ""))
            if status != 206 or not span:
                if "html" in response.headers.get("Content-Type", ""):
                    raise InputError(f"{self._name} is a web page. Give the address that downloads the NWB file.")
                raise InputError(
                    f"The server of {self._name} does not honour range requests, so the file cannot be streamed. "
                    "Download it first."
                )
            version = int(span[1]), response.headers.get("ETag")
            if self._version not in (None, version):
                raise InputError(f"{self._name} has changed on the server since it was loaded. Load it again.")
            if len(data := response.content) != stop - start:
                raise _Interrupted(_NO_CONNECTION)
            self._version, self._size = version, version[0]
            if response.history:
                self._redirect = response.url
            return data

    def _unreadable(self, reason: object) -> InputError:
        return InputError(f"{self._name} cannot be read: {reason}. Check the address and the network.")

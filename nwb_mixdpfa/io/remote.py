"""An NWB file on a web server, read through range requests."""

import asyncio
import io
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiohttp
import h5py
from fsspec.implementations.http import HTTPFileSystem

from ..errors import InputError
from .hdf5 import HDF5Contents, explain_failure
from .nwb import read_nwb
from .nwb_tables import Contents
from .reading import Reading, public_name

TIMEOUT = 30.0
PAUSES = (0.5, 2.0, 5.0)  # before each new try
_BLOCK = 2**16
_CACHED_BLOCKS = 1024

T = TypeVar("T")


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
            except (OSError, RuntimeError) as error:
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
        self._name, self._position = name, 0
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=TIMEOUT, sock_read=TIMEOUT)
        server = HTTPFileSystem(
            client_kwargs={"timeout": timeout, "trust_env": True},
            headers={"Accept-Encoding": "identity"},
            encoded="%" in url,  # a signature must reach the server exactly as it was given
            skip_instance_cache=True,
        )
        self._size = self._retry(lambda: server.info(url))["size"]
        if not self._size:
            raise InputError(
                f"The server does not give the size of {name}, so it cannot be streamed. Download it first."
            )
        self._direct = self._retry(lambda: server.open(url, size=self._size, cache_type="none"))
        self._cached = server.open(
            url,
            size=self._size,
            block_size=_BLOCK,
            cache_type="blockcache",
            cache_options={"maxblocks": _CACHED_BLOCKS},
        )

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

        def fetch() -> bytes:
            file = self._direct if size >= _BLOCK else self._cached
            file.seek(self._position)
            if len(data := file.read(size)) != size:
                raise ValueError("an answer of the wrong length")
            return data

        try:
            buffer[:size] = self._retry(fetch)
        except InputError as error:
            self.failure = error
            raise
        self._position += size
        return size

    def _retry(self, request: Callable[[], T]) -> T:
        pauses = iter(PAUSES)
        while True:
            try:
                return request()
            except (OSError, aiohttp.ClientError, asyncio.TimeoutError) as error:
                cause = error.__cause__ or error  # fsspec reports every failure to open as "file not found"
                status = getattr(cause, "status", None)
                # The library's own text is not shown, because it holds the whole address.
                reason = f"the server answered {status}" if status else "the connection failed or timed out"
                final = status is not None and status < 500 and status not in (408, 429)
                if final or (pause := next(pauses, None)) is None:
                    raise InputError(
                        f"{self._name} cannot be read: {reason}. Check the address and the network."
                    ) from None
                time.sleep(pause)
            except ValueError:
                raise InputError(
                    f"The server of {self._name} does not honour range requests, so the file cannot be streamed. "
                    "Download it first."
                ) from None

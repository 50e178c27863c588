"""A place for other libraries' caches where the user has none, as in a read-only container."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress


def ensure_cache_folder() -> None:
    """Name a temporary cache folder if the user's cannot be written. Without one, pynwb and Numba fail on import."""
    if sys.platform in ("win32", "darwin"):  # they do not look for it by this variable
        return
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        with suppress(OSError):
            os.environ["XDG_CACHE_HOME"] = spare = tempfile.mkdtemp(prefix="nwb-mixdpfa-")
            atexit.register(shutil.rmtree, spare, ignore_errors=True)

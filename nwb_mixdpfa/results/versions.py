"""On import, make ready for pynwb: refuse an hdmf that it fails beside, and see that it has a cache folder."""

from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

from ..core.caches import ensure_cache_folder
from ..core.errors import InputError


def check_pynwb() -> None:
    """pynwb 2 sets no upper bound on hdmf, and fails beside its version 5 and later."""
    with suppress(PackageNotFoundError):
        pynwb, hdmf = version("pynwb"), version("hdmf")
        if pynwb.startswith("2.") and int(hdmf.split(".")[0]) >= 5:
            raise InputError(
                f"pynwb {pynwb} does not work with hdmf {hdmf}, so no NWB file can be written. "
                'Run pip install --upgrade pynwb, or beside allensdk, pip install "hdmf<5".'
            )


check_pynwb()
ensure_cache_folder()

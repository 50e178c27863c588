"""Sizes past which input is refused before any memory is taken. All are far above real use."""

from .errors import InputError

MAX_UNITS = 100_000
MAX_SPIKES_PER_UNIT = 200_000_000
MAX_SPIKES_IN_MEMORY = 2_000_000_000
MAX_BINS = 10_000_000
MAX_COUNTS = 500_000_000
MAX_TABLE_ROWS = 5_000_000
MAX_TABLE_BYTES = 100_000_000
MAX_SERIES_VALUES = 200_000_000


def check_limit(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        raise InputError(f"There are {size:,.0f} {what}, and the limit is {limit:,}. {remedy}")

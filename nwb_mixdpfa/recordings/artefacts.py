"""Telling of bins in which most units fire at once, and making them missing."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ..core.artefacts import artefact_bins
from ..core.selection import some
from ..core.words import counted

_FEWEST_UNITS = 10  # with fewer, independent units often fire together by chance, so nothing is said unasked
_MOST = 0.1  # of the observed bins; more are a state of the network, such as its firing in trials


def screen_artefacts(counts: xr.DataArray, note: Callable[[str], None], *, mask: bool) -> xr.DataArray:
    """One epoch's counts, with such bins missing if ``mask``. Their number is then in ``attrs["masked_artefacts"]``."""
    if "masked_artefacts" in counts.attrs or not (mask or len(counts) >= _FEWEST_UNITS):
        return counts
    found = artefact_bins(counts.values, most=1.0)
    number, name = int(found.sum()), counts.attrs.get("epoch", "the counts")
    if number > _MOST * int(counts.notnull().any("unit").sum()):
        if mask:
            note(f"Most units fire at once in {number:,} bins of {name!r}, too many to be artefacts. None is masked.")
        return counts
    if number:
        times = some(f"{time:.10g} s" for time in np.round(counts["time"].values[found].astype(float), 6))
        outcome = (
            "Those bins are missing."
            if mask
            else "If they are artefacts, make them missing with mask_artefacts=True (--mask-artefacts)."
        )
        note(
            f"In {counted(number, 'bin')} of {name!r}, most units fire at once: at {times}. "
            f"A knock or a lick can do that, and a true burst of the network looks the same. {outcome}"
        )
    if not mask:
        return counts
    return counts.copy(data=np.where(found, np.nan, counts.values)).assign_attrs(masked_artefacts=number)

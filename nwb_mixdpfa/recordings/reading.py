"""What every reader hands to ``load``, and the tidying of unit tables that they share."""

import re
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from datetime import datetime
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.limits import MAX_UNITS, check_limit
from ..core.selection import Labels, some
from ..core.session import UNKNOWN_REGION, SeriesReader, Session, Train

NO_UNITS = "\0"  # in the place of a Units table's name, where only the series are wanted

# In order of preference, as ``simplify`` spells them.
REGION_COLUMNS = (
    *("region", "brain_region", "brain_area", "area", "location", "brain_location", "ecephys_structure_acronym"),
    *("structure_acronym", "acronym", "structure", "manual_structure_acronym", "allen_location", "allen_acronym"),
    *("ccf_acronym", "ccf_location", "atlas_acronym", "atlas_location", "brain_acronym", "brain_structure"),
    *("anatomical_location", "anatomical_region", "region_name", "area_name", "region_acronym", "area_acronym"),
    *("unit_location", "unit_region", "cell_area", "beryl_location", "beryl_acronym", "beryl", "cosmos_location"),
)
_NO_REGION = {"", "none", "nan", "null", "n/a", "na", "unknown", "unspecified", "see electrode locations"}
_REGION_FIELD = re.compile(
    r"""(?:^|[;,{])\s*['"]?(?:brain[_ ]?)?(?:region|area)['"]?\s*[:=]\s*['"]?([^;,'"}]*)""", re.I
)


class Reading(NamedTuple):
    """A source with all its units, before filters and changes of clock."""

    session: Session
    default_filters: tuple[str, ...] = ()
    # Spike times of the busiest unit, from a source whose unit of time rests on convention alone.
    sample: np.ndarray | None = None


def without_units(source: str, series: Mapping[str, SeriesReader], start_time: datetime | None = None) -> Session:
    """A source as far as its series go."""
    units = pd.DataFrame({"region": []})
    return Session(
        units, source, lambda: nullcontext(lambda _: Train(np.empty(0))), start_time=start_time, _series=series
    )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'This needs {module.split(".")[0]} ({error}). Install it with: pip install "nwb-mixdpfa[{extra}]"'
        ) from None


def public_name(url: str) -> str:
    """The address without the password or signature that it may carry, fit for messages and stored results."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rsplit('@', 1)[-1]}{parts.path}"


def simplify(name: object) -> str:
    """A column name without its case and punctuation: "Brain Region" and "brainRegion" become "brain_region"."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).casefold()).strip("_")


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    return "" if _is_missing(value) else str(value)


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float | np.floating) and value != value)


def _is_words(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(word, str | bytes) for word in value)


def scalar_column(values: Any) -> np.ndarray | None:
    """A column as booleans, numbers or text with one value a row, or None if it is anything else."""
    if isinstance(values, list | np.ndarray) and np.iterable(values) and len(values) and all(map(_is_words, values)):
        return np.array([Labels.of(map(as_text, words)) for words in values], object)
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    array = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if array.ndim != 1 or array.dtype.kind not in "biufOSUT":
        return None
    if array.dtype.kind in "biuf":
        return array.astype(array.dtype.newbyteorder("="))
    present = [value for value in array if not _is_missing(value)]
    if not all(isinstance(value, str | bytes | int | float | np.number | np.bool_) for value in present):
        return None
    if present and not any(isinstance(value, str | bytes) for value in present):
        return np.array([np.nan if _is_missing(value) else value for value in array])
    return np.array([value if isinstance(value, Labels) else as_text(value) for value in array], object)


def as_frame(columns: Mapping[str, np.ndarray], index: pd.Index) -> pd.DataFrame:
    """A table in which ``Labels`` stay what they are: pandas would store them as plain text."""
    kept = {name for name, values in columns.items() if len(values) and isinstance(values[0], Labels)}
    return pd.DataFrame({k: pd.Series(v, index, object) if k in kept else v for k, v in columns.items()}, index)


def clean_region(value: Any) -> str:
    """An area's name, also out of text like "brain_region: ALM; layer: 5"."""
    text = as_text(value).strip()
    if match := _REGION_FIELD.search(text):
        text = match[1].strip()
    return UNKNOWN_REGION if text.casefold() in _NO_REGION else text


def unit_table(ids: Iterable[Any], columns: Mapping[str, Any], *fallback_regions: Iterable[Any]) -> pd.DataFrame:
    """The units of a Session. A unit's region comes from the first column, then fallback, that names one."""
    ids = ids if isinstance(ids, np.ndarray) else np.array(list(ids), object)
    check_limit(len(ids), MAX_UNITS, "units", "Load a part of them.")
    if not len(ids):
        raise InputError("The source has no units. Give one that holds sorted spikes.")
    labels = scalar_column(ids)
    if labels is None or (labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == labels.round())).all()):
        raise InputError(f"Unit ids must be whole numbers or text, not {some(ids, 3)}. Rename the units.")
    index = pd.Index(labels if labels.dtype == object else labels.astype(np.int64), name="unit")
    if index.has_duplicates:
        raise InputError(
            f"Unit ids are repeated ({some(index[index.duplicated()].unique())}), so results could not be traced to "
            "their units. Give each unit its own id, or load the spike times as a mapping from new ids."
        )
    scalars = {str(name): scalar_column(values) for name, values in columns.items()}
    kept = {name: values for name, values in scalars.items() if values is not None and len(values) == len(index)}

    named = {simplify(name): values for name, values in kept.items()}
    # Numbers in a column called "location" or "area" are coordinates, not names.
    candidates = [named[c] for c in REGION_COLUMNS if c in named and (named[c].dtype == object or "region" in c)]
    regions = np.full(len(index), UNKNOWN_REGION, object)
    for candidate in (*candidates, *fallback_regions):
        regions = np.where(regions == UNKNOWN_REGION, np.array([clean_region(v) for v in candidate], object), regions)
    kept.pop("region", None)
    if "unit" in kept:
        kept["source_unit"] = kept.pop("unit")
    return as_frame({"region": regions, **kept}, index)

"""What would keep a converted file out of DANDI, by the rules that nwbinspector calls critical, and what to change."""

import re
from collections.abc import Iterator, Mapping
from datetime import datetime, timezone

import h5py
import numpy as np

from ..core.atomic import StrPath
from ..recordings.nwb.hdf5 import HDF5Contents

_NUMBER = r"(\d+(?:\.\d+)?)"
_DURATION = re.compile(
    "P(?=.)" + "".join(f"(?:{_NUMBER}{unit})?" for unit in "YMWD")
    + r"(?:T(?=\d)" + "".join(f"(?:{_NUMBER}{unit})?" for unit in "HMS") + ")?"
)  # fmt: skip
_DAYS = (365.25, 30.44, 7, 1, 1 / 24, 1 / 1440, 1 / 86400)
_SPECIES = r"[A-Z][a-z]* [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+"
_YEAR = 365.25 * 86400
_FIRST_SPIKES = 200  # which nwbinspector looks at


def upload_faults(path: StrPath) -> list[str]:
    """A sentence for each."""
    with h5py.File(path) as file:
        text = HDF5Contents(file).text
        subject = {name: text(f"general/subject/{name}") for name in ("subject_id", "species", "sex", "age")}
        return [*_of_subject(subject), *_of_times(file, datetime.fromisoformat(text("session_start_time")))]


def _of_subject(subject: Mapping[str, str]) -> Iterator[str]:
    is_worm = subject["species"] in ("Caenorhabditis elegans", "C. elegans")
    rules = {
        "subject_id": ("/" not in subject["subject_id"], "a name without a slash"),
        "species": (re.fullmatch(_SPECIES, subject["species"]), 'the Latin name, such as "Mus musculus"'),
        "sex": (
            subject["sex"] in (("XO", "XX") if is_worm else ("M", "F", "U", "O")),
            "XO or XX" if is_worm else "M, F, U for unknown or O for other",
        ),
        "age": (_is_age(subject["age"]), "an ISO duration such as P90D, or a rising range such as P8W/P12W"),
    }
    options = {name: "--" + name.replace("_", "-") for name in rules}
    if lacking := [options[name] for name in rules if not subject[name]]:
        yield f"Give {', '.join(lacking)}."
    for name, (is_right, wanted) in rules.items():
        if subject[name] and not is_right:
            yield f"{options[name]} is {subject[name]!r}. Give {wanted}."


def _is_age(text: str) -> bool:
    matches = [_DURATION.fullmatch(end) for end in text.split("/") if end]
    days = [np.dot([float(part or 0) for part in match.groups()], _DAYS) for match in matches if match]
    return text.count("/") < 2 and len(days) == len(matches) and bool((np.diff(days) > 0).all())


def _of_times(file: h5py.File, start: datetime) -> Iterator[str]:
    if start > datetime.now(timezone.utc):
        yield f"The recording starts in the future, on {start:%Y-%m-%d}. Correct --start-time."
    spikes, ends = file["units/spike_times"], np.unique(file["units/spike_times_index"][:]).astype(np.int64)
    extremes = [spikes[row] for row in (0, *ends[:-1], *(ends - 1)) if 0 <= row < len(spikes)]
    if extremes and (not (spikes[:_FIRST_SPIKES] % 1).any() or np.ptp(extremes) > _YEAR):
        yield "The spike times do not look like seconds. Give --time-unit."
    for name, table in file.get("intervals", {}).items():
        starts = table["start_time"][:]
        columns = [table[key][:] for key in table if key.endswith("_time") and table[key].dtype.kind in "iuf"]
        times = np.concatenate(columns)
        if len(starts) > 1 and (starts == starts[0]).all():
            yield f"Every row of {name!r} starts at {starts[0]:g} s. Give their times on the recording's clock."
        elif len(times := times[np.isfinite(times)]) and np.ptp(times) > _YEAR:
            yield f"The times in {name!r} span more than a year. Give them all in seconds, on the recording's clock."

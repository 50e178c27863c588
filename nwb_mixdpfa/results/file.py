"""Put results into a file.

pynwb never opens a recording: appending with it retypes the electrodes table, and allensdk then deletes the file as
a failed download. h5py builds the objects in a scratch file in memory, which tells how much room they need, and
copies them into a temporary copy.
"""

import io
import shutil
import uuid
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from pynwb import NWBHDF5IO, NWBFile
from pynwb.file import Subject

from ..recordings.nwb.hdf5 import HDF5Contents
from ..recordings.nwb.reader import UNKNOWN_START
from ..recordings.reading import as_text
from .dialect import Schema, conform
from .module import MODULE, MODULE_PATH, has_module
from .objects import Node, connect, create, typed
from .unit_columns import add_columns, remove_columns

_DESCRIPTION = "Functional populations of units, found by nwb-mixdpfa. The table 'contents' lists the epochs."
_SUBJECT = ("subject_id", "species", "sex", "age", "genotype", "strain", "weight", "description")
_GENERAL = ("session_id", "institution", "lab", "experiment_description")
_GENERAL_LISTS = ("experimenter", "keywords")


def results_module(objects: Sequence[Node]) -> Node:
    return typed("ProcessingModule", MODULE, None, objects, description=_DESCRIPTION)


def build_file(module: Node, metadata: Mapping[str, Any] | None) -> bytes:
    """An NWB file in memory that holds the results module. With no ``metadata``, a scratch file to copy it from."""
    with io.BytesIO(b"" if metadata is None else file_image(_empty_file(metadata))) as image:
        with h5py.File(image, "w" if metadata is None else "r+") as file:
            create(file.require_group("processing"), module)
            if metadata is not None:
                connect(file["processing"], module)
        return image.getvalue()


def _empty_file(metadata: Mapping[str, Any]) -> NWBFile:
    fields = {"session_description": "Results of nwb-mixdpfa.", **metadata}
    if "subject" in fields:
        fields["subject"] = Subject(**fields["subject"])
    if "session_start_time" not in fields:
        fields["session_start_time"] = datetime.now(timezone.utc)
        fields["notes"] = UNKNOWN_START
    return NWBFile(identifier=str(uuid.uuid4()), **fields)


def file_image(nwb: NWBFile) -> bytes:
    """The bytes of an NWB file, made without touching the disk."""
    name = f"{uuid.uuid4()}.nwb"
    with h5py.File(name, "w", driver="core", backing_store=False) as file, NWBHDF5IO(name, "w", file=file) as writer:
        writer.write(nwb)
        file.flush()
        return file.id.get_file_image()


def describe_recording(file: h5py.File) -> dict[str, Any]:
    """Who recorded what and when, as keywords of ``build_file``, so that a file of results alone keeps the credit."""
    read = HDF5Contents(file).text
    metadata: dict[str, Any] = {name: text for name in _GENERAL if (text := read(f"general/{name}"))}
    for name in _GENERAL_LISTS:
        dataset = file.get(f"general/{name}")
        if isinstance(dataset, h5py.Dataset) and dataset.size and h5py.check_string_dtype(dataset.dtype):
            metadata[name] = [text.decode(errors="replace") for text in np.ravel(dataset[()])]
    if subject := {name: text for name in _SUBJECT if (text := read(f"general/subject/{name}"))}:
        metadata["subject"] = subject
        if "age" in subject and as_text(file["general/subject/age"].attrs.get("reference")) == "gestational":
            metadata["subject"]["age__reference"] = "gestational"
    with suppress(ValueError):
        if (born := pd.Timestamp(read("general/subject/date_of_birth"))) is not pd.NaT:
            zone = timezone(born.utcoffset()) if born.tzinfo else timezone.utc
            metadata.setdefault("subject", {})["date_of_birth"] = born.to_pydatetime(warn=False).replace(tzinfo=zone)
    return metadata


def copy_with_results(
    recording: Path,
    copy: Path,
    module: Node,
    remove: Iterable[str],
    schema: Schema,
    *,
    is_new: bool,
    old_columns: Collection[str] = (),
    new_columns: Collection[str] = (),
) -> None:
    """Copy a recording with this ``schema``, take ``remove`` out of its results module, and add what is in ``module``.

    A copy that ``is_new`` will exist beside the recording, and not in its place. The epochs with the prefixes
    ``old_columns`` lose their columns in the Units table, and then those with ``new_columns`` get them.
    """
    conform(module, schema)
    image = build_file(module, None)
    shutil.copyfile(recording, copy)
    reserve(copy, len(image) * 9 // 8 + 2**20 * (1 + len(new_columns)))
    with h5py.File(io.BytesIO(image), "r") as scratch, h5py.File(copy, "r+") as file:
        source = scratch[MODULE_PATH]
        remove_columns(file, old_columns)
        if has_module(file):
            for name in remove:
                del file[MODULE_PATH][name]
            for name in source:
                file.copy(source[name], file[MODULE_PATH], name)
        else:
            file.copy(source, file.require_group("processing"), MODULE)
        connect(file["processing"], module)
        add_columns(file, new_columns, schema)
        if is_new:
            _mark_as_new(file)


def _mark_as_new(file: h5py.File) -> None:
    """DANDI refuses two files with one object_id. The identifier stays: allensdk parses it, and results match on it."""
    if "object_id" in file.attrs:
        file.attrs["object_id"] = str(uuid.uuid4())
    is_own = isinstance(file.get("file_create_date", getlink=True), h5py.HardLink)
    if is_own and isinstance(dates := file["file_create_date"], h5py.Dataset) and h5py.check_string_dtype(dates.dtype):
        entries = [*np.ravel(dates[()]), datetime.now(timezone.utc).isoformat().encode()]
        attributes, encoding = dict(dates.attrs), h5py.check_string_dtype(dates.dtype).encoding
        del file["file_create_date"]
        renewed = file.create_dataset(
            "file_create_date", data=np.array(entries, object), dtype=h5py.string_dtype(encoding), maxshape=(None,)
        )
        renewed.attrs.update(attributes)


def warn_of_relative_links(file: h5py.File, output: Path) -> None:
    """A copy in another folder cannot reach the files that the recording names by relative paths."""
    names = set()

    def look(name: bytes, info: Any) -> None:
        if info.type == h5py.h5l.TYPE_EXTERNAL:
            names.add(file.id.links.get_val(name)[0].decode(errors="replace"))

    file.id.links.visit(look, info=True)
    here = Path(file.filename).parent
    if lost := sorted(name for name in names if (here / name).exists() and not (output.parent / name).exists()):
        message = f"The recording links to {', '.join(lost)} beside it. The copy needs the same beside {output}."
        warnings.warn(message, stacklevel=2)


def reserve(path: Path, size: int) -> None:
    """Claim disk space past the end of an HDF5 file, which gives back the rest when it closes.

    A full disk must strike here: HDF5 cannot close a file after a failed write, and may then crash the process.
    """
    with open(path, "ab") as file:
        for _ in range(0, size, 2**20):
            file.write(bytes(2**20))

"""An ``NWBFile`` that pynwb has open, or that was built in memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from hdmf.common import DynamicTable
from hdmf.data_utils import DataIO
from pynwb import NWBFile, TimeSeries

from ...core.errors import InputError
from ..reading import Reading, as_text
from .columns import ELECTRODES, Contents
from .hdf5 import RESULTS_MODULE, HDF5Contents, open_nwb
from .reader import read_nwb
from .series import ELLIPSE_PARTS


def read_nwbfile(nwbfile: NWBFile, units_table: str | None) -> Reading:
    origin = Path(nwbfile.container_source or "")
    name, path = (str(origin), origin.absolute()) if origin.is_file() else ("an open NWBFile", None)
    objects = _ObjectContents(nwbfile)

    @contextmanager
    def opener() -> Iterator[Contents]:
        if not objects.is_closed():
            yield objects
        elif path is not None:  # the session has outlived the `with` block that read the file
            with open_nwb(path) as file:
                yield HDF5Contents(file)
        else:
            raise InputError(
                "The NWBFile has been closed. Keep it open until binning is done, or load its path or URL."
            )

    reading = read_nwb(opener, name, units_table)
    reading.session.path = path
    return reading


class _ObjectContents:
    """The ``Contents`` of pynwb's objects, so that changes that are not yet written count too."""

    def __init__(self, nwbfile: NWBFile) -> None:
        self._nwbfile = nwbfile
        self._objects: dict[str, Any] = {ELECTRODES: nwbfile.electrodes}
        self._add("/units", nwbfile.units)
        for name in ("epochs", "trials", "invalid_times"):
            self._add(f"/intervals/{name}", getattr(nwbfile, name))
        for folder in ("intervals", "processing", "acquisition", "analysis", "stimulus", "events"):
            for name, child in (getattr(nwbfile, folder, None) or {}).items():
                self._add(f"/{folder}{'/presentation' * (folder == 'stimulus')}/{name}", child)

    def _add(self, path: str, container: Any) -> None:
        if isinstance(container, DynamicTable) or hasattr(container, "timestamps"):  # as ndx-events has too
            self._objects[path] = container
        elif path != RESULTS_MODULE:
            for child in getattr(container, "children", ()):
                self._add(f"{path}/{child.name}", child)

    def is_closed(self) -> bool:
        ids = [table.id.data for table in self._objects.values() if isinstance(table, DynamicTable)]
        return any(isinstance(data, h5py.Dataset) and not data.id.valid for data in ids)

    def version(self) -> str:
        return "2"

    def text(self, name: str) -> str:
        return as_text(getattr(self._nwbfile, name.rsplit("/", 1)[-1], None))

    def groups(self) -> dict[str, set[str]]:
        return {path: set(self.datasets(path)) for path in self._objects if path != ELECTRODES}

    def datasets(self, path: str) -> Mapping[str, Any]:
        item = self._objects.get(path)
        if isinstance(item, DynamicTable):
            parts = {"id": item.id.data, **{column.name: column.data for column in item.columns}}
        elif isinstance(item, TimeSeries):
            start = None if item.starting_time is None else np.array(item.starting_time)
            parts = {"data": item.data, "timestamps": item.timestamps, "starting_time": start}
            parts |= {name: getattr(item, name, None) for name in ("channel_conversion", *ELLIPSE_PARTS)}
        else:
            parts = {name: getattr(item, name, None) for name in ("data", "timestamps")}
        return {
            name: data.data if isinstance(data, DataIO) else data for name, data in parts.items() if data is not None
        }

    def attribute(self, path: str, name: str) -> Any:
        if name == "neurodata_type" and hasattr(self._objects.get(path), "timestamps"):
            return type(self._objects[path]).__name__
        # pynwb keeps the attributes of a series' datasets on the series itself.
        return getattr(self._objects.get(path.rsplit("/", 1)[0]), name, None)

    def linked_table(self, path: str) -> str | None:
        parent, name = path.rsplit("/", 1)
        column = next((c for c in getattr(self._objects.get(parent), "columns", ()) if c.name == name), None)
        table = getattr(column, "table", None)
        return next((at for at, item in self._objects.items() if item is table and table is not None), None)

    def electrode_group(self, reference: Any) -> tuple[str, str]:
        return as_text(getattr(reference, "name", "")), as_text(getattr(reference, "location", ""))

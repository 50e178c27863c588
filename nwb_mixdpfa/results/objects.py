"""The few core NWB types that results are made of, as plain values, and their writing with h5py.

Their attributes are those that pynwb gives them, and tests/results/test_writing.py holds them to that.
"""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import h5py
import numpy as np

_CORE = ("ProcessingModule", "TimeIntervals", "TimeSeries")  # the others are hdmf-common's
_SMALL = 4096  # bytes; compressing less saves nothing
_CHUNK = 2**19  # bytes


class Target(NamedTuple):
    """An attribute that refers to another object: by its absolute path, or by the name of a sibling."""

    path: str


@dataclass
class Node:
    """A dataset if it has data, and otherwise a group."""

    name: str
    attrs: dict[str, Any]
    data: np.ndarray | None = None
    children: Sequence["Node"] = field(default_factory=list)

    def walk(self, parent: str) -> Iterator[tuple[str, "Node"]]:
        """This node and all beneath it, each with the path of its parent."""
        yield parent, self
        for child in self.children:
            yield from child.walk(f"{parent}/{self.name}")


def typed(kind: str, name: str, data: np.ndarray | None = None, children: Sequence[Node] = (), **attrs: Any) -> Node:
    namespace = "core" if kind in _CORE else "hdmf-common"
    attrs |= {"namespace": namespace, "neurodata_type": kind, "object_id": str(uuid.uuid4())}
    return Node(name, attrs, data, children)


def column(name: str, description: str, data: np.ndarray, ends: np.ndarray | None = None) -> list[Node]:
    """A column, and its index if it is ragged, with rows that stop at ``ends``."""
    nodes = [typed("VectorData", name, data, description=description)]
    if ends is not None:
        about, ends = f"Index for VectorData '{name}'", ends.astype(np.min_scalar_type(len(data)))
        nodes.append(typed("VectorIndex", f"{name}_index", ends, description=about, target=Target(name)))
    return nodes


def region(name: str, description: str, rows: np.ndarray, path: str) -> list[Node]:
    """A column of rows of the table at ``path``."""
    return [typed("DynamicTableRegion", name, rows, description=description, table=Target(path))]


def table(name: str, description: str, columns: Sequence[list[Node]], kind: str = "DynamicTable") -> Node:
    lengths = {np.shape(nodes[-1].data)[0] for nodes in columns}  # type: ignore[arg-type]
    if len(lengths) > 1:
        raise ValueError(f"The columns of {name} differ in length.")
    ids = typed("ElementIdentifiers", "id", np.arange(max(lengths, default=0), dtype=np.int64))
    names = np.array([nodes[0].name for nodes in columns], h5py.string_dtype())
    children = [ids, *(node for nodes in columns for node in nodes)]
    return typed(kind, name, None, children, description=description, colnames=names)


def clock(times: np.ndarray) -> Node:
    """The times of a series, in order: as a start and a rate if they are evenly spaced."""
    steps = np.diff(times)
    if len(steps) and steps.min() > 0 and np.ptp(steps) < 1e-6 * steps.min():
        rate = float(f"{1 / steps.mean():.12g}")
        return Node("starting_time", {"rate": rate, "unit": "seconds"}, np.array(times[0], float))
    return Node("timestamps", {"interval": np.int64(1), "unit": "seconds"}, times)


def series(name: str, description: str, comments: str, data: np.ndarray, unit: str, times: np.ndarray) -> Node:
    values = Node("data", {"conversion": 1.0, "offset": 0.0, "resolution": -1.0, "unit": unit}, data)
    return typed("TimeSeries", name, None, [values, clock(times)], description=description, comments=comments)


def create(parent: h5py.Group, node: Node, **storage: Any) -> None:
    """Write a node and all beneath it, but for their references, which ``connect`` sets."""
    if node.data is None:
        item = parent.create_group(node.name)
        for child in node.children:
            create(item, child)
    else:
        item = parent.create_dataset(node.name, data=node.data, **_storage(node.data) | storage)
    item.attrs.update({key: value for key, value in node.attrs.items() if not isinstance(value, Target)})


def connect(parent: h5py.Group, node: Node) -> None:
    """Set the references of a node that lies in ``parent``. A copy from another file has none."""
    file = parent.file
    for path, own in node.walk(parent.name):
        for key, value in own.attrs.items():
            if isinstance(value, Target):
                group = file[path]
                group[own.name].attrs[key] = group[value.path].ref


def _storage(data: np.ndarray) -> dict[str, Any]:
    if data.dtype == object:
        return {"dtype": h5py.string_dtype()}
    if data.nbytes < _SMALL:
        return {}
    # A chunk never spans rows of a large matrix, so one cluster or unit is read without the rest.
    rows = max(1, min(len(data), _CHUNK // data[0].nbytes))
    return {"chunks": (rows, *data.shape[1:]), "compression": "gzip", "compression_opts": 2, "shuffle": True}

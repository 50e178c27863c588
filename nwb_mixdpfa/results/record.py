"""Exact records: a Python, xarray or pandas value as JSON text plus two flat arrays of numbers.

The readable tables of a result cannot hold every coordinate, dtype and attribute. A record does, without pickling.
docs/format.md gives the grammar. A tag's meaning never changes, because stored files must open forever.
"""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr


class Record(NamedTuple):
    layout: str
    floats: np.ndarray
    integers: np.ndarray


def encode(value: Any, columns: Mapping[str, np.ndarray]) -> Record:
    """Record a value. An array that equals one of the readable ``columns`` is referred to, and not stored twice."""
    encoder = _Encoder(columns)
    layout = json.dumps(encoder.node(value), separators=(",", ":"), allow_nan=False)
    # Braces can only be inside strings here, where nwbinspector would take them for a dictionary.
    layout = layout.replace("{", "\\u007b")
    return Record(layout, np.concatenate(encoder.pools["floats"]), np.concatenate(encoder.pools["integers"]))


def decode(record: Record, column: Callable[[str], np.ndarray]) -> Any:
    """The value of a record. ``column`` reads a readable column by its path."""
    return _Decoder(record, column).value(json.loads(record.layout))


class _Encoder:
    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        self.columns = columns
        self.pools: dict[str, list[np.ndarray]] = {
            "floats": [np.empty(0, np.float64)],
            "integers": [np.empty(0, np.int64)],
        }

    def nodes(self, *values: Any) -> list[Any]:
        return [self.node(value) for value in values]

    def node(self, value: Any) -> Any:
        match value:
            case np.generic():
                return ["scalar", self.node(np.asarray(value))]
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else ["float", repr(value)]
            case bytes():
                return ["bytes", value.hex()]
            case _ if value is pd.NA or value is pd.NaT:
                return ["NA" if value is pd.NA else "NaT"]
            case datetime():
                return ["datetime", datetime.isoformat(value)]
            case list() | tuple():
                return ["list" if isinstance(value, list) else "tuple", *self.nodes(*value)]
            case np.ndarray():
                return ["array", value.dtype.str, list(value.shape), *self.elements(value)]
            case xr.Variable():
                return ["Variable", *self.nodes(value.dims, value.values, value.attrs)]
            case xr.DataArray():
                return ["DataArray", *self.nodes(value.variable, _variables(value.coords), value.name)]
            case xr.Dataset():
                return ["Dataset", *self.nodes(_variables(value.data_vars), _variables(value.coords), value.attrs)]
            case Mapping():
                return ["dict", *(self.nodes(key, item) for key, item in value.items())]
            case pd.DataFrame():
                columns = [_values(column) for _, column in value.items()]
                return ["DataFrame", *self.nodes(columns, value.index, value.columns, value.attrs)]
            case pd.Series():
                return ["Series", *self.nodes(_values(value), value.index, value.name)]
            case pd.RangeIndex():
                return ["RangeIndex", *self.nodes(value.start, value.stop, value.step, value.name)]
            case pd.MultiIndex():
                return ["MultiIndex", *self.nodes(*(value.get_level_values(i) for i in range(value.nlevels)))]
            case pd.Index():
                return ["Index", *self.nodes(_values(value), value.name)]
            case pd.Categorical():
                return ["Categorical", *self.nodes(value.codes, value.categories, bool(value.ordered))]
            case pd.api.extensions.ExtensionArray():
                return ["extension", *self.nodes(str(value.dtype), np.asarray(value.astype(object)))]
        # One exotic attribute is no reason to refuse hours of sampling.
        warnings.warn(f"A {type(value).__name__} cannot be stored exactly, so it is stored as text.", stacklevel=2)
        return str(value)

    def elements(self, array: np.ndarray) -> list[Any]:
        flat = array.ravel()
        if array.dtype.kind not in "biufmM":
            return ["items", self.nodes(*flat.tolist())]
        if array.ndim > 1 and array.size and array.dtype.kind in "iuf":
            for path, column in self.columns.items():
                if column.size == flat.size and np.array_equal(column.ravel(), flat, equal_nan=True):
                    return ["column", path]
        name = "floats" if array.dtype.kind == "f" else "integers"
        pool = self.pools[name]
        start = sum(map(len, pool))
        pool.append(flat.astype(pool[0].dtype))
        return [name, start]


def _variables(arrays: Mapping[Any, xr.DataArray]) -> dict[Any, xr.Variable]:
    return {name: array.variable for name, array in arrays.items()}


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


class _Decoder:
    def __init__(self, record: Record, column: Callable[[str], np.ndarray]) -> None:
        self.pools = {"floats": record.floats, "integers": record.integers}
        self.column = column

    def value(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        tag, *parts = node
        if tag == "array":
            return self.array(*parts)
        if tag == "dict":
            return {self.value(key): self.value(item) for key, item in parts}
        return _BUILDERS[tag](*map(self.value, parts))

    def array(self, dtype: str, shape: list[int], place: str, detail: Any) -> np.ndarray:
        if place == "items":
            flat = np.empty(len(detail), dtype=object)
            for position, item in enumerate(detail):  # one by one, or tuples would become a further axis
                flat[position] = self.value(item)
        elif place == "column":
            flat = self.column(detail)
        else:
            flat = self.pools[place][detail : detail + math.prod(shape)]
        return flat.astype(dtype).reshape(shape)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index, attrs: dict[Any, Any]) -> pd.DataFrame:
    series = {position: pd.Series(values, dtype=values.dtype) for position, values in enumerate(columns)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, names, attrs
    return frame


def _extension(dtype: str, items: np.ndarray) -> Any:
    if dtype == "str" and not isinstance(pd.api.types.pandas_dtype(dtype), pd.StringDtype):
        return items  # before version 3, pandas keeps plain text as objects
    return pd.array(items, dtype=dtype)


def _data_array(variable: xr.Variable, coords: dict[Any, xr.Variable], name: Any) -> xr.DataArray:
    return xr.DataArray(variable, coords=coords, name=name, attrs=variable.attrs)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "scalar": lambda array: array[()],
    "float": float,
    "bytes": bytes.fromhex,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "datetime": datetime.fromisoformat,
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "Variable": xr.Variable,
    "DataArray": _data_array,
    "Dataset": xr.Dataset,
    "DataFrame": _frame,
    "Series": lambda values, index, name: pd.Series(values, index=index, dtype=values.dtype, name=name),
    "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "MultiIndex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "Index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "Categorical": pd.Categorical.from_codes,
    "extension": _extension,
}

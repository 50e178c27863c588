"""Make new objects conform to the schema that an old file carries, against which it is validated.

NWB 2.0 keeps tables in the core namespace, wants a ``help`` attribute on every object, and spells column names in
ASCII. Later versions lack attributes that are now usual, and MatNWB objects to those. The file's
cached specification says which of this applies, and is itself left alone.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from ..recordings.nwb.hdf5 import HDF5Contents
from .objects import Node, Target

Schema = dict[str, tuple[str, dict[str, Any]]]  # by type: its namespace and its specification
_ALWAYS = {"namespace", "neurodata_type", "object_id"}


def cached_schema(file: h5py.File) -> Schema:
    """The standard types as the file defines them. Empty where it does not."""
    schema: Schema = {}
    for namespace in ("core", "hdmf-common"):
        with suppress(LookupError, ValueError, TypeError, AttributeError):  # real files have broken caches
            versions = file[f"specifications/{namespace}"]
            newest = max(versions, key=lambda version: [part.zfill(4) for part in version.split(".")])
            for source in versions[newest].values():
                for spec in _specs(json.loads(HDF5Contents(file).text(source.name))):
                    if name := spec.get("neurodata_type_def") or spec.get("data_type_def"):
                        schema[name] = namespace, spec
    return schema


def conform(node: Node, schema: Schema) -> None:
    """Adjust the attributes of an object and of those in it, before they are written."""
    for child in node.children:
        conform(child, schema)
    if node.attrs.get("neurodata_type") not in schema:
        return
    node.attrs["namespace"], spec = schema[node.attrs["neurodata_type"]]
    attributes = {attribute["name"]: attribute for attribute in spec.get("attributes", ())}
    if lineage := _lineage(node.attrs["neurodata_type"], schema):
        _keep_only(node, lineage)
        for child in node.children:
            parts = [part for spec in lineage for part in spec.get("datasets", ()) if part.get("name") == child.name]
            if parts and "neurodata_type" not in child.attrs:
                _keep_only(child, parts)
    if "help" in attributes:
        node.attrs["help"] = attributes["help"].get("value", "Results of nwb-mixdpfa")
    if attributes.get("colnames", {}).get("dtype") == "ascii":
        node.attrs["colnames"] = np.array([name.encode() for name in node.attrs["colnames"]])


def _lineage(kind: str | None, schema: Schema) -> list[dict[str, Any]]:
    """The specifications of a type and of those that it extends. Empty if one is not in the file."""
    found: list[dict[str, Any]] = []
    while kind:
        if kind not in schema or len(found) > len(schema):
            return []
        found.append(schema[kind][1])
        kind = found[-1].get("neurodata_type_inc") or found[-1].get("data_type_inc")
    return found


def _keep_only(node: Node, specs: list[dict[str, Any]]) -> None:
    known = _ALWAYS | {attribute["name"] for spec in specs for attribute in spec.get("attributes", ())}
    node.attrs = {name: value for name, value in node.attrs.items() if name in known or isinstance(value, Target)}


def _specs(spec: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for child in [*spec.get("groups", ()), *spec.get("datasets", ())]:
        yield child
        yield from _specs(child)

"""One write of results, from the checks to the rescue."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from .._version import __version__
from ..catalogue import question_of
from ..core.atomic import file_state, replacing, unchanging
from ..core.errors import InputError
from ..core.result import Fit
from ..fitting.rescue import save_fits
from ..questions.provenance import check_origin, digest
from ..recordings.nwb.hdf5 import open_nwb
from . import versions  # noqa: F401 (checked before pynwb is imported)
from .answers import Shelf, Stored
from .destination import Destination, check_room, protect_recording
from .dialect import cached_schema
from .file import build_file, copy_with_results, describe_recording, results_module, warn_of_relative_links
from .layout import answer_objects, comparison_objects, epoch_objects, key_value_table
from .link import Link, foreign, link_units
from .module import MODULE_PATH, Contents, has_module, read_fields, read_record, reporting_damage
from .objects import Node
from .unit_columns import NOT_FOR_ALLEN, check_columns, enter_columns, has_columns, is_allens, linked_table


@dataclass(frozen=True)
class Results:
    """What one write adds to a file."""

    fits: Mapping[str, Fit]
    comparison: Any = None
    analyses: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)  # further rows for the table of contents
    basis: Mapping[str, Fit] = field(default_factory=dict)  # the fits in the file that the answers were worked out from
    unit_columns: bool = False  # give every epoch of the file its columns in the Units table

    def origins(self, key: str) -> dict[str, str]:
        """What the counts of each epoch say about their recording, for those that say."""
        return {name: str(fit.counts.attrs[key]) for name, fit in self.fits.items() if fit.counts.attrs.get(key)}


def check_counts(destination: Destination, epochs: Mapping[str, xr.DataArray], *, unit_columns: bool = False) -> None:
    """Refuse, before sampling, epochs whose fits could not be written."""
    contents = check_room(destination, epochs)
    protect_recording(destination, [counts.attrs.get("identifier") for counts in epochs.values()])
    if unit_columns:
        _check_has_units(destination, contents)
    if destination.recording is not None and not (destination.self_contained or contents.self_contained):
        with open_nwb(destination.recording) as file:
            links = {name: link_units(name, counts, file, destination.recording) for name, counts in epochs.items()}
            _plan_columns(file, contents, links, unit_columns)


def _check_has_units(destination: Destination, contents: Contents) -> None:
    if destination.self_contained or contents.self_contained:
        raise InputError(
            "A file of results alone has no Units table to add columns to. Annotate a local NWB file, which "
            "`nwb-mixdpfa convert` makes of other sources, or leave out --unit-columns (unit_columns=True)."
        )


def _plan_columns(
    file: h5py.File, contents: Contents, links: Mapping[str, Link], for_all: bool
) -> tuple[list[str], list[str]]:
    """The prefixes of the epochs whose columns go, and of those whose columns are written. Updates ``contents``.

    An epoch that is replaced has its columns renewed unasked, since the old ones would be wrong.
    """
    contents.add(links)
    if for_all and not contents.prefixes:
        raise InputError("This file holds no results to make columns of. Give one that `cluster` has written.")
    old, new = [], []
    for name, prefix in contents.prefixes.items():
        if has_columns(contents, prefix) and name in links:
            old.append(prefix)
        elif has_columns(contents, prefix) or not for_all:
            continue
        table = file[links[name].table] if name in links else linked_table(file, prefix)
        if is_allens(table):
            if not links:
                raise InputError(NOT_FOR_ALLEN)
            warnings.warn(NOT_FOR_ALLEN, stacklevel=1)  # the fits are still worth writing
            continue
        check_columns(table, contents, prefix)
        enter_columns(contents, prefix)
        new.append(prefix)
    return old, new


def write_safely(results: Results, destination: Destination) -> None:
    """Write, and if the disk is at fault, save the results elsewhere."""
    try:
        write(results, destination)
    except OSError as error:
        raise OSError(rescue(results, error, destination)) from error


def write_or_rescue(results: Results, destination: Destination) -> None:
    """Write for a caller that is about to exit, and would lose the fits to any failure, Ctrl-C included."""
    try:
        write(results, destination)
    except (Exception, KeyboardInterrupt) as error:
        raise OSError(rescue(results, error, destination)) from error


def write(results: Results, destination: Destination) -> None:
    """Write everything or nothing."""
    with replacing(destination.path, overwrite=destination.overwrite or destination.in_place) as temporary:
        # Only now, in our turn, is the file known to stay as we find it.
        if not destination.in_place and file_state(destination.path) not in (None, destination.state):
            raise OSError("another program has written it in the meantime")  # leave was given for the older file only
        fill(results, destination, temporary)


def fill(results: Results, destination: Destination, temporary: Path) -> None:
    """Make ``temporary`` the file that the destination is to become."""
    contents = check_room(destination, results.fits, comparison=results.comparison is not None)
    if results.unit_columns:
        _check_has_units(destination, contents)
    if destination.self_contained or destination.recording is None:
        _write_alone(results, destination, temporary)
    else:
        with unchanging(destination.recording):
            _write_copy(results, destination, destination.recording, contents, temporary)


def rescue(results: Results, error: BaseException, destination: Destination) -> str:
    """Save fits whose write has failed somewhere else, and return a message that says what happened."""
    reason = str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
    message = f"{reason}." if isinstance(error, InputError) else f"Could not write {destination.path}: {reason}."
    if not (results := replace(results, fits={**results.basis, **results.fits})).fits:
        return message
    whole = results.comparison is not None and set(results.comparison.epochs) <= set(results.fits)
    analyses = {name: values for name, values in results.analyses.items() if name in results.fits}
    results = Results(results.fits, results.comparison if whole else None, analyses)
    name = f"{destination.path.stem[:40]}_rescued_{datetime.now():%Y%m%d_%H%M%S}_{os.urandom(2).hex()}.nwb"
    for find_folder in (Path.cwd, Path.home, tempfile.gettempdir):
        with suppress(Exception):
            path = Path(find_folder()) / name
            write(results, Destination(path, None, in_place=False, self_contained=True, overwrite=False))
            return f"{message}\nThe results are safe in {path}, which read_results and the report command can read."
    return f"{message}\nThe results could not be saved as NWB in any other folder either.\n{save_fits(results.fits)}"


def _write_alone(results: Results, destination: Destination, temporary: Path) -> None:
    identifiers = results.origins("identifier")
    protect_recording(destination, identifiers.values())
    contents = Contents(facts={"file": "results only"})
    metadata: dict[str, Any] = {}
    if destination.recording is not None:
        with open_nwb(destination.recording) as file:
            metadata = describe_recording(file)
    if len(found := set(identifiers.values())) == 1:
        contents.facts["recording_identifier"] = found.pop()
    if len(found := set(results.origins("source").values())) == 1:
        contents.facts["recording_source"] = source = found.pop()
        metadata["session_description"] = f"Results of nwb-mixdpfa for {source!a}."
    if len(found := set(results.origins("start_time").values())) == 1:
        with suppress(ValueError):
            start = datetime.fromisoformat(found.pop())
            metadata["session_start_time"] = start if start.tzinfo else start.astimezone()
    _check_origins(results, contents, None, destination)
    temporary.write_bytes(build_file(_module(results, contents, {}, {}), metadata))


def _write_copy(results: Results, destination: Destination, path: Path, contents: Contents, temporary: Path) -> None:
    links: dict[str, Link] = {}
    with open_nwb(path) as file:
        if contents.self_contained:
            expected = contents.facts.get("recording_identifier")
            for name, identifier in results.origins("identifier").items():
                if expected not in (None, identifier):
                    raise foreign(name, path, f"that file holds results for {expected!r}, not {identifier!r}")
        else:
            links = {name: link_units(name, fit.counts, file, path) for name, fit in results.fits.items()}
            contents.facts["file"] = "recording and results"
        if not destination.in_place:
            warn_of_relative_links(file, destination.path)
        remove: list[str] = []
        answers: dict[str, list[Stored]] = {}
        module = file[MODULE_PATH] if has_module(file) else None
        with reporting_damage(path):
            _check_origins(results, contents, module, destination)
            if module is not None:
                remove, answers = _make_way(results, contents, module, destination)
            old, new = _plan_columns(file, contents, links, results.unit_columns)
        schema = cached_schema(file)
    added, is_new = _module(results, contents, links, answers), not destination.in_place
    copy_with_results(path, temporary, added, remove, schema, is_new=is_new, old_columns=old, new_columns=new)


def _check_origins(results: Results, contents: Contents, module: h5py.Group | None, destination: Destination) -> None:
    """Refuse answers that are not about the fits beside which they would lie."""
    compared = [] if results.comparison is None else results.comparison.epochs
    for epoch in dict.fromkeys([*results.basis, *results.analyses, *compared]):
        fit = results.fits.get(epoch) or _stored_fit(module, contents, epoch)
        if epoch in results.basis and (fit is None or digest(fit) != digest(results.basis[epoch])):
            raise InputError(
                f"The fit of {epoch!r} in {destination.recording} was replaced while this was worked out, so nothing "
                "is stored. Run the command again."
            )
        answers = {name: answer for name, answer in results.analyses.get(epoch, {}).items() if question_of(name)}
        if epoch in compared:
            answers["comparison"] = results.comparison
        for name, answer in answers.items() if fit else ():
            check_origin(name, answer, epoch, fit)


def _stored_fit(module: h5py.Group | None, contents: Contents, epoch: str) -> Any:
    return read_fields(Fit, module, f"{contents.prefixes[epoch]}__record") if epoch in contents.prefixes else None


def _make_way(
    results: Results, contents: Contents, module: h5py.Group, destination: Destination
) -> tuple[list[str], dict[str, list[Stored]]]:
    """The stored objects that are replaced or would be stale, and the answers to write for the epochs that stay."""
    replaced = [name for name in results.fits if name in contents.prefixes]
    doomed = tuple(f"{contents.prefixes[name]}__" for name in replaced)
    remove = [name for name in module if name == "contents" or name.startswith(doomed)]
    moved = [
        name for name in replaced if not _stored_fit(module, contents, name).counts.equals(results.fits[name].counts)
    ]
    answers = {}
    for epoch, prefix in contents.prefixes.items():
        new = results.analyses.get(epoch, {})
        if epoch in replaced or not (new or moved):
            continue
        shelf = Shelf(module, prefix)
        if (taken := set(new) & set(shelf.answers)) and not destination.overwrite:
            raise InputError(
                f"{destination.recording} already holds {min(taken)!r} for {epoch!r}. "
                "To replace that, add --overwrite (overwrite=True)."
            )
        stale = [name for name, answer in shelf.answers.items() if name not in new and _uses(name, answer, moved)]
        for name in stale:
            warnings.warn(f"{name!r} of {epoch!r} is dropped, since the epoch that it used is replaced.", stacklevel=2)
        tables, answers[epoch] = shelf.change(new, stale)
        remove += tables
    compared = read_record(module, "comparison_record")["epochs"] if replaced and "comparison_record" in module else ()
    is_stale = results.comparison is None and not set(replaced).isdisjoint(compared)
    if is_stale:
        warnings.warn("The stored comparison is dropped, since an epoch in it is replaced.", stacklevel=2)
    if is_stale or results.comparison is not None:
        remove += [name for name in module if name.startswith("comparison_") and "__" not in name]
    if replaced:
        contents.facts.pop("batch_options", None)
    return remove, answers


def _uses(name: str, answer: Any, epochs: list[str]) -> bool:
    """Whether an answer followed its populations through the counts of one of these epochs."""
    question = question_of(name)
    times = name.partition(":")[2], getattr(answer, "attrs", {}).get("epoch")
    return bool(question and question.other_time) and any(time in epochs for time in times)


def _module(
    results: Results, contents: Contents, links: Mapping[str, Link], answers: Mapping[str, list[Stored]]
) -> Node:
    """A results module with the objects to add. Updates ``contents``.

    ``answers`` has the records to write for the epochs that stay in the file.
    """
    contents.add(results.fits)
    contents.facts.update(results.facts, written_by=f"nwb-mixdpfa {__version__}")
    compared = [] if results.comparison is None else list(results.comparison.epochs)
    for name in [*results.analyses, *compared]:
        if name not in contents.prefixes:
            raise InputError(f"A comparison or analysis is about the epoch {name!r}. Write that epoch's fit as well.")
    about = "The format's version, and the name of each epoch beside the prefix of its objects."
    objects = [key_value_table("contents", about, contents.rows())]
    for name, fit in results.fits.items():
        objects += epoch_objects(contents.prefixes[name], fit, links.get(name))
    for name, prefix in contents.prefixes.items():
        records = answers[name] if name in answers else Shelf(None, prefix).change(results.analyses.get(name, {}))[1]
        objects += [table for record in records for table in answer_objects(prefix, record)]
    if results.comparison is not None:
        objects += comparison_objects(results.comparison)
    return results_module(objects)

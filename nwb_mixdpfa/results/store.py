"""Write results into NWB files, and read them back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from ..core.atomic import StrPath
from ..core.errors import InputError
from ..core.result import Fit
from ..recordings.nwb.hdf5 import open_nwb
from .answers import Shelf
from .destination import choose_destination
from .module import MODULE_PATH, Contents, read_contents, read_fields, reporting_damage

if TYPE_CHECKING:
    from ..questions.epochs.agreement import Comparison


def write_results(
    fits: Mapping[str, Fit],
    recording: Any = None,
    *,
    output: StrPath | None = None,
    in_place: bool = False,
    results_only: bool = False,
    overwrite: bool = False,
    comparison: "Comparison | None" = None,
    analyses: Mapping[str, Mapping[str, Any]] | None = None,
    unit_columns: bool = False,
) -> Path:
    """Store fits in the processing module ``mixdpfa`` of an NWB file, and return that file's path.

    Nothing else in the recording changes unasked, and a write that fails leaves the old file whole. If the disk is at
    fault, the fits are saved in another folder and the ``OSError`` says where.

    ``output`` is a whole copy of the recording, and as large. ``results_only`` avoids that.

    Args:
        fits: by epoch name. May be empty, to add a comparison or analyses to a file that has the fits.
        recording: the NWB file that the fits came from, or its ``Session``. Any other source, or None, gives a file of
            results alone.
        output: the new file, which is a copy of the recording with the results added.
        in_place: add the results to ``recording`` itself.
        results_only: make ``output`` a small file without the recording.
        overwrite: allow an existing ``output``, or stored results of the same name, to be replaced.
        comparison: from ``compare_epochs``.
        analyses: tables to keep with an epoch, such as ``{"rest": {"replication": replicate(fit)}}``. One that
            was worked out from a fit with other populations is refused.
        unit_columns: also add the population, assembly and confidence of every epoch in the file to its Units table,
            where pynapple and Neurosift show them.

    Examples:
        >>> mx.write_results(fits, "recording.nwb", output="mine.nwb", comparison=comparison).name
        'mine.nwb'
    """
    from .writer import Results, write_safely  # pynwb takes a second to import, and reading needs none of it

    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("Give the fits by epoch name, as in write_results({'rest': fit}, ...).")
    if not (fits or analyses or comparison is not None or unit_columns):
        raise InputError("There is nothing to write. Give at least one fit.")
    destination = choose_destination(
        recording, output=output, in_place=in_place, results_only=results_only, overwrite=overwrite
    )
    write_safely(Results(fits, comparison, analyses or {}, unit_columns=unit_columns), destination)
    return destination.path


def read_results(path: StrPath) -> dict[str, Fit]:
    """The fits in an NWB file, by epoch name, equal to those written and in their order.

    Every epoch is read into memory, with its counts and draws.

    Examples:
        >>> list(mx.read_results("annotated.nwb"))
        ['rest_1', 'task_1']
    """
    with _open_results(path) as (module, contents):
        return {name: read_fields(Fit, module, f"{prefix}__record") for name, prefix in contents.prefixes.items()}


def read_comparison(path: StrPath) -> "Comparison | None":
    """The comparison between epochs in an NWB file with results, or None if none was stored.

    Nothing is worked out here: ``compare_epochs`` makes a comparison, and ``write_results`` stores it.

    Examples:
        >>> mx.read_comparison("annotated.nwb").epochs
        ['rest_1', 'task_1']
    """
    from ..questions.epochs.agreement import Comparison

    with _open_results(path) as (module, _):
        return read_fields(Comparison, module, "comparison_record") if "comparison_record" in module else None


def read_analyses(path: StrPath) -> dict[str, dict[str, Any]]:
    """The analyses stored with each epoch, as they were given to ``write_results``.

    An epoch that has none gives an empty dictionary.

    Examples:
        >>> path = mx.write_results(fits, output="mine.nwb", analyses={"rest_1": {"anatomy": mx.compare_anatomy(fit)}})
        >>> {epoch: list(tables) for epoch, tables in mx.read_analyses(path).items()}
        {'rest_1': ['anatomy'], 'task_1': []}
    """
    with _open_results(path) as (module, contents):
        return {name: Shelf(module, prefix).answers for name, prefix in contents.prefixes.items()}


@contextmanager
def _open_results(path: StrPath) -> Iterator[tuple[h5py.Group, Contents]]:
    with open_nwb(path) as file:
        contents = read_contents(file, path)
        if not contents.prefixes:
            raise InputError(f"{path} holds no results. Give a file that `nwb-mixdpfa cluster` has written.")
        with reporting_damage(path):
            yield file[MODULE_PATH], contents

"""Populations as further columns in Phy's cluster view."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.result import Fit
from ..core.session import Session
from ..recordings.sorters import alf, phy
from ..recordings.sorters.matching import Pairing, by_prefix, pairings, populations, warn_of_unpaired
from .link import mismatch

_ANY_RATE = 30000.0


def write_phy_columns(fits: Mapping[str, Fit], folder: StrPath, *, overwrite: bool = False) -> list[Path]:
    """Add a table for each epoch's population, assembly and confidence. Phy keeps one column in each file."""
    place, session = _read(Path(folder).expanduser())
    tables = {}
    for prefix, (epoch, fit) in by_prefix(fits, ascii_only=True).items():
        ids = _pair(epoch, fit, session)
        columns = {"population": populations(fit).map(str), "confidence": fit.units["confidence"].map("{:.3f}".format)}
        if "assembly" in fit.units:
            columns["assembly"] = fit.units["assembly"].map(str)
        for name, values in columns.items():
            # Every cluster gets a row: SpikeInterface drops those that are missing from any table.
            cells = values.loc[ids.index].set_axis(ids.tolist()).reindex(session.units.index, fill_value="")
            column = f"{prefix}_{name}"
            rows = [("cluster_id", column), *cells.items()]
            tables[place / f"cluster_{column}.tsv"] = "".join(f"{unit}\t{cell}\n" for unit, cell in rows)
    for path in tables:
        check_writable(path, overwrite=overwrite)
    with ExitStack() as stack:
        for path, text in tables.items():
            stack.enter_context(replacing(path, overwrite=overwrite)).write_bytes(text.encode())
    return list(tables)


def _read(path: Path) -> tuple[Path, Session]:
    """Where Phy looks, and all the clusters there. Without a sampling rate, the numbers of spikes are still right."""
    if folder := phy.find_folder(path):
        try:
            return folder, phy.read_phy(folder, None).session
        except InputError as error:
            is_rate = "sampling_rate=" in str(error)
            return folder, phy.read_phy(folder, _ANY_RATE if is_rate else None, None if is_rate else "s").session
    if path.exists() and (folder := alf.find_folder(path)):
        return alf.clusters_folder(folder), alf.read_alf(folder).session
    raise InputError(f"{path} has neither spike_times.npy nor spikes.times.npy. Give the folder that Phy opens.")


def _pair(epoch: str, fit: Fit, session: Session) -> pd.Series:
    def has_the_counts(pairing: Pairing) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            counts, ids = fit.counts.sel(unit=pairing.ids.index.to_numpy()), pairing.ids.tolist()
            return not mismatch(counts, lambda position: session.spike_times(ids[position]))

    # Curation gives a changed cluster a new id, so one that keeps its id keeps its spikes.
    options = [p for p in pairings(fit, session.units) if len(p.ids) >= len(p.scope) / 2]
    if "n_spikes" in fit.counts.coords:
        options = [p._replace(ids=p.ids[p.same_size]) for p in options if p.same_size.sum() >= len(p.scope) / 2]
    chosen = next(filter(has_the_counts, options), None)
    if chosen is None and "n_spikes" in fit.counts.coords:  # the fit may be on another clock than the sorter's
        chosen = next((p for p in options if session.units["n_spikes"].loc[p.ids.tolist()].nunique() > 1), None)
    if chosen is None:
        raise InputError(
            f"The epoch {epoch!r} did not come from {session.source}: its units' ids and spikes are not those there. "
            "Give the right folder. If it has been sorted again since, cluster it again."
        )
    warn_of_unpaired(epoch, chosen, session.source)
    return chosen.ids

"""Tables as CSV files that a spreadsheet cannot misread."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.result import Fit
from ..core.words import apart
from ..questions.epochs.agreement import Comparison
from ..questions.epochs.lineages import matched_column, matched_numbers
from ..recordings.sorters.matching import populations

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# Text that a spreadsheet would turn into another value: layer "2/3" into a date, id "007" into 7, "1E5" into 100000.
_CONVERTED = re.compile(r"\d+([-/:]\d+)+|0\d+|\d{16,}|\d+(\.\d+)?[eE][-+]?\d+")


def export_csv(
    table: Fit | Mapping[str, Fit] | Comparison | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray,
    path: StrPath,
    *,
    overwrite: bool = False,
) -> Path:
    """Write a table as UTF-8 CSV. Text that a spreadsheet would run or convert gets a leading apostrophe.

    The file starts with a byte-order mark, for Excel. Other readers may need the encoding "utf-8-sig".

    Args:
        table: a fit or fits by name (their unit tables), a comparison (its pairs), or any pandas or xarray result.
            A unit table ends with ``population``, which is the cluster, or -1 for all unclustered units.
            That of fits by name adds ``matched_population``, which is one number for a population in all epochs.
        path: the file to write.
        overwrite: replace the file if it exists.

    Examples:
        >>> mx.export_csv(fits, "units.csv").name
        'units.csv'
    """
    check_csv(path, overwrite=overwrite)
    frame = flat_table(table)
    cells = pd.DataFrame(
        {index: column.astype(object).map(_as_text) for index, (_, column) in enumerate(frame.items())}
    )
    with replacing(path, overwrite=overwrite) as temporary:
        # Excel needs the byte-order mark to read UTF-8.
        header = [_as_text(str(name)) for name in frame.columns]
        cells.to_csv(temporary, header=header, index=False, encoding="utf-8-sig")
    return Path(path)


def check_csv(path: StrPath, *, overwrite: bool) -> None:
    """Refuse a place where a table cannot or should not be written."""
    if Path(path).suffix.lower() != ".csv":  # with overwrite, a slip could cost a recording
        raise InputError(f"The table is written as CSV, so {path} should end in .csv.")
    check_writable(path, overwrite=overwrite)


def trajectory_table(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each epoch, cluster of two or more units, and bin: the baseline, its band and the factors."""
    tables = {}
    for name, fit in fits.items():
        clusters = fit.clusters.reset_coords(drop=True).isel(cluster=fit.clusters["n_units"].values > 1)
        factors = {
            f"factor_{k}": clusters["factors"].isel(factor=k, drop=True) for k in range(clusters.sizes["factor"])
        }
        curves = clusters[["baseline", "baseline_low", "baseline_high"]].assign(factors)
        tables[name] = curves.to_dataframe(["cluster", "time"])
    return pd.concat(tables, names=["epoch"])


def answer_table(results: Mapping[str, Any]) -> pd.DataFrame:
    """One kind of answer for several epochs as one table, with the epoch first."""
    frames = []
    for name, result in results.items():
        frame = flat_table(result)
        if "epoch" not in frame:
            frame.insert(0, "epoch", name)
        frames.append(frame)
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def flat_table(table: Any) -> pd.DataFrame:
    """A result as a table whose index only counts rows."""
    frame = _as_frame(table)
    # An index with no name only counts rows.
    frame = frame.reset_index(
        drop=isinstance(frame.index, pd.RangeIndex) and frame.index.name is None, allow_duplicates=True
    )
    frame.attrs = {}
    return frame


def population_curves(result: xr.Dataset) -> xr.Dataset:
    """A result of ``tuning`` or ``transform`` with a variable for each factor and no single units. Others pass."""
    if "factors" not in result or not ("occupancy" in result or "level" in result):
        return result
    if "n_units" in result:
        result = result.isel(cluster=result["n_units"].values > 1)
    factors = {f"factor_{k}": result["factors"].sel(factor=k, drop=True) for k in result["factor"].values}
    clashes = {name: apart(name, {*factors, *result.variables}, "trial_") for name in factors if name in result.coords}
    curves = {name: curve.variable for name, curve in factors.items()}
    return result.drop_dims(["factor", "unit"], errors="ignore").rename(clashes).assign(curves)


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, Comparison):
        return table.pairs
    if isinstance(table, Fit):
        rows = [dict(enumerate(row)) for row in table.units["loadings"]]  # units differ in their numbers of factors
        loadings = pd.DataFrame(rows, table.units.index, dtype=float).add_prefix("loading_")
        return table.units.drop(columns="loadings").join(loadings).assign(population=populations(table))
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name or "value")
    if isinstance(table, xr.Dataset):
        table = population_curves(table)
        return table.to_dataframe() if table.sizes else table.to_pandas().to_frame().T
    if isinstance(table, pd.DataFrame | pd.Series):
        return pd.DataFrame(table)
    if isinstance(table, Mapping) and table and all(isinstance(fit, Fit) for fit in table.values()):
        numbers = matched_numbers(table)
        frames = {name: _as_frame(fit).join(matched_column(fit, numbers[name])) for name, fit in table.items()}
        return pd.concat(frames, names=["epoch"])
    raise InputError(
        f"A {type(table).__name__} is not a table. Give a Fit, a Comparison, or a pandas or xarray object."
    )


def _as_text(value: Any) -> Any:
    if isinstance(value, tuple):
        value = ", ".join(map(str, value))
    if not isinstance(value, str):
        return value
    # Where the list separator is a semicolon or a tab, a spreadsheet starts a new cell there, quoted or not.
    value = re.sub(r"(?<=[;\t\r\n])(?=[ \"]*[=+\-@])", "'", value)
    return f"'{value}" if _FORMULA.match(value) or _CONVERTED.fullmatch(value) else value

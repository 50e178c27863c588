"""A fit's trajectories as a pynapple object."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.result import Fit
from ..recordings.reading import require
from ..recordings.series import bin_width

_GAP = 1e-3  # of a bin; a longer pause between two bins ends an interval


def to_pynapple(fit: Fit | xr.Dataset) -> Any:
    """The populations' trajectories as a pynapple ``TsdFrame``, whose time support is what was analysed.

    Factors have no fixed sign or rotation, so use a population's columns together.

    Args:
        fit: one epoch's fit, or what ``transform`` gives.

    Returns:
        Columns such as "cluster_0_baseline" and "cluster_0_factor_0", with the metadata ``cluster`` and
        ``trajectory``, for clusters of two or more units.

    Examples:
        >>> mx.to_pynapple(fit)["cluster_0_baseline"].shape
        (500,)
    """
    clusters = fit.clusters if isinstance(fit, Fit) else fit
    if not isinstance(clusters, xr.Dataset) or "baseline" not in clusters or "time" not in clusters.dims:
        raise InputError(f"Expected one epoch's Fit, not a {type(fit).__name__}. Choose one with fits[name].")
    nap = require("pynapple", "pynapple")
    times = clusters["time"].values
    if times.dtype.kind not in "iuf" or len(np.unique(times)) < len(times):
        raise InputError("pynapple needs each bin's own time. Give the counts the recording's clock, in seconds.")
    columns = {}
    for label in clusters["cluster"].values[clusters["n_units"].values > 1].tolist():
        own = clusters.sel(cluster=label)
        columns[label, "baseline"] = own["baseline"].values
        columns |= {(label, f"factor_{k}"): own["factors"].values[:, k] for k in range(int(own["n_factors"]))}
    if not columns:
        raise InputError("This fit has no population, and so no trajectory to convert.")
    order = np.argsort(times, kind="stable")
    times, width = times[order].astype(float), bin_width(fit.counts if isinstance(fit, Fit) else clusters["baseline"])
    gaps = np.diff(times) > width * (1 + _GAP)
    return nap.TsdFrame(
        t=times,
        d=np.column_stack(list(columns.values()))[order],
        columns=[f"cluster_{label}_{name}" for label, name in columns],
        time_support=nap.IntervalSet(times[np.r_[True, gaps]] - width / 2, times[np.r_[gaps, True]] + width / 2),
        metadata={"cluster": [label for label, _ in columns], "trajectory": [name for _, name in columns]},
    )

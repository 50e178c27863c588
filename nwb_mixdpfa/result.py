"""The result of fitting one epoch."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The populations found in one epoch, with the data and settings that gave them.

    Attributes:
        counts: (unit, time) the counts that were fitted, with all their coordinates and attributes.
        labels: (unit) the maxPEAR partition. 0 is the largest cluster; an unclustered unit has a label of its own.
        map_labels: (unit) the sampled partition with the highest log density.
        chain_labels: (chain, unit) each chain's own maxPEAR partition.
        similarity: (unit, other_unit) the posterior probability of sharing a cluster.
        expected_counts: (unit, time) the posterior mean count, missing bins included.
        draws: ``labels`` and ``n_factors`` (chain, draw, unit), ``n_clusters`` and ``log_density`` (chain, draw).
        clusters: for every label, ``baseline``, ``baseline_low`` and ``baseline_high`` (cluster, time), ``factors``
            (cluster, time, factor; NaN past a cluster's own number), ``n_factors`` and ``n_units`` (cluster).
        units: by unit id, ``cluster``, ``clustered``, ``confidence``, ``region``, ``offset``, ``loadings`` (a tuple
            with one entry per factor of the unit's cluster) and ``dispersion``.
        diagnostics: convergence figures, ``converged``, and ``verdict`` in words.
        settings: the arguments of ``fit`` as they were resolved, the ``seed`` and the package ``version``.
    """

    counts: xr.DataArray
    labels: xr.DataArray
    map_labels: xr.DataArray
    chain_labels: xr.DataArray
    similarity: xr.DataArray
    expected_counts: xr.DataArray
    draws: xr.Dataset
    clusters: xr.Dataset
    units: pd.DataFrame
    diagnostics: dict[str, Any]
    settings: dict[str, Any]

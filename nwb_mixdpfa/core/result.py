"""The result of fitting one epoch."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from .session import UNKNOWN_REGION

_ROWS_SHOWN = 12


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

    def __repr__(self) -> str:
        table = self._populations()
        lines = self._headlines()
        if len(table):
            lines += textwrap.indent(table.head(_ROWS_SHOWN).to_string(index=False), "  ").splitlines()
        if len(table) > _ROWS_SHOWN:
            lines.append(f"  and {len(table) - _ROWS_SHOWN} more")
        lines += textwrap.wrap(self.diagnostics.get("verdict", ""), 100)
        return "\n".join("".join(letter if letter.isprintable() else " " for letter in line) for line in lines)

    def _repr_html_(self) -> str:
        table = self._populations()
        title, *rest = map(html.escape, self._headlines())
        return (
            f"<div><p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>"
            + (table.to_html(index=False, max_rows=2 * _ROWS_SHOWN, border=0) if len(table) else "")
            + f"<p>{html.escape(self.diagnostics.get('verdict', ''))}</p></div>"
        )

    def _headlines(self) -> list[str]:
        epoch, bin_size = self.counts.attrs.get("epoch"), self.counts.attrs.get("bin_size")
        clustered = self.units["clustered"]
        populations = self.units["cluster"][clustered].nunique()
        return [
            f"Fit{f' of {epoch}' if epoch else ''}: {_count(populations, 'population')}, "
            f"{_count(int((~clustered).sum()), 'unclustered unit')}",
            f"{len(self.units)} units × {self.counts.sizes['time']} bins{f' of {bin_size} s' if bin_size else ''}; "
            f"{self.settings.get('method')} method, {_count(self.draws.sizes['chain'], 'chain')} × "
            f"{_count(self.draws.sizes['draw'], 'draw')}, seed {self.settings.get('seed')}",
        ]

    def _populations(self) -> pd.DataFrame:
        rows = []
        for cluster, members in self.units[self.units["clustered"]].groupby("cluster"):
            row = {
                "cluster": cluster,
                "units": len(members),
                "factors": int(self.clusters["n_factors"].sel(cluster=cluster)),
                "confidence": f"{members['confidence'].mean():.2f}",
            }
            if (self.units["region"] != UNKNOWN_REGION).any():
                regions = [f"{name} {n}" for name, n in members["region"].value_counts().items()]
                row["regions"] = ", ".join(regions[:4]) + (", …" if len(regions) > 4 else "")
            rows.append(row)
        return pd.DataFrame(rows)


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"

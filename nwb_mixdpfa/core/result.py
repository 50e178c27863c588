"""The result of fitting one epoch."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from .session import UNKNOWN_REGION

_ROWS_SHOWN = 12
_NAMES_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The populations found in one epoch, with the data and settings that gave them.

    An unclustered unit has a label too, so select on ``clustered`` before you count populations. Labels do not
    correspond between fits.

    Attributes:
        counts: (unit, time) the counts that were fitted, with all their coordinates and attributes.
        labels: (unit) the maxPEAR partition. 0 is the largest cluster; an unclustered unit has a label of its own.
        map_labels: (unit) the sampled partition with the highest log density.
        chain_labels: (chain, unit) each chain's own maxPEAR partition.
        similarity: (unit, other_unit) the share of draws, over all runs, in which two units are in one cluster. It is
            not a calibrated probability, and runs high in weak data.
        expected_counts: (unit, time) the posterior mean count, missing bins included.
        draws: ``labels`` and ``n_factors`` (chain, draw, unit), ``n_clusters`` and ``log_density`` (chain, draw).
        clusters: for every label, ``baseline``, ``baseline_low`` and ``baseline_high`` (cluster, time), which hold the
            shared signals at the members' mean coupling, and ``own_baseline``, which does not; ``factors`` (cluster,
            time, factor; NaN past a cluster's own number), ``n_factors`` and ``n_units`` (cluster). The dynamics are
            ``baseline_variance`` and ``baseline_ar`` (cluster), and ``factor_variance`` and ``factor_ar`` (cluster,
            factor): each trajectory's prior variance, and its correlation from one bin to the next. The paper's method
            has none of these four.
        units: by unit id, ``cluster``, ``clustered``, ``confidence``, ``region``, ``offset``, ``loadings`` (a tuple
            with one entry per factor of the unit's cluster) and ``dispersion``.
        diagnostics: convergence figures, ``converged``, and ``verdict`` in words.
        settings: the arguments of ``fit`` as they were resolved, the ``seed`` and the package ``version``.
        background: what is no population: ``signals`` (time, signal), ``coupling`` (unit, signal), ``covariates``
            (time, covariate), ``covariate_weight`` (unit, covariate), and by unit the ``variance`` of the log rate
            with its ``population_share``, ``private_share``, ``signal_share``, ``drift_share`` and
            ``covariate_share``. None in a fit stored before the model had these terms.

    Examples:
        >>> fit.units.query("clustered")["cluster"].nunique()
        3
        >>> fit.clusters["baseline"].sel(cluster=0).shape
        (500,)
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
    background: xr.Dataset | None = None

    def __repr__(self) -> str:
        table = self._populations()
        lines = [line for headline in self._headlines() for line in textwrap.wrap(headline, 100)]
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
            *filter(None, [background_finding(self)]),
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


def background_finding(fit: Fit) -> str:
    """Which terms beside the populations were looked for, found and used. Empty if none was looked for."""
    background, settings = fit.background, fit.settings
    if background is None:
        return ""

    def share(term: str) -> str:
        return f"{float(background[f'{term}_share'].mean()):.0%}"

    used, absent = [], []
    if n_signals := background.sizes["signal"]:
        used.append(f"{_count(n_signals, 'shared signal')} ({share('signal')})")
    elif settings.get("common_gain"):
        absent.append("common gain" if settings.get("shared") is None else "shared signal")
    if background.attrs["drift_cosines"]:
        used.append(f"private drift ({share('drift')})")
    elif settings.get("drift"):
        absent.append("private drift")
    if names := settings.get("covariates"):
        listed = ", ".join(names) if len(names) <= _NAMES_SHOWN else _count(len(names), "covariate")
        used.append(f"{listed} ({share('covariate')})")
    sentences = [f"Background, with its mean share of the fitted variance: {'; '.join(used)}."] * bool(used)
    return " ".join(sentences + [f"No {' or '.join(absent)} was found."] * bool(absent))


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"

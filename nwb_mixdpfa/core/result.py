"""The result of fitting one epoch."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from .session import UNKNOWN_REGION
from .words import counted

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
        map_labels: (unit) the draw with the highest log density. The default method draws no posterior sample, and
            gives ``labels`` here.
        chain_labels: (chain, unit) each chain's own maxPEAR partition.
        similarity: (unit, other_unit) the share of draws, over all runs, in which two units are in one cluster. It is
            not a calibrated probability, and runs high in weak data. At the fine resolution it is the share of
            resamples, each a random half of the time, whose search joins the two.
        expected_counts: (unit, time) the posterior mean count, missing bins included.
        draws: ``labels`` and ``n_factors`` (chain, draw, unit), ``n_clusters`` and ``log_density`` (chain, draw).
        clusters: for every label, ``baseline``, ``baseline_low`` and ``baseline_high`` (cluster, time), which hold the
            shared signals at the members' mean coupling, and ``own_baseline``, which does not; ``factors`` (cluster,
            time, factor; NaN past a cluster's own number), ``n_factors`` and ``n_units`` (cluster). The dynamics are
            ``baseline_variance`` and ``baseline_ar`` (cluster), and ``factor_variance`` and ``factor_ar`` (cluster,
            factor): each trajectory's prior variance, and its correlation from one bin to the next. The paper's method
            has none of these four.
        units: by unit id, ``cluster``, ``clustered``, ``confidence``, ``region``, ``offset``, ``loadings`` (a tuple
            with one entry per factor of the unit's cluster) and ``dispersion``. ``assembly`` is the unit's fine group,
            or -1; a fit of given labels, of the paper's method or from an earlier release may lack it. At the fine
            resolution there are no factors, and ``baseline_loading`` is the unit's signed weight on the baseline.
            ``nearest`` is the population besides its own that predicts a unit best in held-out time, or -1 if none
            clearly does, and ``nearest_share`` the share of its variance which that explains. An unclustered unit's
            ``reason`` is "too quiet", "on its own" or "torn between two". Its ``confidence`` is that it is alone, and
            is often high: filter on ``clustered`` as well.
        diagnostics: convergence figures, ``converged``, and ``verdict`` in words. A search by the default method adds
            ``steady``, the populations on which the chains agree.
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
        groups = self.units["cluster"][clustered].nunique()
        search = "fine resolution" if is_fine(self) else f"{self.settings.get('method')} method"
        return [
            f"Fit{f' of {epoch}' if epoch else ''}: {counted(groups, *group_nouns(self))}, "
            f"{counted(int((~clustered).sum()), 'unclustered unit')}",
            f"{len(self.units)} units × {self.counts.sizes['time']} bins{f' of {bin_size} s' if bin_size else ''}; "
            f"{search}, {counted(self.draws.sizes['chain'], 'chain')} × "
            f"{counted(self.draws.sizes['draw'], 'draw')}, seed {self.settings.get('seed')}",
            *filter(None, [unclustered_finding(self), background_finding(self), assemblies_finding(self)]),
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
            if is_fine(self):
                del row["factors"]
            if (self.units["region"] != UNKNOWN_REGION).any():
                regions = [f"{name} {n}" for name, n in members["region"].value_counts().items()]
                row["regions"] = ", ".join(regions[:4]) + (", …" if len(regions) > 4 else "")
            rows.append(row)
        return pd.DataFrame(rows)


def is_fine(source: Any) -> bool:
    """Whether the clusters of a fit, or of an answer about one, are assemblies."""
    return (source.settings if isinstance(source, Fit) else source.attrs).get("resolution") == "fine"


def group_nouns(source: Any) -> tuple[str, str]:
    """What one of those clusters is called, and several."""
    return ("assembly", "assemblies") if is_fine(source) else ("population", "populations")


def unclustered_finding(fit: Fit) -> str:
    """Why units are in no cluster, and a warning about their confidence. Empty if there are none, or no reasons."""
    if "reason" not in fit.units or fit.units["clustered"].all():
        return ""
    reasons = fit.units["reason"][~fit.units["clustered"]].value_counts()
    listed = ", ".join(f"{n} {reason.replace('its', 'their') if n > 1 else reason}" for reason, n in reasons.items())
    return f"Unclustered: {listed}. Confidence there is in being alone, so filter on clustered as well."


def n_assemblies(fit: Fit) -> int | None:
    """How many assemblies were found beside the populations. None if none were looked for."""
    return None if is_fine(fit) or "assembly" not in fit.units else int(fit.units["assembly"].max()) + 1


def assemblies_finding(fit: Fit) -> str:
    """The same in words."""
    if (number := n_assemblies(fit)) is None:
        return ""
    if not number:
        return "There are no assemblies, or groups that each follow one trajectory."
    assemblies = counted(number, "assembly", "assemblies")
    return f"At the fine resolution, {(fit.units['assembly'] >= 0).sum()} units are in {assemblies}."


def see_assemblies(fit: Fit) -> str:
    """Advice for when the populations say little, if there are assemblies that say more. It starts with a space."""
    if (number := n_assemblies(fit) or 0) < 2:
        return ""
    return (
        f" Look at the {number} assemblies, which tend to repeat better: they are in the column assembly of the "
        'units, and resolution="fine" (--resolution fine) fits their trajectories.'
    )


def background_finding(fit: Fit) -> str:
    """Which terms beside the populations were looked for, found and used. Empty if none was looked for."""
    background, settings = fit.background, fit.settings
    if background is None:
        return ""

    def share(term: str) -> str:
        return f"{float(background[f'{term}_share'].mean()):.0%}"

    used, absent = [], []
    if n_signals := background.sizes["signal"]:
        used.append(f"{counted(n_signals, 'shared signal')} ({share('signal')})")
    elif settings.get("common_gain"):
        absent.append("common gain" if settings.get("shared") is None else "shared signal")
    if background.attrs["drift_cosines"]:
        used.append(f"private drift ({share('drift')})")
    elif settings.get("drift"):
        absent.append("private drift")
    if names := settings.get("covariates"):
        listed = ", ".join(names) if len(names) <= _NAMES_SHOWN else counted(len(names), "covariate")
        used.append(f"{listed} ({share('covariate')})")
    sentences = []
    if used:
        sentences.append(f"Background, with its mean share of the fitted variance: {'; '.join(used)}.")
    if absent:
        sentences.append(f"No {' or '.join(absent)} was found.")
    if artefacts := len(background.attrs.get("artefact_bins", ())):
        sentences.append(f"The search left out {counted(artefacts, 'bin')} in which most units fired at once.")
    return " ".join(sentences)

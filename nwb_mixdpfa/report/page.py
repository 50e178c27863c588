"""One self-contained HTML page about a set of fits."""

from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from .._version import __version__
from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError
from ..core.result import UNKNOWN_REGION, Fit, background_finding
from ..questions.anatomy import compare_anatomy, unit_groups
from ..questions.behaviour import behaviour_finding
from ..questions.epochs import Comparison
from . import panels, prose

_TRACES = {"log_density": "log density", "n_clusters": "clusters", "n_factors": "factors"}


def write_report(
    fits: Fit | Mapping[str, Fit],
    path: StrPath,
    *,
    comparison: Comparison | None = None,
    behaviour: pd.DataFrame | None = None,
    trust: Mapping[str, pd.DataFrame] | None = None,
    by: str | pd.Series = "region",
    title: str = "Functional populations",
    overwrite: bool = False,
) -> Path:
    """Write findings, figures, settings and a methods paragraph as one HTML file. Nothing is refitted.

    Without ``trust``, the page's verdict rests on the agreement of the chains alone.

    Args:
        fits: a fit, or fits by the name of their epoch.
        path: the file to write.
        comparison: from ``compare_epochs``.
        behaviour: from ``compare_behaviour``.
        trust: from ``assess``, by the name of the epoch.
        by: the unit column that clusters are set against, as in ``compare_anatomy``.
        title: the page's heading.
        overwrite: replace the file if it exists.

    Examples:
        >>> mx.write_report({"rest_1": fit}, "rest.html").name
        'rest.html'
    """
    if isinstance(fits, Fit):
        fits = {str(fits.counts.attrs.get("epoch", "epoch")): fits}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("write_report needs a Fit, or fits by the name of their epoch.")
    if not isinstance(trust, Mapping | None):
        raise InputError("trust must map each epoch's name to its table, as in {name: assess(fit)}.")
    trust = trust or {}
    named = [*trust, *(comparison.epochs if comparison else []), *([] if behaviour is None else behaviour["epoch"])]
    if strangers := [name for name in named if name not in fits]:
        raise InputError(f"An analysis is about the epoch {strangers[0]}, which is not among these fits. Add its fit.")
    check_report(path, overwrite=overwrite)

    epochs = [
        _epoch(name, fit, by, None if behaviour is None else behaviour[behaviour["epoch"] == name], trust.get(name))
        for name, fit in fits.items()
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    page = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        title=title,
        version=__version__,
        epochs=epochs,
        by=epochs[0]["by"],
        warnings=prose.warnings(fits, trust),
        comparison=comparison and _comparison({name: fits[name] for name in comparison.epochs}, comparison),
        settings=_settings(fits),
        methods=prose.methods(fits, comparison, behaviour, trust, any(epoch["tested"] for epoch in epochs)),
    )
    with replacing(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")
    return Path(path)


def check_report(path: StrPath, *, overwrite: bool) -> None:
    """Refuse a place where a page cannot or should not be written."""
    if Path(path).suffix.lower() not in (".html", ".htm"):  # with overwrite, a slip could cost a recording
        raise InputError(f"A report is an HTML page, so {path} should end in .html.")
    check_writable(path, overwrite=overwrite)


def _epoch(
    name: str, fit: Fit, by: str | pd.Series, behaviour: pd.DataFrame | None, trust: pd.DataFrame | None
) -> dict[str, Any]:
    anatomy = compare_anatomy(fit, by)
    groups = unit_groups(fit, by)
    clusters = []
    for label, members in fit.units.groupby(fit.units["cluster"].where(fit.units["clustered"], len(fit.units))):
        real = bool(members["clustered"].iloc[0])
        makeup = groups.loc[members.index].replace("", UNKNOWN_REGION).value_counts()
        clusters.append(
            {
                "label": label if real else "unclustered",
                "units": members.index.tolist(),
                "n_factors": int(fit.clusters["n_factors"].sel(cluster=label)) if real else None,
                "confidence": members["confidence"].mean(),
                "groups": list(makeup.items()) if anatomy.sizes["group"] else [],
            }
        )
    figures = fit.diagnostics
    return {
        "name": name,
        "by": anatomy.attrs["by"],
        "found": prose.found(fit),
        "background": background_finding(fit),
        "passed": figures["converged"] if trust is None else bool(trust.loc["overall", "passed"]),
        "verdict": figures["verdict"] if trust is None else trust.loc["overall", "finding"],
        "checks": [] if trust is None else list(trust.drop(index="overall").itertuples()),
        "anatomy": anatomy.attrs["finding"],
        "tested": bool(anatomy["p_value"].notnull()),
        "behaviour": None if behaviour is None else behaviour_finding(behaviour),
        "clusters": clusters,
        "traces": {
            words: [figures.get(f"{figure}_{trace}") for figure in ("rhat", "ess", "geweke")]
            for trace, words in _TRACES.items()
        },
        "pictures": panels.epoch_pictures(fit, by, anatomy, behaviour),
    }


def _comparison(fits: Mapping[str, Fit], comparison: Comparison) -> dict[str, Any]:
    pairs = comparison.pairs
    moves = comparison.moves.groupby(["epoch", "other_epoch"]).size()
    pairs["n_moves"] = [moves.get(pair, 0) for pair in zip(pairs["epoch"], pairs["other_epoch"], strict=True)]
    return {
        "summary": prose.changes(comparison),
        "pairs": list(pairs.itertuples()),
        "pictures": panels.comparison_pictures(fits, comparison),
    }


def _settings(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Each setting's value: one where the epochs share it, else one for each epoch."""
    columns = [prose.settings(fit) for fit in fits.values()]
    rows = {}
    for key in dict.fromkeys(key for column in columns for key in column):
        values = [column.get(key, "–") for column in columns]
        rows[key] = values[:1] if len(set(values)) == 1 else [f"{n}: {v}" for n, v in zip(fits, values, strict=True)]
    return rows


def _number(value: float | None, digits: int = 2) -> str:
    return "–" if value is None or pd.isna(value) else f"{value:.{digits}f}"

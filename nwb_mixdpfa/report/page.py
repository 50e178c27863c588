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
from ..questions.replication import replication_finding
from . import answers, methods, panels, prose

_TRACES = {"log_density": "log density", "n_clusters": "clusters", "n_factors": "factors"}


def write_report(
    fits: Fit | Mapping[str, Fit],
    path: StrPath,
    *,
    comparison: Comparison | None = None,
    behaviour: pd.DataFrame | None = None,
    trust: Mapping[str, pd.DataFrame] | None = None,
    replication: Mapping[str, pd.DataFrame] | None = None,
    analyses: Mapping[str, Mapping[str, Any]] | None = None,
    by: str | pd.Series = "region",
    title: str = "Functional populations",
    overwrite: bool = False,
) -> Path:
    """Write findings, figures, settings and a methods paragraph as one HTML file. Nothing is refitted.

    Without ``replication`` and ``trust``, the page's verdict rests on the agreement of the chains alone.

    Args:
        fits: a fit, or fits by the name of their epoch.
        path: the file to write.
        comparison: from ``compare_epochs``.
        behaviour: from ``compare_behaviour``.
        trust: from ``assess``, by the name of the epoch.
        replication: from ``replicate``, by the name of the epoch.
        analyses: these and other answers by epoch and name, as ``write_results`` takes them and ``read_analyses``
            gives them.
        by: the unit column that populations are set against, as in ``compare_anatomy``.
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
    stored = _gather(analyses, trust=trust, replication=replication)
    trust = {name: results["trust"] for name, results in stored.items() if "trust" in results}
    ties = [table for results in stored.values() for kind, table in results.items() if _is(kind, "behaviour")]
    if behaviour is None and ties:
        behaviour = pd.concat(ties, ignore_index=True)
    named = [*stored, *(comparison.epochs if comparison else []), *([] if behaviour is None else behaviour["epoch"])]
    if strangers := [name for name in named if name not in fits]:
        raise InputError(f"An analysis is about the epoch {strangers[0]}, which is not among these fits. Add its fit.")
    check_report(path, overwrite=overwrite)

    epochs = [
        _epoch(
            name, fit, by, None if behaviour is None else behaviour[behaviour["epoch"] == name], stored.get(name, {})
        )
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
        questions=_questions(epochs),
        comparison=comparison and _comparison({name: fits[name] for name in comparison.epochs}, comparison),
        settings=_settings(fits),
        methods=methods.paragraph(fits, comparison, behaviour, stored, [text for e in epochs for text in e["methods"]]),
    )
    with replacing(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")
    return Path(path)


def check_report(path: StrPath, *, overwrite: bool) -> None:
    """Refuse a place where a page cannot or should not be written."""
    if Path(path).suffix.lower() not in (".html", ".htm"):  # with overwrite, a slip could cost a recording
        raise InputError(f"A report is an HTML page, so {path} should end in .html.")
    check_writable(path, overwrite=overwrite)


def _is(name: Any, kind: str) -> bool:
    return str(name).partition(":")[0] == kind


def _gather(analyses: Any, **by_kind: Any) -> dict[str, dict[str, Any]]:
    """All answers, by epoch and name."""
    if not isinstance(analyses, Mapping | None) or not all(isinstance(v, Mapping) for v in (analyses or {}).values()):
        raise InputError("analyses must hold each epoch's answers by name, as in {'rest': {'trust': assess(fit)}}.")
    stored = {name: dict(results) for name, results in (analyses or {}).items() if results}
    for kind, tables in by_kind.items():
        if not isinstance(tables, Mapping | None):
            function = "assess" if kind == "trust" else "replicate"
            raise InputError(f"{kind} must map each epoch's name to its table, as in {{name: {function}(fit)}}.")
        for name, table in (tables or {}).items():
            stored.setdefault(name, {})[kind] = table
    return stored


def _epoch(
    name: str, fit: Fit, by: str | pd.Series, behaviour: pd.DataFrame | None, stored: Mapping[str, Any]
) -> dict[str, Any]:
    anatomy, trust, replication = compare_anatomy(fit, by), stored.get("trust"), stored.get("replication")
    sizes = fit.units["cluster"][fit.units["clustered"]].value_counts().to_dict()
    if replication is not None and ("repeats" not in replication or replication["n_units"].to_dict() != sizes):
        raise InputError(f"The replication of {name} is not about this fit's populations. Give replicate(fit).")
    further = answers.shown({kind: v for kind, v in stored.items() if kind != f"anatomy:{anatomy.attrs['by']}"})
    drawings = [answer.drawing(fit, result) for answer, result in further if answer.drawing]
    fleeting = [] if replication is None else replication.index[~replication["repeats"]].tolist()
    figures = fit.diagnostics
    # R-hat and its kin suppose one stationary chain, and the default method pools separate searches.
    traces = _TRACES if fit.settings["method"] == "paper" else {}
    return {
        "name": name,
        "by": anatomy.attrs["by"],
        "found": prose.found(fit),
        "background": background_finding(fit),
        "replication": None if replication is None else replication_finding(replication),
        "repeating": replication is not None and bool(replication["repeats"].any()),
        "passed": figures["converged"] if trust is None else bool(trust.loc["overall", "passed"]),
        "judged": trust is not None or fit.settings.get("labels") is None or not figures["converged"],
        "verdict": figures["verdict"] if trust is None else trust.loc["overall", "finding"],
        "checks": [] if trust is None else trust.drop(index="overall").to_dict("records"),
        "anatomy": anatomy.attrs["finding"],
        "behaviour": None if behaviour is None else behaviour_finding(behaviour),
        "answers": [(answer.question, answer.finding(result)) for answer, result in further],
        "methods": [answer.method(result) for answer, result in [(answers.ANSWERS["anatomy"], anatomy), *further]],
        "clusters": _clusters(fit, unit_groups(fit, by), replication, trust),
        "traces": {
            words: [figures.get(f"{figure}_{trace}") for figure in ("rhat", "ess", "geweke")]
            for trace, words in traces.items()
        },
        "pictures": panels.epoch_pictures(fit, by, anatomy, behaviour, fleeting, filter(None, drawings)),
    }


def _clusters(
    fit: Fit, groups: pd.Series, replication: pd.DataFrame | None, trust: pd.DataFrame | None
) -> list[dict[str, Any]]:
    """A row for each population, those that repeat first, and one for the unclustered units."""
    explained = {} if trust is None else trust.attrs.get("explained_by", {})
    rows = []
    for label, members in fit.units.groupby(fit.units["cluster"].where(fit.units["clustered"], len(fit.units))):
        real = bool(members["clustered"].iloc[0])
        makeup = groups.loc[members.index].replace("", UNKNOWN_REGION).value_counts()
        rows.append(
            {
                "label": label if real else "unclustered",
                "units": members.index.tolist(),
                "n_factors": int(fit.clusters["n_factors"].sel(cluster=label)) if real else None,
                "confidence": members["confidence"].mean(),
                "groups": list(makeup.items()) if (groups != "").any() else [],
                "again": replication.loc[label].to_dict() if real and replication is not None else None,
                "explained": explained.get(label) if real else None,
            }
        )
    return sorted(rows, key=lambda row: not (row["again"] and row["again"]["repeats"]))


def _questions(epochs: list[dict[str, Any]]) -> dict[str, list[tuple[int, dict[str, Any], str]]]:
    """By question, each finding with its epoch and that epoch's number."""
    questions: dict[str, list[tuple[int, dict[str, Any], str]]] = {}
    for number, epoch in enumerate(epochs, 1):
        for question, finding in epoch["answers"]:
            questions.setdefault(question, []).append((number, epoch, finding))
    return questions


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

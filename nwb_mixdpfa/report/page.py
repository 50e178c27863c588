"""One self-contained HTML page about a set of fits, or about a folder of them."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..catalogue import question_of, questions
from ..catalogue.behaviour import Behaviour
from ..catalogue.change import confirmed_moves, side_by_side
from ..catalogue.question import Drawing, Study
from ..core.atomic import StrPath
from ..core.errors import InputError
from ..core.result import UNKNOWN_REGION, Fit, assemblies_finding, background_finding, group_nouns
from ..questions.epochs.agreement import Comparison
from ..questions.provenance import check_origin
from ..questions.trust.replication import FEWEST_UNITS
from ..results.summary import summarise
from . import methods, panels, prose
from .cards import cards
from .folder_page import folder_context
from .journal import check_folder, save_figures
from .lead_figure import lead_figure
from .portrait import Portrait, portraits_of
from .rendering import check_report, render
from .wording import in_its_words, wording
from .working import channels_by_name

_TITLE = "Functional populations"
_TRACES = {"log_density": "log density", "n_clusters": "clusters", "n_factors": "factors"}


def write_report(
    fits: Fit | Mapping[str, Fit] | StrPath,
    path: StrPath | None,
    *,
    comparison: Comparison | None = None,
    behaviour: pd.DataFrame | None = None,
    trust: Mapping[str, pd.DataFrame] | None = None,
    replication: Mapping[str, pd.DataFrame] | None = None,
    analyses: Mapping[str, Mapping[str, Any]] | None = None,
    conditions: str | Sequence[str] = (),
    series: Any = None,
    by: str | pd.Series = "region",
    title: str = _TITLE,
    figures: StrPath | None = None,
    overwrite: bool = False,
) -> Path:
    """Write findings, figures, settings and a methods paragraph as one HTML file. Nothing is refitted.

    Without ``replication`` and ``trust``, the page's verdict rests on the agreement of the chains alone.

    Args:
        fits: a fit, or fits by the name of their epoch. A folder of results gives a page about its animals.
        path: the file to write. With None, only ``figures`` is written, and returned.
        comparison: from ``compare_epochs``.
        behaviour: from ``compare_behaviour``.
        trust: from ``assess``, by the name of the epoch.
        replication: from ``replicate``, by the name of the epoch.
        analyses: these and other answers by epoch and name, as ``write_results`` takes them and ``read_analyses``
            gives them.
        conditions: the trials' columns by which responses are sorted. By default, those that look like conditions.
        series: behaviour to test and to draw over the activity,
            as ``compare_behaviour`` takes it, or several by name.
        by: the unit column that populations are set against, as in ``compare_anatomy``.
        title: the page's heading.
        figures: a folder in which to save every figure as PDF and SVG, beside a CSV of what it shows.
        overwrite: replace files that exist.

    Examples:
        >>> mx.write_report({"rest_1": fit}, "rest.html").name
        'rest.html'
    """
    check_places(path, figures, overwrite=overwrite)
    if isinstance(fits, str | os.PathLike):
        context = folder_context(summarise(fits))
        drawings = [
            (f"{own['name']} animals", picture.drawing) for own in context["epochs"] for picture in own["pictures"]
        ]
        return _write("folder.html", path, figures, drawings, overwrite, title=title, **context)
    if isinstance(fits, Fit):
        fits = {str(fits.counts.attrs.get("epoch", "epoch")): fits}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("write_report needs a Fit, or fits by the name of their epoch.")
    stored = _gather(analyses, trust=trust, replication=replication)
    trust = {name: results["trust"] for name, results in stored.items() if "trust" in results}
    named = [*stored, *(comparison.epochs if comparison else []), *([] if behaviour is None else behaviour["epoch"])]
    if strangers := [name for name in named if name not in fits]:
        raise InputError(f"An analysis is about the epoch {strangers[0]}, which is not among these fits. Add its fit.")
    series = channels_by_name(series)
    stored = {name: stored.get(name, {}) for name in fits}
    if behaviour is not None:
        stored = {name: _with_ties(own, behaviour[behaviour["epoch"] == name], series) for name, own in stored.items()}
    for name, fit in fits.items():
        if comparison and name in comparison.epochs:
            check_origin("comparison", comparison, name, fit)
    portraits = portraits_of(fits, stored, conditions, series, by)

    study = Study(portraits, comparison)
    epochs = [_epoch(name, portrait, by, len(fits) > 1) for name, portrait in portraits.items()]
    between = _comparison(portraits, comparison) if comparison else None
    drawings = [named for epoch in epochs for named in _named_drawings(epoch, portraits[epoch["name"]])]
    drawings += [(f"between epochs {own.title}", own.drawing) for own in (between["pictures"] if between else ())]
    return _write(
        "page.html",
        path,
        figures,
        drawings,
        overwrite,
        title=title,
        lead_epoch=next((epoch for epoch in epochs if epoch["cards"]), epochs[0]),
        worded=wording(portraits, title.removeprefix(_TITLE)),
        epochs=epochs,
        by=epochs[0]["by"],
        warnings=prose.warnings(fits, trust),
        fewest_units=FEWEST_UNITS,
        sections=[section for question in questions().values() for section in question.sections(study)],
        comparison=between,
        settings=_settings(fits),
        methods=methods.paragraph(study),
    )


def check_places(path: StrPath | None, figures: StrPath | None, *, overwrite: bool) -> None:
    """Refuse, before any work, a page or a folder of figures that could not be written."""
    if path is None and figures is None:
        raise InputError("Say what to write: a page (-o REPORT.html), figures (--figures FOLDER), or both.")
    if path is not None:
        check_report(path, overwrite=overwrite)
    if figures is not None:
        check_folder(figures, overwrite=overwrite)


def _write(
    template: str, path: StrPath | None, figures: StrPath | None, drawings: list[Any], overwrite: bool, **context: Any
) -> Path:
    written = [] if path is None else [render(template, path, overwrite, **context)]
    if figures is not None:
        written.append(save_figures(drawings, figures, overwrite=overwrite))
    return written[0]


def _named_drawings(epoch: Mapping[str, Any], portrait: Portrait) -> Iterator[tuple[str, Drawing]]:
    named: list[tuple[str | None, Any]] = [("overview", epoch["lead"])]
    named += [(f"{group_nouns(portrait.fit)[0]} {card['label']}", card["picture"]) for card in epoch["cards"]]
    named += [(None, picture) for picture in (*epoch["further"], *epoch["pictures"])]
    for name, picture in named:
        if picture and picture.drawing:
            title, caption = in_its_words(portrait, [picture.title, picture.caption])
            yield f"{epoch['name'][:30]} {name or title}", picture.drawing._replace(title=title, caption=caption)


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


def _with_ties(stored: Mapping[str, Any], rows: pd.DataFrame, series: Mapping[str, Any]) -> dict[str, Any]:
    """An epoch's answers with these rows of ``compare_behaviour`` in the place of any others."""
    variables = [name if name in series else name.partition("[")[0] for name in rows["series"]]
    ties = {
        f"behaviour:{name}": own for name, own in rows.groupby(pd.Series(variables, rows.index, object), sort=False)
    }
    others = {kind: answer for kind, answer in stored.items() if not isinstance(question_of(kind), Behaviour)}
    return others | (ties or {"behaviour:": rows})


def _epoch(name: str, portrait: Portrait, by: str | pd.Series, among_others: bool) -> dict[str, Any]:
    fit, trust, replication = portrait.fit, portrait.answers.get("trust"), portrait.answers.get("replication")
    drawings = (
        [own for question in questions().values() for own in question.drawings(portrait)] if portrait.members else []
    )
    lead = lead_figure(portrait)
    fleeting = [] if replication is None else replication.index[~replication["repeats"]].tolist()
    figures = fit.diagnostics
    # R-hat and its kin suppose one stationary chain, and the default method pools separate searches.
    traces = _TRACES if fit.settings["method"] == "paper" else {}
    return {
        "name": name,
        "by": portrait.anatomy.attrs["by"],
        "found": prose.found(fit),
        "background": f"{background_finding(fit)} {assemblies_finding(fit)}".strip(),
        "replicated": replication is not None,
        "checks": [] if trust is None else trust.drop(index="overall").to_dict("records"),
        "clusters": _clusters(fit, portrait.groups, replication, trust),
        "traces": {
            words: [figures.get(f"{figure}_{trace}") for figure in ("rhat", "ess", "geweke")]
            for trace, words in traces.items()
        },
        "lead": panels.picture(*(lead._replace(title=f"{lead.title} in {name}") if among_others else lead), exact=True),
        "cards": cards(portrait, among_others),
        "further": [panels.picture(*drawing) for drawing in drawings if drawing],
        "pictures": panels.epoch_pictures(fit, by, portrait.anatomy, portrait.colours, fleeting),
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


def _comparison(portraits: Mapping[str, Portrait], comparison: Comparison) -> dict[str, Any]:
    pairs = comparison.pairs
    moves = comparison.moves.groupby(["epoch", "other_epoch"]).size()
    pairs["n_moves"] = [moves.get(pair, 0) for pair in zip(pairs["epoch"], pairs["other_epoch"], strict=True)]
    confirmed = confirmed_moves(comparison)
    return {
        "pairs": list(pairs.itertuples()),
        "fates": list(comparison.fates.query("fate != 'kept'").itertuples()),
        "moves": list(confirmed.itertuples()),
        "pictures": [panels.picture(*drawing) for drawing in side_by_side(comparison, portraits)],
    }


def _settings(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Each setting's value: one where the epochs share it, else one for each epoch."""
    columns = [prose.settings(fit) for fit in fits.values()]
    rows = {}
    for key in dict.fromkeys(key for column in columns for key in column):
        values = [column.get(key, "–") for column in columns]
        rows[key] = values[:1] if len(set(values)) == 1 else [f"{n}: {v}" for n, v in zip(fits, values, strict=True)]
    return rows

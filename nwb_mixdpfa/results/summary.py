"""Many files of results as one tidy table."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from ..catalogue import question_of
from ..catalogue.change import fate_columns
from ..catalogue.question import Question
from ..core.atomic import StrPath
from ..core.errors import InputError
from ..core.result import UNKNOWN_REGION, Fit
from ..core.selection import some
from ..core.words import apart
from ..questions.anatomy import compare_anatomy
from ..questions.animals import chance_of, per_animal, per_group
from ..questions.epochs.lineages import matched_numbers
from ..recordings.nwb.hdf5 import HDF5Contents, open_nwb
from .module import read_contents
from .store import read_analyses, read_comparison, read_results

Per = Literal["epoch", "population", "animal", "group"]

LABEL = "label "  # starts the rows of a file's table of contents that came from a manifest
_ANIMAL = re.compile(
    r"(animal|subject|subj|sub|participant|patient|mouse|rat|monkey|macaque|marmoset|ferret|cat|bird|fish|individual|donor)"
    r"(id|name|number|num|no|nr|code|label|nickname|identifier)?"
)
_KEYS = ("recording", "epoch", "animal", "group")


def summarise(results: StrPath | Iterable[StrPath], *, per: Per = "epoch") -> pd.DataFrame:
    """One table about many files of results, with the answers that are stored in them.

    Recordings of one animal are not independent, and nor are its populations: test over the rows of ``per="animal"``.
    More units and longer epochs give more populations, so compare groups that are alike in both.

    Args:
        results: a folder, such as that of ``batch``, or paths of files. A file's ``animal`` and ``group`` come from
            the batch's manifest, or else the animal is its NWB subject.
        per: what a row is. "epoch" is one epoch of one recording, and "population" one population in it, with a
            ``matched_population`` number that holds across the recording's epochs. "animal" averages an animal's
            recordings. "group" gives each measure's mean over animals, with uncorrected p-values.

    Returns:
        For "epoch": ``recording`` (the file's stem), ``epoch``, ``animal``, ``group``, ``n_units``, ``n_populations``,
        ``clustered_share``, ``same_region`` and more. A stored answer adds the share of populations with its verdict,
        such as ``differs:side``.

    Examples:
        >>> mx.summarise(["annotated.nwb"])[["recording", "epoch", "n_units"]].values.tolist()
        [['annotated', 'rest_1', 24], ['annotated', 'task_1', 24]]
    """
    if per not in get_args(Per):
        raise InputError(f"per is {per!r}. Choose one of: {', '.join(get_args(Per))}.")
    labelled: list[tuple[dict[str, str], dict[str, str], dict[str, Any]]] = []
    ours = {"recording", "epoch", "cluster"}
    copies: dict[Any, Path] = {}
    for name, path, labels, fits, analyses in _read_all(results):
        numbers, comparison = matched_numbers(fits), read_comparison(path)
        for epoch, fit in fits.items():
            populations = _populations(fit, numbers[epoch], analyses[epoch])
            shares, fates = fate_columns(comparison, epoch, fit) if comparison else ({}, {})
            figures = _epoch(fit, populations.assign(**shares), analyses[epoch])
            populations = populations.assign(**shares, **fates)
            ours |= {*figures, *populations}
            own = populations.reset_index().to_dict("records") if per == "population" else [figures]
            labelled += [({"recording": name, "epoch": epoch}, labels, row) for row in own]
            key = epoch, fit.counts.shape, hash(np.nan_to_num(fit.counts.values).tobytes())
            if copies.setdefault(key, path) != path:
                warnings.warn(f"{path} has the same counts as {copies[key]}, so they count twice.", stacklevel=2)
    titles = {title for _, labels, _ in labelled for title in labels}
    names = {title: apart(title, ours | titles, "manifest_") for title in titles & ours}
    rows = [
        head | {names.get(title, title): text for title, text in labels.items()} | row for head, labels, row in labelled
    ]
    table = pd.DataFrame(rows, columns=None if rows else [*_KEYS, "cluster"])
    text = [name for name in table if any(isinstance(value, str) for value in table[name])]
    table = (
        table[text + [name for name in table if name not in text]].fillna(dict.fromkeys(text, "")) if rows else table
    )
    if per in ("epoch", "population"):
        return table
    return per_animal(table) if per == "animal" else per_group(per_animal(table))


def _read_all(results: Any) -> Iterator[tuple[str, Path, dict[str, str], dict[str, Fit], dict[str, Any]]]:
    """Each file's name, path, labels, fits and analyses, one at a time. In a folder, others are passed over."""
    given = (
        [results] if isinstance(results, str | os.PathLike) else list(results) if isinstance(results, Iterable) else []
    )
    if isinstance(results, Mapping) or not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("summarise takes a folder of results, or their paths. Store fits with write_results first.")
    named: dict[Path, bool] = {}  # by path, whether it was asked for by name
    for path in (Path(path).expanduser() for path in given):
        if not path.exists():
            raise InputError(f"There is no file or folder {path}. Check the path.")
        inside = sorted(path.iterdir()) if path.is_dir() else []
        named |= {own: False for own in inside if own.suffix.lower() == ".nwb" and not own.name.startswith(".")}
        named |= {} if path.is_dir() else {path: True}
    stems = [path.stem for path in named]
    faults = []
    for path, by_name in named.items():
        try:
            fits, analyses = read_results(path), read_analyses(path)
        except InputError as error:
            if by_name:
                raise
            faults.append(path.name)
            warnings.warn(f"Left out of the summary: {error}", stacklevel=3)
        else:
            name = path.stem if stems.count(path.stem) == 1 else path.with_suffix("").as_posix()
            yield name, path, _labels(path), fits, analyses
    if len(faults) == len(named):
        raise InputError(f"There are no results in {some(map(str, given))}. Give the folder that `batch` wrote.")


def _labels(path: Path) -> dict[str, str]:
    with open_nwb(path) as file:
        labels = {"animal": HDF5Contents(file).text("general/subject/subject_id") or "", "group": ""}
        facts = read_contents(file, path).facts
    given = {key.removeprefix(LABEL): text for key, text in facts.items() if key.startswith(LABEL) and text}
    if title := animal_column(given):
        labels["animal"] = given[title]
    return labels | given


def animal_column(titles: Iterable[str]) -> str | None:
    """The first of a manifest's columns whose title says that it names the animal, such as participant_id."""
    return next((title for title in titles if _ANIMAL.fullmatch(re.sub(r"[\W_]", "", title.casefold()))), None)


def _populations(fit: Fit, numbers: Mapping[int, int], analyses: Mapping[str, Any]) -> pd.DataFrame:
    members = fit.units[fit.units["clustered"]].groupby("cluster")
    table = pd.DataFrame({"matched_population": pd.Series(numbers, dtype=int), "n_units": members.size()})
    table["confidence"] = members["confidence"].mean()
    table["n_factors"] = fit.clusters["n_factors"].to_series()
    table["main_region"] = members["region"].agg(lambda regions: regions.mode()[0])
    shares = members["region"].agg(lambda regions: regions.value_counts(normalize=True).max())
    table["main_region_share"] = shares.where(table["main_region"] != UNKNOWN_REGION).astype(float)
    for name, values in _answered(analyses, lambda question: question.population_columns).items():
        table[name] = values
    return table.rename_axis("cluster")


def _epoch(fit: Fit, populations: pd.DataFrame, analyses: Mapping[str, Any]) -> dict[str, Any]:
    n_units, n_bins = fit.counts.shape
    anatomy, background = compare_anatomy(fit), fit.background
    row = {
        "n_units": n_units,
        "n_bins": n_bins,
        "duration": round(n_bins * fit.counts.attrs.get("bin_size", np.nan), 9),
        "converged": bool(fit.diagnostics["converged"]),
        "n_populations": len(populations),
        "clustered_share": populations["n_units"].sum() / n_units,
        "largest_share": max(populations["n_units"], default=0) / n_units,
        "confidence": fit.units["confidence"][fit.units["clustered"]].mean(),
        "population_share": np.nan if background is None else float(background["population_share"].mean()),
        "n_signals": np.nan if background is None else background.sizes["signal"],
        "same_region": float(anatomy["same_group"]),
        chance_of("same_region"): float(anatomy["chance"]),
    }
    answers = populations.loc[:, "main_region_share":].iloc[:, 1:]
    return row | answers.astype(float).mean().to_dict() | _answered(analyses, lambda question: question.epoch_columns)


def _answered(analyses: Mapping[str, Any], part: Callable[[Question], Callable[[Any], Any]]) -> dict[str, Any]:
    """The columns that stored answers give, each named with its answer's subject, as in "tuned:speed"."""
    columns: dict[str, Any] = {}
    for name, answer in analyses.items():
        if question := question_of(name):
            subject = name.removeprefix(question.name)
            columns |= {column + subject: values for column, values in part(question)(answer).items()}
    return columns

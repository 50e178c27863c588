"""The page's sentences are written of populations. Where a fit is at the fine resolution, they speak of assemblies."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from markupsafe import Markup, escape

from ..core.result import is_fine
from ..core.words import of_assemblies
from .portrait import Portrait


def wording(portraits: Mapping[str, Portrait], title: str) -> Callable[..., str]:
    """Gives some HTML in the words for its epoch's resolution, or with no epoch for the one that all have."""
    fine = {name for name, portrait in portraits.items() if is_fine(portrait.fit)}
    theirs = [escape(name) for name in (title, *portraits, *(n for name in fine for n in _names(portraits[name])))]

    def worded(part: str, epoch: str | None = None) -> str:
        is_of_assemblies = len(fine) == len(portraits) if epoch is None else epoch in fine
        return Markup(of_assemblies(str(part), theirs)) if is_of_assemblies else part

    return worded


def in_its_words(portrait: Portrait, texts: Iterable[str]) -> list[str]:
    """The same for plain text about one epoch."""
    theirs = _names(portrait) if is_fine(portrait.fit) else None
    return [text if theirs is None else of_assemblies(text, theirs) for text in texts]


def _names(portrait: Portrait) -> list[Any]:
    """All that the user named."""
    fit, groups = portrait.fit, portrait.groups
    names = [*portrait.series, *(kind.partition(":")[2] for kind in portrait.answers), groups.name, *groups.unique()]
    for key, coord in fit.counts.coords.items():
        names += [key, *(set(coord.values.ravel().tolist()) if coord.dtype.kind in "OU" else ())]
    return [*names, *(fit.settings["covariates"] or ())]

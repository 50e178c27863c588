"""Which populations repeat?"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from ..core.errors import InputError
from .question import (
    Finding,
    Question,
    Request,
    Section,
    Study,
    population_sizes,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit


class Replication(Question):
    name, place = "replication", 0
    heading, verdict = "Which populations repeat?", "repeats"
    words: ClassVar = {"repeats": "share that repeat"}

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        return f"{epoch}: {self.finding(answer)}"

    def is_about(self, answer: Any, fit: Fit) -> bool:
        return "repeats" in answer and answer["n_units"].to_dict() == population_sizes(fit)

    def finding(self, answer: pd.DataFrame) -> str:
        from ..questions.trust.replication import replication_finding

        return replication_finding(answer)

    def sections(self, study: Study) -> Iterator[Section]:
        if not (tables := self._tables(study)):
            advice = "Run `nwb-mixdpfa report --trust` or `mx.replicate`."
            yield Section(self.heading, advice=f"Not tested, so any population below may be a passing one. {advice}")
            return
        found = {name: Finding(name, self.finding(own), bool(own["repeats"].any())) for name, own in tables.items()}
        yield Section(self.heading, [found.get(name, Finding(name, "Not tested.")) for name in study.epochs])

    def methods(self, study: Study) -> Iterator[str]:
        from ..questions.trust import replication

        if not (tables := self._tables(study)):
            return
        outcome = ", ".join(f"{table['repeats'].sum()} of {len(table)} in {name}" for name, table in tables.items())
        matches = all("between_halves" in table for table in tables.values())  # earlier releases tested the overlap
        tested = "the overlap of those two matches beat" if matches else "beat"
        yield (
            "The earlier and later half of an epoch were refitted freely. A population of "
            f"{replication.FEWEST_UNITS} or more units was said to repeat if its Jaccard "
            f"overlap with its best match was above {replication.LEAST_OVERLAP:g} in both, {tested} that of random "
            f"sets of units (p ≤ {replication.LEVEL:g}, Bonferroni-corrected; not asked of a population of nearly all "
            f"units), and its overlap did not exceed {replication.LEAST_OVERLAP:g} in a control that kept only each "
            "unit's drift, unless "
            f"its members were also correlated beyond their drift in each half ({outcome}). Its core is the units "
            f"that were together in at least {replication.CORE_SIMILARITY:.0%} of the draws, on average, "
            "of the whole and of each half."
        )

    def _tables(self, study: Study) -> dict[str, pd.DataFrame]:
        return {name: epoch.answers[self.name] for name, epoch in study.epochs.items() if self.name in epoch.answers}


def replicate_each(fits: Mapping[str, Fit], cores: int | None = None) -> dict[str, pd.DataFrame]:
    """The table of ``replicate`` for each epoch that can be halved. Of the others, says why not."""
    from ..questions.trust.replication import halves_of, replicate

    tables = {}
    for name, fit in fits.items():
        try:
            halves_of(fit)
        except InputError as error:
            warnings.warn(f"Skipped the test of which populations of {name} repeat. {error}", stacklevel=2)
        else:
            tables[name] = replicate(fit, cores=cores)
    return tables

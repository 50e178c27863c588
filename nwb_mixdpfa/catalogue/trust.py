"""Can a fit be trusted?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .question import (
    CORES,
    Finding,
    Question,
    Request,
    Section,
    Study,
)
from .replication import replicate_each

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit


class Trust(Question):
    name, place = "trust", 10
    command, help = "trust", "which populations repeat, and can they be trusted?"
    description = (
        "Find the populations that repeat in both halves of their epoch. Then check convergence, the prediction of "
        "hidden units, and controls with less shared. This costs several times what the fits did."
    )
    options = (CORES,)
    heading = "Can I trust these populations?"

    def answers(self, request: Request) -> Iterator[tuple[str, str, Any]]:
        from ..questions.trust.checks import assess

        for epoch, fit in request.fits.items():
            if "replication" in request.stored[epoch] and not request.args.overwrite:
                yield epoch, "replication", request.stored[epoch]["replication"]
            elif tables := replicate_each({epoch: fit}, request.args.cores):
                yield epoch, "replication", tables[epoch]
            yield epoch, self.name, assess(fit, cores=request.args.cores)

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        lines = [f"{epoch}: {self.finding(answer)}"]
        for check in answer.drop(index="overall").itertuples():
            lines.append(f"  {'' if check.skipped else 'passed: ' if check.passed else 'in doubt: '}{check.finding}")
        return "\n".join(lines)

    def finding(self, answer: pd.DataFrame) -> str:
        return answer.loc["overall", "finding"]

    def sections(self, study: Study) -> Iterator[Section]:
        from ..fitting.diagnostics import mostly_agreed

        findings, advice = [], ""
        for name, epoch in study.epochs.items():
            if (table := epoch.answers.get(self.name)) is not None:
                findings.append(Finding(name, self.finding(table), bool(table.loc["overall", "passed"])))
                continue
            agreed = mostly_agreed(epoch.fit)
            # Chains that were given the partition could not but agree, and agreeing on most units is no pass either.
            in_part = epoch.fit.settings.get("labels") is not None or not epoch.fit.diagnostics["converged"]
            findings.append(Finding(name, epoch.fit.diagnostics["verdict"], None if in_part and agreed else agreed))
            advice = (
                "Chains can agree and still be wrong. For prediction of hidden units and the controls, run "
                "`nwb-mixdpfa report --trust` or `mx.assess`."
            )
        yield Section(self.heading, findings, advice=advice)

    def method(self, answer: pd.DataFrame, fit: Fit) -> str:
        from ..core.counts import timeline_of
        from ..core.timeline import DRIFT_COSINES
        from ..questions.trust import checks

        if "skipped" not in answer:  # as an earlier release stored it
            text = "Fits were checked by predicting a held-out tenth of the counts"
            if "shifted_control" in answer.index:
                text += ", and by refitting with each unit shifted in time by its own random lag"
            return f"{text}."
        done = answer.index[~answer["skipped"]]
        rivals = [words for key, words in checks.RIVALS.items() if f"held_out_vs_{key}" in done]
        sentences = []
        if rivals:
            folds = "" if fit.settings["labels"] is None else f" ({checks.GIVEN_FOLDS} times over)"
            sentences.append(
                f"We hid each unit in one in {checks.HIDDEN_ONE_IN} of up to {checks.STRETCHES} stretches of "
                f"time{folds}, refitted, and compared the Poisson likelihood of the hidden counts with that under each "
                f"rival ({', '.join(rivals)}), asking for a signed-rank z above {checks.CLEAR_LEAD:g} over stretches."
            )
        if "shifted_control" in done:
            kept = (
                "its trials exchanged among their neighbours, which keeps drift and the response to the trial"
                if timeline_of(fit.counts).in_trials
                else f"all but its {DRIFT_COSINES} slowest cosines shifted, which keeps drift"
            )
            sentences.append(
                f"As controls we refitted with each unit shifted in time by its own random lag, and with {kept}."
            )
        return " ".join(sentences)

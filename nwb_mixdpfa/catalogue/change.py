"""Do the populations change between epochs?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, ClassVar

from .question import (
    CORES,
    Drawing,
    Epoch,
    Option,
    Question,
    Request,
    Section,
    Study,
    as_text,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit
    from ..questions.epochs.agreement import Comparison


class Change(Question):
    """Its answer is about all epochs, and is stored beside them as the file's comparison."""

    name, place = "comparison", 30
    command, help = "compare", "do the populations change between epochs?"
    description = "For every pair of epochs, give each population's fate, and test each unit that seems to move."
    options = (Option("--no-ceiling", action="store_true", help="skip the tests, and so declare no change"), CORES)
    heading = "Do they change between epochs?"
    words: ClassVar = {"kept": "share kept in", "changed": "share changed in", "moved": "members moved in"}

    def answers(self, request: Request) -> Iterator[tuple[None, str, Comparison]]:
        from ..questions.epochs.comparing import compare_epochs

        yield (
            None,
            self.name,
            compare_epochs(request.fits, ceiling=not request.args.no_ceiling, cores=request.args.cores),
        )

    def printed(self, epoch: str, answer: Comparison, request: Request) -> str:
        table = answer.ari.to_pandas().rename_axis(index=None, columns=None).round(2).to_string()
        parts = [f"ARI between epochs, and between chains on the diagonal\n{table}\n", f"{answer}\n"]
        if len(fates := answer.fates.query("fate != 'kept'").drop(columns=["distinctness", "other_distinctness"])):
            parts.append(f"Those that are not shown to be kept\n{as_text(fates)}")
        if len(moves := confirmed_moves(answer)):
            parts.append(f"Confirmed moves\n{as_text(moves.drop(columns=['confidence', 'confirmed']))}")
        return "\n".join(parts)

    def finding(self, answer: Comparison) -> str:
        pairs = answer.pairs
        if len(pairs) == 1:
            text = pairs["finding"].iloc[0]
            if text.startswith("No change") and not pairs["stable"].iloc[0]:
                text += " Whether a change would have been seen was not tested."
            return text
        changed, same = int(pairs["changed"].sum()), int(pairs["stable"].sum())
        parts = {"changed": changed, "stayed the same": same, "could not be judged": len(pairs) - changed - same}
        return f"Of {len(pairs)} pairs of epochs, " + ", ".join(f"{n} {what}" for what, n in parts.items() if n) + "."

    def sections(self, study: Study) -> Iterator[Section]:
        if study.comparison:
            pairs = study.comparison.pairs
            points = [f"{p.epoch} and {p.other_epoch}: {p.finding}" for p in pairs.itertuples() if p.changed]
            text = self.finding(study.comparison)
            yield Section(self.heading, text=text, anchor="comparison", points=points if len(pairs) > 1 else ())

    def methods(self, study: Study) -> Iterator[str]:
        from ..questions.epochs import noise, sides

        if not study.comparison:
            return
        yield "Partitions of different epochs were compared by the adjusted Rand index (ARI)."
        if len(study.comparison.fates):
            yield (
                "Units were predicted from each other by ridge regression, in held-out blocks of time in both epochs. "
                "A unit was said to move if the weights from one epoch failed in the other, and no population "
                "predicted it best in both. Moves, splits, merges, and a population's forming or dissolving were "
                "confirmed by jackknife t tests over the blocks "
                f"(p ≤ {sides.LEVEL:g}, corrected for the number of units but not for the pairs of epochs). Epochs "
                "were called stable if nothing was confirmed, every population was kept, and a move of "
                f"{noise.STATED_CHANGE:.0%} of the clustered units would have been seen."
            )
        if "confirmed" in study.comparison.moves or study.comparison.pairs["ceiling"].isna().all():
            return
        # A comparison that an earlier release stored was judged in another way.
        yield (
            "We refitted two equally long parts of each epoch, and took the geometric mean of two epochs' split-half "
            "ARIs as their noise ceiling. A change was declared when the ARI across epochs, of both the parts and the "
            f"wholes, fell below it by more than {noise.SMALLEST_DROP:g} and by more than {noise.STANDARD_ERRORS:g} "
            "jackknife standard errors over units, without correction for the number of pairs."
        )
        if "power" in study.comparison.matrices:
            yield (
                f"Epochs were called stable if neither ARI fell so far, and moving {noise.STATED_CHANGE:.0%} of the "
                f"clustered units in the parts' partitions was detected at least {noise.LEAST_POWER:.0%} of the time, "
                f"or the wholes agreed at an ARI of {noise.SAME_ARI:g} or more."
            )


def confirmed_moves(comparison: Comparison) -> pd.DataFrame:
    """No rows for a comparison that was stored before moves were tested."""
    moves = comparison.moves
    return moves[moves["confirmed"]] if "confirmed" in moves else moves.iloc[:0]


def fate_columns(comparison: Comparison, epoch: str, fit: Fit) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    """For the summary, by population of one epoch and against each other: figures, and the fates in words."""
    from ..questions.epochs.fates import CHANGES

    shares: dict[str, pd.Series] = {}
    words, moves = {}, confirmed_moves(comparison)
    for other, own in comparison.fates[comparison.fates["epoch"] == epoch].groupby("other_epoch", sort=False):
        fate, pair = own.set_index("cluster")["fate"], moves[["epoch", "other_epoch"]].isin([epoch, other]).all(axis=1)
        members = fit.units[fit.units["clustered"]]
        moved = members.assign(moved=members.index.isin(moves["unit"][pair])).groupby("cluster")["moved"].mean()
        shares |= {f"kept:{other}": fate == "kept", f"changed:{other}": fate.isin(CHANGES), f"moved:{other}": moved}
        words[f"fate:{other}"] = fate
    return shares, words


def side_by_side(comparison: Comparison, epochs: Mapping[str, Epoch]) -> Iterator[Drawing]:
    """The pictures of the page's part about the comparison."""
    from ..figures.comparisons import ari, change, flow

    n_epochs = len(comparison.epochs)
    caption = (
        "The adjusted Rand index (ARI) is 1 for the same partition and 0 by chance. The diagonal is the agreement "
        "between chains on the same data. A star marks a change beyond noise."
    )
    side = min(3 + 0.55 * n_epochs, 9)
    yield Drawing("Agreement", caption, (side + 1.2, side), lambda figure: ari(comparison, ax=figure.subplots()))
    if n_judged := int(comparison.pairs["ceiling"].notna().sum()):
        caption = "How alike the units are sorted in halves. A broad change puts the dot left of its grey range."
        size = (9.0, 1.1 + 0.25 * min(n_judged, 30))
        yield Drawing("Change", caption, size, lambda figure: change(comparison, ax=figure.subplots()))
    fits = {name: epochs[name].fit for name in comparison.epochs}
    if set.intersection(*(set(fit.units.index) for fit in fits.values())):
        colours = {name: epochs[name].colours for name in fits}
        caption = (
            "Where units go from one epoch to the next. Matched populations keep their colour and their number, such "
            "as M0; grey is unclustered."
        )
        size = (min(4 + 1.4 * n_epochs, 10.4), 4.4)
        yield Drawing("Flow of units", caption, size, lambda figure: flow(fits, colours=colours, ax=figure.subplots()))

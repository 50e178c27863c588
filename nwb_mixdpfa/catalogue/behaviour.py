"""Do the populations follow a time series?"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from .question import (
    SERIES_OPTIONS,
    Drawing,
    Epoch,
    Finding,
    Option,
    Question,
    Request,
    Section,
    Study,
)

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit


class Behaviour(Question):
    """A report treats all the series of an epoch as one table."""

    name, place = "behaviour", 40
    command, help = "behaviour", "do the populations follow a time series?"
    description = "Test each population's trajectories against a time series, such as running speed."
    options = (
        Option(
            "series",
            metavar="SERIES",
            help="a time series that `inspect` lists, or a part: position[0], licks[side=left]",
        ),
        *SERIES_OPTIONS,
        Option("--events", action="store_true", help="take the series' times as events, whatever its values"),
        Option(
            "--max-lag",
            type=float,
            metavar="S",
            help="seconds to search on either side (default: 0, or 0.5 for events)",
        ),
    )
    heading, verdict, measure = "Do they follow behaviour?", "tied", "correlation"
    words: ClassVar = {"tied": "share tied to", "correlation": "correlation with"}

    def subject(self, request: Request) -> str:
        return request.args.series

    def answers(self, request: Request) -> Iterator[tuple[str, str, pd.DataFrame]]:
        args = request.args
        series = request.series(args.series)
        if args.events:
            series = series.isel(dict.fromkeys(series.dims[1:], 0))
            series = series.copy(data=[1.0] * len(series)).assign_attrs(continuity="events")
        for epoch, table in ties_by_epoch(request.fits, series, args.max_lag).items():
            yield epoch, self.stored_name(request), table

    def printed(self, epoch: str, answer: pd.DataFrame, request: Request) -> str:
        table = answer.drop(columns=["epoch", "n_bins"]).round(4)
        return f"{epoch}: {self.finding(answer)}\n" + (f"{table.to_string(index=False)}\n" if len(table) else "")

    def finding(self, answer: pd.DataFrame) -> str:
        from ..questions.activity.behaviour import behaviour_finding

        return behaviour_finding(answer)

    def sections(self, study: Study) -> Iterator[Section]:
        tables = {name: self._joined([epoch]) for name, epoch in study.epochs.items()}
        if found := {name: self.finding(table) for name, table in tables.items() if table is not None}:
            yield Section(self.heading, [Finding(name, found.get(name, "Not tested.")) for name in tables])

    def methods(self, study: Study) -> Iterator[str]:
        from ..core.counts import timeline_of

        table = self._joined(study.epochs.values())
        if table is None or table.empty:
            return
        current = "specific" in table and bool(table["specific"].notna().all())  # or else an earlier release made it
        trials = {current and timeline_of(study.epochs[name].fit.counts).in_trials for name in table["epoch"].unique()}
        level = f" at {table.attrs['level']:g}" if "level" in table.attrs else ""
        yield (
            "We computed the multiple correlation of each population's trajectories with "
            f"{', '.join(table['series'].unique())}, and tested it against surrogates of the series, controlling the "
            f"family-wise error within each epoch{level} by the maximum statistic."
        )
        if table.attrs.get("max_lag") or ("lag" in table and table["lag"].fillna(0).any()):
            reach = f" of up to {table.attrs['max_lag']:g} s" if table.attrs.get("max_lag") else ""
            yield f"The best of the lags{reach} was taken, for the series and the surrogates alike."
        if False in trials:
            yield "Surrogates gave random signs to its cosine transform, with and without amplitude adjustment."
        if True in trials:
            yield (
                "In trials, the mean over trials was taken out first, and surrogates exchanged neighbouring trials or "
                "gave random signs to the cosine transform across trials."
            )
        if current:
            yield (
                "A tie was called specific if the members' slopes on the series went beyond the other units', against "
                "slopes that were permuted among units and added to their slopes on surrogates."
            )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        for row in self.ties(epoch, label):
            beyond = ", beyond what all units share" if row.get("specific") is True else ""
            yield f"Follows {row['series']}{beyond}: R = {row['correlation']:.2f}, chance {row['chance']:.2f}."

    def drawings(self, epoch: Epoch) -> Iterator[Drawing]:
        from ..figures.comparisons import behaviour

        if (table := self._joined([epoch])) is not None and len(table):
            caption = (
                "How closely each cluster's trajectories follow the series. Slow signals correlate by luck, so a dot "
                "must lie to the right of its grey range."
            )
            size = (7.5, 1.1 + 0.25 * min(len(table), 30))
            yield Drawing("Behaviour", caption, size, lambda figure: behaviour(table, ax=figure.subplots()))

    def ties(self, epoch: Epoch, label: int) -> list[dict[str, Any]]:
        """The rows in which a population is tied, the clearest first."""
        tables = [table[(table["cluster"] == label) & table["tied"]] for table in self.among(epoch.answers).values()]
        tied = [row for table in tables for row in table.to_dict("records")]
        return sorted(tied, key=lambda row: row["threshold"] - row["correlation"])

    def _joined(self, epochs: Iterable[Epoch]) -> pd.DataFrame | None:
        """All their tables as one, with the attributes on which those agree."""
        import pandas as pd

        if not (tables := [table for epoch in epochs for table in self.among(epoch.answers).values()]):
            return None
        joined = pd.concat(tables, ignore_index=True)
        joined.attrs = {k: v for k, v in tables[0].attrs.items() if all(own.attrs.get(k) == v for own in tables)}
        return joined


def ties_by_epoch(fits: Mapping[str, Fit], series: Any, max_lag: float | None = None) -> dict[str, pd.DataFrame]:
    """Each epoch's rows of ``compare_behaviour``. Asked together, an epoch that the series misses is no error."""
    from ..questions.activity.behaviour import compare_behaviour

    table = compare_behaviour(fits, series, max_lag=max_lag)
    return {name: table[table["epoch"] == name].reset_index(drop=True) for name in fits}

"""What a question is, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol

if TYPE_CHECKING:
    from argparse import Namespace

    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..core.result import Fit
    from ..questions.epochs.agreement import Comparison


class Option:
    """An argument of a command, as ``argparse`` takes it."""

    def __init__(self, *names: str, **settings: Any) -> None:
        self.names, self.settings = names, settings


CORES = Option("--cores", type=int, metavar="N", help="most cores to use (default: all)")
SERIES_OPTIONS = (
    Option("--recording", metavar="SOURCE", help="where the time series is, if not in RESULTS.nwb; it needs no units"),
    Option("--shift", type=float, metavar="S", help="seconds to add to its times, to put them on the spikes' clock"),
)
CONDITION = Option("--by", metavar="COLUMN", help="take out the mean response to each value of this trial column")


class Request(Protocol):
    """One run of a command."""

    args: Namespace
    fits: dict[str, Fit]  # of the chosen epochs
    stored: dict[str, dict[str, Any]]  # the file's answers, by epoch and name

    def series(self, name: str) -> Any:
        """A time series of the recording, for a question that has ``SERIES_OPTIONS``."""

    def other_name(self) -> str:
        """What the other time is called, for a question that has an ``other_time``."""

    def other_counts(self, fit: Fit) -> xr.DataArray:
        """The fit's units in that time."""


class Epoch(Protocol):
    """One epoch of a report."""

    @property
    def fit(self) -> Fit: ...
    @property
    def answers(self) -> Mapping[str, Any]: ...  # by the names under which they are stored
    @property
    def anatomy(self) -> xr.Dataset: ...  # against the unit column that the page is about
    @property
    def colours(self) -> Mapping[int, Any]: ...  # by population


class Study(NamedTuple):
    """All that a report is about."""

    epochs: Mapping[str, Epoch]
    comparison: Comparison | None


class Finding(NamedTuple):
    epoch: str
    text: str
    passed: bool | None = None  # for a mark before the text


class Section(NamedTuple):
    """A heading among a report's findings, with what stands under it."""

    heading: str
    findings: Sequence[Finding] = ()
    text: str = ""  # about all epochs
    anchor: str = ""  # of the figures to which the text leads
    points: Sequence[str] = ()
    advice: str = ""  # with code between backticks


class Drawing(NamedTuple):
    """A picture, before it is drawn."""

    title: str
    caption: str
    size: tuple[float, float]  # inches, at most 10.4 wide
    draw: Callable[[Figure], object]


class Question:
    """All that the package does with one kind of answer.

    Most questions set the attributes, and write ``ask``, ``method`` and ``drawing``. The methods named in the plural
    walk over epochs and answers, and are for the question that treats several together.
    """

    name: ClassVar[str]  # under which an answer is stored; a colon and its subject may follow
    place: ClassVar[float] = 100  # in lists, from the lowest
    by_population: ClassVar[bool] = False  # whether an answer is indexed by the fit's populations

    command: ClassVar[str] = ""  # none for an answer that another question's command gives
    help: ClassVar[str] = ""
    description: ClassVar[str] = ""
    options: ClassVar[Sequence[Option]] = ()
    other_time: ClassVar[Literal["optional", "required"] | None] = None  # adds --in and --window

    heading: ClassVar[str] = ""  # among a report's findings; none for an answer that is only drawn
    verdict: ClassVar[str] = ""  # the answer's column that is true or false of each population
    measure: ClassVar[str] = ""  # one that is summarised too, beside the column `chance`
    words: ClassVar[Mapping[str, str]] = {}  # for the summary's columns, on an axis

    # The command

    def subject(self, request: Request) -> str | None:
        """What tells this answer from the question's others, such as the name of a series."""
        return request.other_name() if self.other_time else None

    def stored_name(self, request: Request) -> str:
        subject = self.subject(request)
        return self.name if subject is None else f"{self.name}:{subject}"

    def ask(self, fit: Fit, request: Request) -> Any:
        """The answer about one fit: a DataFrame or Dataset, with a sentence in ``attrs["finding"]``."""
        raise NotImplementedError

    def answers(self, request: Request) -> Iterator[tuple[str | None, str, Any]]:
        """Each answer as it is found, after its epoch and its stored name. One about all epochs has the epoch None."""
        for epoch, fit in request.fits.items():
            yield epoch, self.stored_name(request), self.ask(fit, request)

    def printed(self, epoch: str, answer: Any, request: Request) -> str:
        return f"{epoch}: {self.finding(answer)}\n{as_text(self.table(answer).reset_index())}"

    def table(self, answer: Any) -> Any:
        """What --csv saves of an answer."""
        return answer

    # The report

    def among(self, answers: Mapping[str, Any]) -> dict[str, Any]:
        """This question's answers among those of an epoch, by subject."""
        parts = ((str(name).partition(":"), answer) for name, answer in answers.items())
        return {subject: answer for (name, _, subject), answer in parts if name == self.name}

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        """The answers, by stored name, that a report works out by itself. ``known`` has those that it has already."""
        return {}

    def has_verdict(self, answer: Any) -> bool:
        """False for a user's own table of this name, and where an earlier release let a trial column replace it."""
        return self.verdict in getattr(answer, "data_vars" if hasattr(answer, "dims") else "columns", ())

    def is_about(self, answer: Any, fit: Fit) -> bool:
        """False if the answer shows by its populations that it is about another fit."""
        labels = answer.indexes.get("cluster", ()) if hasattr(answer, "indexes") else getattr(answer, "index", ())
        return not self.by_population or set(labels) == set(population_sizes(fit))

    def finding(self, answer: Any) -> str:
        return str(answer.attrs.get("finding", ""))

    def sections(self, study: Study) -> Iterator[Section]:
        findings = [
            Finding(name, f"In {time}: {self.finding(answer)}" if self.other_time and time else self.finding(answer))
            for name, epoch in study.epochs.items()
            for time, answer in self.among(epoch.answers).items()
        ]
        if self.heading and findings:
            yield Section(self.heading, findings)

    def method(self, answer: Any, fit: Fit) -> str:
        """What the methods paragraph says of an answer."""
        return ""

    def methods(self, study: Study) -> Iterator[str]:
        for epoch in study.epochs.values():
            for answer in self.among(epoch.answers).values():
                yield self.method(answer, epoch.fit)

    def facts(self, epoch: Epoch, label: int) -> Iterable[str]:
        """For a population's card: only what was found, since the findings say what was tested."""
        return ()

    def drawing(self, answer: Any, colours: Mapping[int, Any]) -> Drawing | None:
        return None

    def drawings(self, epoch: Epoch) -> Iterable[Drawing | None]:
        return [self.drawing(answer, epoch.colours) for answer in self.among(epoch.answers).values()]

    # The summary

    def population_columns(self, answer: Any) -> dict[str, pd.Series]:
        """Columns by population. An epoch's row has their means."""
        import xarray as xr

        from ..questions.animals import chance_of

        if not self.has_verdict(answer):
            return {}
        if isinstance(answer, xr.Dataset):
            answer = answer[[self.verdict, self.measure, "chance"] if self.measure else [self.verdict]].to_dataframe()
        # A series with several channels has a row for each: any may give the verdict, and figures are their mean.
        own = answer.groupby("cluster")
        columns = {self.verdict: own[self.verdict].any()}
        if self.measure:
            columns |= {self.measure: own[self.measure].mean(), chance_of(self.measure): own["chance"].mean()}
        return columns

    def epoch_columns(self, answer: Any) -> dict[str, float]:
        """Further columns for an epoch's row."""
        return {}


def as_text(table: pd.DataFrame) -> str:
    """A table for the terminal, with an empty line after it."""
    return f"{table.to_string(index=False, float_format='{:.3g}'.format)}\n" if len(table) else ""


def population_sizes(fit: Fit) -> dict[int, int]:
    return fit.units["cluster"][fit.units["clustered"]].value_counts().to_dict()

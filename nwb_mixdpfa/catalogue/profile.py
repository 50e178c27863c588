"""How does each population of a pooled fit differ between its epochs?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

from ..core.errors import InputError
from .question import Drawing, Epoch, Question, Request, as_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from ..core.result import Fit

_MEASURES = ("rate", "coherence", "dimension")


def _tested(answer: xr.Dataset) -> list[str]:
    """A stored profile may have no test of the dimension."""
    return [name for name in _MEASURES if f"{name}_differs" in answer]


class Profile(Question):
    name, place = "profile", 32
    by_population = True
    command, help = "profile", "how does each population differ between pooled epochs?"
    description = "Give each population's rate, coherence and dimension in each epoch of a fit made with --pool."
    heading, verdict = "How does each differ between the epochs?", "coherence_differs"
    words: ClassVar = {f"{name}_differs": f"share whose {name} differs" for name in _MEASURES}

    def answers(self, request: Request) -> Iterator[tuple[str, str, xr.Dataset]]:
        from ..fitting.pooling import pooled_epochs
        from ..questions.epochs.profile import epoch_profile

        pooled = {name: fit for name, fit in request.fits.items() if pooled_epochs(fit.counts)}
        for name, fit in (pooled or request.fits).items():  # if none is pooled, the first says what to do
            yield name, self.name, epoch_profile(fit)

    def unasked(self, fit: Fit, known: Mapping[str, Any]) -> dict[str, Any]:
        from ..questions.epochs.profile import epoch_profile

        with suppress(InputError):  # the fit is of one epoch, or of some that are too short
            return {} if self.name in known else {self.name: epoch_profile(fit)}
        return {}

    def printed(self, epoch: str, answer: xr.Dataset, request: Request) -> str:
        table = answer[["n_units", *_MEASURES, "coherence_low", "coherence_high"]].to_dataframe(["cluster", "epoch"])
        return f"{epoch}: {self.finding(answer)}\n{as_text(table.reset_index())}"

    def method(self, answer: xr.Dataset, fit: Fit) -> str:
        return (
            "A population's coherence in an epoch was the mean correlation of its members with their ridge predictions "
            "from each other in held-out blocks of time, with jackknife intervals over the blocks. Its dimension was "
            f"the participation ratio of their shared covariance. Each measure ({', '.join(_tested(answer))}) was "
            "compared between epochs by generalised least squares on the blocks, with random-walk drift, and all but "
            "the rate after thinning each unit to its lowest rate "
            f"(p ≤ {answer.attrs['level']:g}, corrected for the populations)."
        )

    def facts(self, epoch: Epoch, label: int) -> Iterator[str]:
        for answer in filter(self.has_verdict, self.among(epoch.answers).values()):
            if found := [name for name in _tested(answer) if answer[f"{name}_differs"].loc[label]]:
                yield f"It differs between the epochs in {' and '.join(found)}."

    def drawing(self, answer: xr.Dataset, colours: Mapping[int, Any]) -> Drawing:
        from ..figures.epochs import epoch_profile

        def draw(figure: Figure) -> None:
            for ax, measure in zip(figure.subplots(1, 3), _MEASURES, strict=True):
                epoch_profile(answer, measure, colours=colours, ax=ax)  # type: ignore[arg-type]

        caption = "Each population in each epoch, with 95% intervals. A star marks a difference beyond drift."
        return Drawing("Through the epochs", caption, (10.4, 3.2), draw)

    def population_columns(self, answer: Any) -> dict[str, pd.Series]:
        if not self.has_verdict(answer):
            return {}
        columns = {f"{name}_differs": answer[f"{name}_differs"].to_series() for name in _tested(answer)}
        for name in _MEASURES:
            columns |= {f"{name}:{epoch}": values for epoch, values in answer[name].to_pandas().items()}
        return columns

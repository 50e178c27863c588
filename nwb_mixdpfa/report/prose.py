"""The report's sentences. They say only what the fits and analyses at hand support."""

from collections.abc import Mapping

import pandas as pd

from ..core.result import Fit
from ..core.words import counted
from ..fitting.diagnostics import mostly_agreed

_FEW_BINS = 200
_FEW_SPIKES = 50


def found(fit: Fit) -> str:
    """What one fit found."""
    sizes = fit.units["cluster"][fit.units["clustered"]].value_counts()
    if sizes.empty:
        return f"No populations among {len(fit.units)} units."
    spread = str(sizes.min()) if sizes.nunique() == 1 else f"{sizes.min()} to {sizes.max()}"
    rest = len(fit.units) - sizes.sum()
    return f"{counted(len(sizes), 'population')} of {spread} units; {rest or 'none'} of {len(fit.units)} unclustered."


def warnings(fits: Mapping[str, Fit], trust: Mapping[str, pd.DataFrame]) -> list[str]:
    """What a reader should know before believing the findings. Epochs with the same warning share a line."""
    concerned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        missing = float(fit.counts.isnull().mean())
        quiet = int((fit.counts.sum("time") < _FEW_SPIKES).sum())
        doubtful = int((fit.units["clustered"] & (fit.units["confidence"] < 0.5)).sum())
        reasons = {
            "The run was interrupted, so these results are provisional.": fit.diagnostics.get("interrupted"),
            "The chains have not converged.": not mostly_agreed(fit),
            "The fit failed a check of trust.": name in trust and not trust[name].loc["overall", "passed"],
            "The stored checks of trust did not test the populations against every unit alone. Run `trust` again.": (
                name in trust and "held_out_vs_alone" not in trust[name].index
            ),
            "The paper's method can group units that share nothing but their burstiness. Check the shifted control, "
            "or use the default method.": fit.settings["method"] == "paper" and fit.settings.get("labels") is None,
            f"There are fewer than {_FEW_BINS} bins, so weak populations will be missed.": (
                fit.counts.sizes["time"] < _FEW_BINS
            ),
            f"{missing:.0%} of the counts were not observed.": missing >= 0.05,
            f"{counted(quiet, 'unit')} fired fewer than {_FEW_SPIKES} spikes, which is little to go on.": quiet,
            f"{counted(doubtful, 'clustered unit')} had a confidence below 0.5.": doubtful,
        }
        for reason in filter(reasons.get, reasons):
            concerned.setdefault(reason, []).append(name)
    return [
        reason if len(fits) == 1 else f"{'Every epoch' if len(names) == len(fits) else ', '.join(names)}: {reason}"
        for reason, names in concerned.items()
    ]


def settings(fit: Fit) -> dict[str, str]:
    """The data and settings of one fit, as text."""
    attrs = fit.counts.attrs
    rows = {"units": len(fit.units), "bins": fit.counts.sizes["time"]}
    text = {key: f"{value:,}" for key, value in rows.items()}
    if intervals := attrs.get("intervals"):
        pieces = f", in {len(intervals)} segments" if len(intervals) > 1 else ""
        text["time"] = f"{intervals[0][0]:.2f} to {intervals[-1][1]:.2f} s{pieces}"
    for key, unit in (("bin_size", "s"), ("min_rate", "Hz")):
        if attrs.get(key) is not None:
            text[key] = f"{attrs[key]:g} {unit}"
    if attrs.get("removed"):
        text["units removed"] = "; ".join(f"{reason}: {n}" for reason, n in attrs["removed"].items())
    for key, value in fit.settings.items():
        if isinstance(value, Mapping):
            used = [name for name in value if fit.settings["method"] == "paper" or not name.startswith("dynamics")]
            text[key] = ", ".join(f"{name} = {value[name]:g}" for name in used)
        elif key == "covariates" and value:
            text[key] = ", ".join(value)
        elif value is not None:
            text[key] = "a given labelling" if isinstance(value, list) else str(value)
    return text

"""The report's sentences. They say only what the fits and analyses at hand support."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.result import Fit
from ..questions.change import SMALLEST_DROP, STANDARD_ERRORS
from ..questions.epochs import Comparison

_FEW_BINS = 200
_FEW_SPIKES = 50


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def found(fit: Fit) -> str:
    """What one fit found."""
    sizes = fit.units["cluster"][fit.units["clustered"]].value_counts()
    if sizes.empty:
        return f"No populations among {len(fit.units)} units."
    spread = str(sizes.min()) if sizes.nunique() == 1 else f"{sizes.min()} to {sizes.max()}"
    rest = len(fit.units) - sizes.sum()
    return f"{_count(len(sizes), 'population')} of {spread} units; {rest or 'none'} of {len(fit.units)} unclustered."


def changes(comparison: Comparison) -> str:
    """Whether anything changed."""
    pairs = comparison.pairs
    if len(pairs) == 1:
        return str(pairs["finding"].iloc[0])
    changed, same = int(pairs["changed"].sum()), int(pairs["finding"].str.startswith("No change").sum())
    parts = {
        "changed": changed,
        "showed no change beyond noise": same,
        "could not be judged": len(pairs) - changed - same,
    }
    return f"Of {len(pairs)} pairs of epochs, " + ", ".join(f"{n} {what}" for what, n in parts.items() if n) + "."


def warnings(fits: Mapping[str, Fit], trust: Mapping[str, pd.DataFrame]) -> list[str]:
    """What a reader should know before believing the findings. Epochs with the same warning share a line."""
    concerned: dict[str, list[str]] = {}
    for name, fit in fits.items():
        missing = float(fit.counts.isnull().mean())
        quiet = int((fit.counts.sum("time") < _FEW_SPIKES).sum())
        doubtful = int((fit.units["clustered"] & (fit.units["confidence"] < 0.5)).sum())
        reasons = {
            "The run was interrupted, so these results are provisional.": fit.diagnostics.get("interrupted"),
            "The chains have not converged.": not fit.diagnostics["converged"],
            "The fit failed a check of trust.": name in trust and not trust[name].loc["overall", "passed"],
            "The paper's method can group units that share nothing but their burstiness. Check the shifted control, "
            "or use the default method.": fit.settings["method"] == "paper" and fit.settings.get("labels") is None,
            f"There are fewer than {_FEW_BINS} bins, so weak populations will be missed.": (
                fit.counts.sizes["time"] < _FEW_BINS
            ),
            f"{missing:.0%} of the counts were not observed.": missing >= 0.05,
            f"{_count(quiet, 'unit')} fired fewer than {_FEW_SPIKES} spikes, which is little to go on.": quiet,
            f"{_count(doubtful, 'clustered unit')} had a confidence below 0.5.": doubtful,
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
        pieces = f", in {len(intervals)} segments" * (len(intervals) > 1)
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


def methods(
    fits: Mapping[str, Fit],
    comparison: Comparison | None,
    behaviour: pd.DataFrame | None,
    trust: Mapping[str, pd.DataFrame],
    anatomy: bool,
) -> str:
    """A paragraph for a paper's methods section."""
    versions = ", ".join(dict.fromkeys(str(fit.settings["version"]) for fit in fits.values()))
    sentences = [
        "We identified functional populations with the mixture of dynamic Poisson factor analyzers (mixDPFA; Wei, "
        'Stevenson and Wang, "A flexible Bayesian clustering of dynamic subpopulations in neural spiking activity"), '
        f"as implemented in nwb-mixdpfa {versions}."
    ]
    if len(fits) > 1:
        sentences.append(f"Each of {len(fits)} epochs was fitted separately.")
    for describe in (_counting, _sampling):
        told: dict[str, list[str]] = {}
        for name, fit in fits.items():
            told.setdefault(describe(fit), []).append(name)
        sentences += [text if len(told) == 1 else f"For {', '.join(names)}: {text}" for text, names in told.items()]
    if anatomy:
        sentences.append(
            "The share of co-clustered pairs from the same group of units was tested by permuting groups among the "
            "clustered units."
        )
    if behaviour is not None and len(behaviour):
        sentences.append(
            f"We computed the multiple correlation of each cluster's trajectories with "
            f"{', '.join(behaviour['series'].unique())}, and tested it against surrogates of equal power spectrum "
            "(random signs on the cosine transform, with and without amplitude adjustment), controlling the "
            "family-wise error within each epoch by the maximum statistic."
        )
    if comparison:
        sentences.append("Partitions of different epochs were compared by the adjusted Rand index (ARI).")
    if comparison and comparison.pairs["ceiling"].notna().any():
        sentences.append(
            "We refitted two equally long parts of each epoch, and took the geometric mean of two epochs' split-half "
            "ARIs as their noise ceiling. A change was declared when the ARI across epochs, of both the parts and the "
            f"wholes, fell below it by more than {SMALLEST_DROP:g} and by more than {STANDARD_ERRORS:g} jackknife "
            "standard errors over units, without correction for the number of pairs."
        )
    if trust:
        shifted = any("shifted_control" in table.index for table in trust.values())
        sentences.append(
            "Fits were checked by predicting a held-out tenth of the counts"
            + ", and by refitting with each unit shifted in time by its own random lag" * shifted
            + "."
        )
    return " ".join(sentences)


def _counting(fit: Fit) -> str:
    attrs = fit.counts.attrs
    rate = f" firing above {attrs['min_rate']:g} Hz" if attrs.get("min_rate") else ""
    size = f" of {np.round(1000 * attrs['bin_size'], 6):g} ms" if attrs.get("bin_size") else ""
    return f"Spikes of {len(fit.units)} units{rate} were counted in {fit.counts.sizes['time']:,} bins{size}."


def _background(fit: Fit) -> str:
    chosen, background = fit.settings, fit.background
    if background is None:
        return "A gain common to all units was allowed for. " * bool(chosen.get("common_gain"))
    terms, names = [], chosen["covariates"] or []
    if chosen["common_gain"]:
        how = "number given" if isinstance(chosen["shared"], int) else "number inferred"
        how += ", at most one gain" * (chosen["shared"] is None)
        terms.append(f"{_count(background.sizes['signal'], 'signal')} shared by all units ({how})")
    if n_cosines := background.attrs["drift_cosines"]:
        terms.append(f"a slow drift of each unit's own ({n_cosines} cosines)")
    if given := background["covariate"].values.tolist():
        terms.append(f"a weight for each unit on {', '.join(given)}")
    if len(names) > len(given):
        terms.append("each unit's mean response over trials")
    text = f"Beside the populations, the log rates had {'; '.join(terms)}. " * bool(terms)
    return text + "Private drift was tested for and not found. " * (chosen["drift"] and not n_cosines)


def _sampling(fit: Fit) -> str:
    chosen = fit.settings
    text = "Counts were modelled as " + ("Poisson" if chosen["noise"] == "poisson" else "negative binomial")
    text += f". {_background(fit)}"
    n_chains, n_draws = fit.draws["log_density"].shape
    run = (
        f"{_count(n_chains, 'chain')} of {n_draws:,} draws after {chosen['warmup']:,} of warm-up, seed {chosen['seed']}"
    )
    if chosen.get("labels") is not None:
        return f"{text}The partition was held fixed ({run})."
    sampler = (
        "the published Markov chain Monte Carlo method"
        if chosen["method"] == "paper"
        else "a collapsed sampler, which departs from the published one in scoring each cluster by its approximate "
        "marginal likelihood"
    )
    priors = chosen["priors"]
    return (
        f"{text}Partitions were drawn under a mixture-of-finite-mixtures prior (ν = {priors['nu']:g}, "
        f"γ = {priors['gamma']:g}) with {sampler} ({run}). We report the partition that maximises the posterior "
        "expected adjusted Rand index (maxPEAR), leaving unclustered the units that were rarely with their cluster"
        + " or that it explained little better than did unrelated, time-shifted units" * (chosen["method"] != "paper")
        + "."
    )

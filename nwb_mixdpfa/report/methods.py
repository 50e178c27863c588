"""A paragraph from which a reader could repeat the analysis. It covers only what was done."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.result import Fit
from ..core.words import counted
from ..fitting.effort import RUN
from ..questions.epochs import noise
from ..questions.epochs.agreement import Comparison
from ..questions.trust import checks, replication
from ..questions.trust.controls import DRIFT_COSINES, in_trials, trials_of


def paragraph(
    fits: Mapping[str, Fit],
    comparison: Comparison | None,
    behaviour: pd.DataFrame | None,
    stored: Mapping[str, Mapping[str, Any]],
    further: Iterable[str],
) -> str:
    """The methods of these fits and of the answers stored with them. ``further`` holds sentences about others."""
    versions = ", ".join(dict.fromkeys(str(fit.settings["version"]) for fit in fits.values()))
    sentences = [
        "We identified functional populations with the mixture of dynamic Poisson factor analyzers (mixDPFA; Wei, "
        'Stevenson and Wang, "A flexible Bayesian clustering of dynamic subpopulations in neural spiking activity"), '
        f"as implemented in nwb-mixdpfa {versions}."
    ]
    if len(fits) > 1:
        sentences.append(f"Each of {len(fits)} epochs was fitted separately.")
    for describe in (_selection, _counting, _model, _background, _sampling, _agreement):
        sentences += _by_epoch(fits, describe)
    sentences += _replication({name: own["replication"] for name, own in stored.items() if "replication" in own})
    checked = {name: own["trust"] for name, own in stored.items() if "trust" in own}
    sentences += dict.fromkeys(_checks(fits[name], table) for name, table in checked.items())
    sentences += dict.fromkeys(further)
    if behaviour is not None and len(behaviour):
        sentences.append(_behaviour(behaviour, [fits[name] for name in behaviour["epoch"].unique()]))
    if comparison:
        sentences.append(_change(comparison))
    return " ".join(filter(None, sentences))


def _by_epoch(fits: Mapping[str, Fit], describe: Callable[[Fit], str]) -> list[str]:
    told: dict[str, list[str]] = {}
    for name, fit in fits.items():
        told.setdefault(describe(fit), []).append(name)
    return [text if len(told) == 1 else f"For {', '.join(names)}: {text}" for text, names in told.items() if text]


def _selection(fit: Fit) -> str:
    removed = fit.counts.attrs.get("removed")
    if not removed:
        return ""
    filters = "; ".join(f"{condition} ({n:,} removed)" for condition, n in removed.items())
    return f"Units had to pass these filters, in turn: {filters}."


def _counting(fit: Fit) -> str:
    counts, attrs = fit.counts, fit.counts.attrs
    size, times = attrs.get("bin_size"), counts["time"].values
    rate = f" firing above {attrs['min_rate']:g} Hz" if attrs.get("min_rate") else ""
    text = f"Spikes of {len(fit.units)} units{rate} were counted in {counts.sizes['time']:,} bins"
    if size:
        text += f" of {np.round(1000 * size, 6):g} ms"
    if size and times.dtype.kind in "iuf":
        text += f" between {round(times.min() - size / 2, 3) + 0:.10g} and {round(times.max() + size / 2, 3):.10g} s"
    lengths = np.bincount(trials_of(counts)[0])
    if len(lengths) > 1:
        spread = f"{lengths.min()} to {lengths.max()}" if np.ptp(lengths) else str(lengths.min())
        noun = "trials" if in_trials(counts) else "segments"
        text += f", in {len(lengths):,} {noun} of {spread} bins"
        if attrs.get("align"):
            text += f" aligned to {attrs['align']}"
        if "trial_time" in counts.coords and size:
            first, last = float(counts["trial_time"].min()) - size / 2, float(counts["trial_time"].max()) + size / 2
            text += f" ({round(first, 6) + 0:g} to {round(last, 6):g} s)"
        text += ", with the dynamics restarting in each"
    if missing := float(counts.isnull().mean()):
        text += f"; {100 * missing:.2g}% of the counts were not observed, and were left out"
    return f"{text}."


def _model(fit: Fit) -> str:
    chosen, priors = fit.settings, fit.settings["priors"]
    noise = "Poisson" if chosen["noise"] == "poisson" else "negative binomial"
    text = (
        f"Counts were modelled as {noise}, with a baseline and up to {priors['max_factors']} factors for each "
        f"population (Poisson prior, α = {priors['alpha']:g})"
    )
    if chosen["method"] == "paper":
        text += ", and " + ", ".join(
            f"{key} = {value:g}" for key, value in priors.items() if key.startswith("dynamics")
        )
    if chosen.get("overshoot"):
        text += ". The number of factors was updated as the paper prints it"
    return f"{text}."


def _background(fit: Fit) -> str:
    chosen, background = fit.settings, fit.background
    if background is None:
        return "A gain common to all units was allowed for." if chosen.get("common_gain") else ""
    terms, names = [], chosen["covariates"] or []
    if chosen["common_gain"]:
        how = "number given" if isinstance(chosen["shared"], int) else "number inferred"
        if chosen["shared"] is None:
            how += ", at most one gain"
        terms.append(f"{counted(background.sizes['signal'], 'signal')} shared by all units ({how})")
    if n_cosines := background.attrs["drift_cosines"]:
        terms.append(f"a slow drift of each unit's own ({n_cosines} cosines)")
    if given := background["covariate"].values.tolist():
        terms.append(f"a weight for each unit on {', '.join(given)}")
    if len(names) > len(given):
        terms.append("each unit's mean response over trials")
    sentences = [f"Beside the populations, the log rates had {'; '.join(terms)}."] if terms else []
    if chosen["drift"] and not n_cosines:
        sentences.append("Private drift was tested for and not found.")
    absent = [term for term, key in (("private drift", "drift"), ("shared signals", "common_gain")) if not chosen[key]]
    if absent and chosen["method"] != "paper":
        sentences.append(f"The model had no {' and no '.join(absent)}.")
    return " ".join(sentences)


def _sampling(fit: Fit) -> str:
    chosen, priors = fit.settings, fit.settings["priors"]
    n_chains, n_draws = fit.draws["log_density"].shape
    run = f"{counted(n_chains, 'chain')} of {n_draws:,} draws after {chosen['warmup']:,} of warm-up"
    run += f", seed {chosen['seed']}"
    if chosen.get("labels") is not None:
        return f"The partition was held fixed ({run})."
    starts = {"one": "one cluster", "singletons": "single units"}
    if (init := chosen.get("init")) is not None:
        run += f", starting from {'a given partition' if isinstance(init, list) else starts[init]}"
    unclustered = "were rarely with their cluster"
    if chosen["method"] == "paper":
        sampler = f"the published Markov chain Monte Carlo method ({run})."
    else:
        searches = n_chains * max(1, min(chosen["warmup"] // RUN.warmup, n_draws // 2))
        sampler = (
            "a collapsed sampler, which departs from the published one in scoring each cluster by its approximate "
            f"marginal likelihood. It pooled, with equal weight, draws around the modes found by "
            f"{counted(searches, 'independent search', 'independent searches')} ({run}), so the share of draws that "
            "join two units is not a calibrated probability."
        )
        unclustered += " or that it explained little better than did unrelated, time-shifted units"
    return (
        f"Partitions were drawn under a mixture-of-finite-mixtures prior (ν = {priors['nu']:g}, "
        f"γ = {priors['gamma']:g}) with {sampler} We report the partition that maximises the expected adjusted Rand "
        f"index (ARI) over the draws (maxPEAR), leaving unclustered the units that {unclustered}."
    )


def _agreement(fit: Fit) -> str:
    figures = fit.diagnostics
    text = "The run was interrupted. " if figures.get("interrupted") else ""
    if fit.settings.get("labels") is not None or figures["chain_ari"] is None:
        return text.strip()
    who = "the chains" if fit.draws.sizes["chain"] > 1 else "the halves of the chain"
    text += f"The mean ARI between {who} was {figures['chain_ari']:.2f}"
    if fit.settings["method"] == "paper":
        rhats = [value for key, value in figures.items() if key.startswith("rhat_") and value is not None]
        if rhats:
            text += ", and the largest R-hat " + ("100.00 or more" if max(rhats) > 100 else f"{max(rhats):.2f}")
    return text + ("." if figures["converged"] else "; they had not converged, and the partition is their consensus.")


def _replication(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    if not tables:
        return []
    outcome = ", ".join(f"{table['repeats'].sum()} of {len(table)} in {name}" for name, table in tables.items())
    return [
        "The earlier and later half of an epoch were refitted freely. A population of "
        f"{replication.FEWEST_UNITS} or more units was said to repeat if its Jaccard "
        f"overlap with its best match was above {replication.LEAST_OVERLAP:g} in both, beat that of random sets of "
        f"units (p ≤ {replication.LEVEL:g}, Bonferroni-corrected; not asked of a population of nearly all units), and "
        f"did not exceed {replication.LEAST_OVERLAP:g} in a control that kept only each unit's drift, unless its "
        f"members were also correlated beyond their drift in each half ({outcome}). Its "
        f"core is the units that were together in at least {replication.CORE_SIMILARITY:.0%} of the draws, on average, "
        "of the whole and of each half."
    ]


def _checks(fit: Fit, table: pd.DataFrame) -> str:
    if "skipped" not in table:  # as an earlier release stored it
        shifted = ", and by refitting with each unit shifted in time by its own random lag"
        shifted *= "shifted_control" in table.index
        return f"Fits were checked by predicting a held-out tenth of the counts{shifted}."
    done = table.index[~table["skipped"]]
    rivals = [words for key, words in checks.RIVALS.items() if f"held_out_vs_{key}" in done]
    sentences = []
    if rivals:
        folds = f" ({checks.GIVEN_FOLDS} times over)" * (fit.settings["labels"] is not None)
        sentences.append(
            f"We hid each unit in one in {checks.HIDDEN_ONE_IN} of up to {checks.STRETCHES} stretches of time{folds}, "
            "refitted, and compared the Poisson likelihood of the hidden counts with that under each rival "
            f"({', '.join(rivals)}), asking for a signed-rank z above {checks.CLEAR_LEAD:g} over stretches."
        )
    if "shifted_control" in done:
        kept = (
            "its trials exchanged among their neighbours, which keeps drift and the response to the trial"
            if in_trials(fit.counts)
            else f"all but its {DRIFT_COSINES} slowest cosines shifted, which keeps drift"
        )
        sentences.append(
            f"As controls we refitted with each unit shifted in time by its own random lag ({checks.SHIFTS} times), "
            f"and with {kept}."
        )
    return " ".join(sentences)


def _behaviour(table: pd.DataFrame, fits: list[Fit]) -> str:
    current = "specific" in table and bool(table["specific"].notna().all())  # or else an earlier release made it
    trials = {current and in_trials(fit.counts) for fit in fits}
    level = f" at {table.attrs['level']:g}" if "level" in table.attrs else ""
    text = (
        "We computed the multiple correlation of each population's trajectories with "
        f"{', '.join(table['series'].unique())}, and tested it against surrogates of the series, controlling the "
        f"family-wise error within each epoch{level} by the maximum statistic."
    )
    if table.attrs.get("max_lag") or ("lag" in table and table["lag"].fillna(0).any()):
        reach = f" of up to {table.attrs['max_lag']:g} s" if table.attrs.get("max_lag") else ""
        text += f" The best of the lags{reach} was taken, for the series and the surrogates alike."
    if False in trials:
        text += " Surrogates gave random signs to its cosine transform, with and without amplitude adjustment."
    if True in trials:
        text += (
            " In trials, the mean over trials was taken out first, and surrogates exchanged neighbouring trials or "
            "gave random signs to the cosine transform across trials."
        )
    if current:
        text += (
            " A tie was called specific if the members' slopes on the series went beyond the other units', against "
            "slopes that were permuted among units and added to their slopes on surrogates."
        )
    return text


def _change(comparison: Comparison) -> str:
    text = "Partitions of different epochs were compared by the adjusted Rand index (ARI)."
    if comparison.pairs["ceiling"].isna().all():
        return text
    text += (
        " We refitted two equally long parts of each epoch, and took the geometric mean of two epochs' split-half "
        "ARIs as their noise ceiling. A change was declared when the ARI across epochs, of both the parts and the "
        f"wholes, fell below it by more than {noise.SMALLEST_DROP:g} and by more than {noise.STANDARD_ERRORS:g} "
        "jackknife standard errors over units, without correction for the number of pairs."
    )
    if "power" in comparison.matrices:
        text += (
            f" Epochs were called stable if neither ARI fell so far, and moving {noise.STATED_CHANGE:.0%} of the "
            f"clustered units in the parts' partitions was detected at least {noise.LEAST_POWER:.0%} of the time, "
            f"or the wholes agreed at an ARI of {noise.SAME_ARI:g} or more."
        )
    return text

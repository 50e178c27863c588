"""A paragraph from which a reader could repeat the analysis. It covers only what was done."""

from collections.abc import Callable, Mapping

import numpy as np

from ..catalogue import questions
from ..catalogue.question import Study
from ..core.counts import timeline_of
from ..core.result import Fit, is_fine
from ..core.tuning import LEVEL
from ..core.words import counted
from ..fitting.effort import HALVES


def paragraph(study: Study) -> str:
    """The methods of the fits, and then of each question that was answered."""
    fits = {name: epoch.fit for name, epoch in study.epochs.items()}
    versions = ", ".join(dict.fromkeys(str(fit.settings["version"]) for fit in fits.values()))
    what = "assemblies with a one-trajectory form of" if all(map(is_fine, fits.values())) else "populations with"
    sentences = [
        f"We identified functional {what} the mixture of dynamic Poisson factor analyzers (mixDPFA; Wei, "
        'Stevenson and Wang, "A flexible Bayesian clustering of dynamic subpopulations in neural spiking activity"), '
        f"as implemented in nwb-mixdpfa {versions}."
    ]
    if len(fits) > 1:
        sentences.append(f"Each of {len(fits)} epochs was fitted separately.")
    for describe in (_selection, _counting, _model, _background, _sampling, _agreement, _assemblies, _artefacts):
        sentences += _by_epoch(fits, describe)
    for question in questions().values():
        sentences += dict.fromkeys(question.methods(study))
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
    lengths = timeline_of(counts).lengths
    if len(lengths) > 1:
        spread = f"{lengths.min()} to {lengths.max()}" if np.ptp(lengths) else str(lengths.min())
        noun = "trials" if timeline_of(counts).in_trials else "segments"
        text += f", in {len(lengths):,} {noun} of {spread} bins"
        if attrs.get("align"):
            text += f" aligned to {attrs['align']}"
        if "trial_time" in counts.coords and size:
            first, last = float(counts["trial_time"].min()) - size / 2, float(counts["trial_time"].max()) + size / 2
            text += f" ({round(first, 6) + 0:g} to {round(last, 6):g} s)"
        text += ", with the dynamics restarting in each"
    if masked := attrs.get("masked_artefacts"):
        text += f"; {counted(masked, 'bin')} in which most units fired at once had been masked as artefacts"
    if missing := float(counts.isnull().mean()):
        why = "were missing in all" if masked else "were not observed"
        text += f"; {100 * missing:.2g}% of the counts {why}, and were left out"
    return f"{text}."


def _model(fit: Fit) -> str:
    chosen, priors = fit.settings, fit.settings["priors"]
    noise = "Poisson" if chosen["noise"] == "poisson" else "negative binomial"
    if is_fine(fit):
        return (
            f"Given the assemblies, counts were modelled as {noise}, with one autoregressive trajectory for each, on "
            "which the members load with either sign, in the proportions that their covariances gave."
        )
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
    resampled = "steady" in fit.diagnostics  # earlier releases searched all of the time, in runs of six iterations
    run = f"{counted(n_chains, 'chain')} of {n_draws:,} draws"
    if not resampled and (chosen["warmup"] or chosen["method"] == "paper"):
        run += f" after {chosen['warmup']:,} of warm-up"
    run += f", seed {chosen['seed']}"
    if chosen.get("labels") is not None:
        return f"The partition was held fixed ({run})."
    if is_fine(fit):
        return ""
    starts = {"one": "one cluster", "singletons": "single units"}
    if (init := chosen.get("init")) is not None:
        run += f", starting from {'a given partition' if isinstance(init, list) else starts[init]}"
    unclustered = "were rarely with their cluster"
    majority = ", with groups joined only if most draws join them" if resampled else ""
    if chosen["method"] == "paper":
        sampler = f"the published Markov chain Monte Carlo method ({run})."
    elif resampled:
        sampler = (
            "a search that departs from the published sampler. It scores each cluster by its approximate marginal "
            "likelihood, from the covariances of the units' log rates in bands of frequency, with a private variance "
            f"for each unit and band. We pooled {counted(n_chains * n_draws, 'restart')} of that search, each in a "
            f"resampled half or more of the time ({run}), so the share of draws that join two units is not a "
            "calibrated probability."
        )
        unclustered += f", and those whose odds for their place were under {1 / LEVEL:g} to 1"
    else:
        searches = n_chains * max(1, min(chosen["warmup"] // 6, n_draws // 2))
        sampler = (
            "a collapsed method, which departs from the published sampler in scoring each cluster by its approximate "
            f"marginal likelihood. It pooled, with equal weight, draws around the modes found by "
            f"{counted(searches, 'search', 'restarts of a search')} ({run}), so the share of draws that "
            "join two units is not a calibrated probability."
        )
        unclustered += " or that it explained little better than did unrelated, time-shifted units"
    return (
        f"Partitions were drawn under a mixture-of-finite-mixtures prior (ν = {priors['nu']:g}, "
        f"γ = {priors['gamma']:g}) with {sampler} We report the partition that maximises the expected adjusted Rand "
        f"index (ARI) over the draws (maxPEAR){majority}, leaving unclustered the units that {unclustered}."
    )


def _assemblies(fit: Fit) -> str:
    if "assembly" not in fit.units or fit.settings.get("labels") is not None:
        return ""
    number = fit.draws["log_density"].size if is_fine(fit) else HALVES
    return (
        "Assemblies, or groups that each follow one trajectory, were found from the covariances of square-root counts "
        "in octaves of frequency, under a one-factor model for each group with a private variance for each unit and "
        "octave. We searched for the partition with the "
        f"highest evidence in each of {number} random halves of the time (seed {fit.settings['seed']}), and report the "
        "one that maximises the expected adjusted Rand index over those searches."
    )


def _artefacts(fit: Fit) -> str:
    if fit.background is None or not (number := len(fit.background.attrs.get("artefact_bins", ()))):
        return ""
    return f"The search for groups left out {counted(number, 'bin')} in which most units fired at once."


def _agreement(fit: Fit) -> str:
    figures = fit.diagnostics
    text = "The run was interrupted. " if figures.get("interrupted") else ""
    if fit.settings.get("labels") is not None or figures["chain_ari"] is None or is_fine(fit):
        return text.strip()
    who = "the chains" if fit.draws.sizes["chain"] > 1 else "the halves of the chain"
    text += f"The mean ARI between {who} was {figures['chain_ari']:.2f}"
    if fit.settings["method"] == "paper":
        rhats = [value for key, value in figures.items() if key.startswith("rhat_") and value is not None]
        if rhats:
            text += ", and the largest R-hat " + ("100.00 or more" if max(rhats) > 100 else f"{max(rhats):.2f}")
    return text + ("." if figures["converged"] else "; they had not converged, and the partition is their consensus.")

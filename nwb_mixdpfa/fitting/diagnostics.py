"""Whether the chains have settled, in figures and in words."""

import logging
import os
import tempfile
import threading
import warnings
from functools import cache
from itertools import combinations
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ..core.result import Fit, see_assemblies
from .partitions import adjusted_rand_index, best_match, point_estimate, similarity_matrix

_MIN_CHAIN_ARI = 0.8  # between chains; higher would fail fits that differ only in a few doubtful units
_MIN_CHAIN_OVERLAP = 0.85  # passes chains whose partitions differ only because they share the same doubt
_MIN_STEADY_OVERLAP = 0.75  # of a population with its match in a chain, on average; a few members may differ
_NO_PAIRS = 1e-6  # rounding
_STRAY_SHARE = 0.2  # of the units; a chain that clusters fewer has found stray pairs
_GIANT_SHARE = 2 / 3  # of the units; a population that has more says little of how they differ
_MAX_RHAT = 1.1  # the customary limit; a stricter one needs far longer runs
_LONGER_RUN = 4  # times the draws to advise, which halves the Monte Carlo error
_STUCK_RHAT = 1e6  # stands for infinity, which JSON cannot hold
_FEWEST_DRAWS = 8  # with fewer, R-hat and ESS are noise
_TRACES = {"log_density": "log density", "n_clusters": "number of clusters", "n_factors": "number of factors"}
_IMPORTING = threading.Lock()


def diagnose(
    draws: xr.Dataset, labels: np.ndarray, chain_labels: np.ndarray, similarity: np.ndarray, settings: dict[str, Any]
) -> dict[str, Any]:
    """Convergence figures, ``converged`` and ``verdict``. A figure that is not defined is None."""
    traces = {
        "log_density": draws["log_density"].values,
        "n_clusters": draws["n_clusters"].values,
        "n_factors": draws["n_factors"].values.mean(axis=2),
    }
    figures: dict[str, Any] = _agreement(draws["labels"].values, chain_labels, similarity)
    unchecked, fine = "", settings["resolution"] == "fine"
    if fine:
        figures["half_ari"] = _between_halves(draws["labels"].values)
    for name, trace in traces.items():
        try:
            found = trace_figures(trace[:, :0] if fine else trace)  # searches in random halves are no Markov chain
        except Exception as error:  # a broken ArviZ must not cost the fit
            found = dict.fromkeys(("rhat", "ess", "geweke"))
            unchecked = f"R-hat and ESS could not be computed ({type(error).__name__}: {error}). Reinstall ArviZ."
        figures |= {f"{figure}_{name}": value for figure, value in found.items()}
    n_chains, n_draws = traces["log_density"].shape
    interrupted = (n_chains, n_draws) != (settings["chains"], settings["draws"])
    if fine and settings["labels"] is None:
        converged, verdict = _judge_searches(figures, draws["labels"].values, labels)
    else:
        converged, verdict = _judge(figures, n_chains, n_draws, settings, _only_strays(chain_labels, labels))
    if settings["method"] == "collapsed" and not fine and settings["labels"] is None:
        figures["steady"] = _steady(labels, chain_labels)
        if figures["steady"] and not converged:
            verdict += f" They do agree on {listed_populations(figures['steady'])}."
    if unchecked:
        warnings.warn(unchecked, stacklevel=2)
        if settings["method"] == "paper":  # the other method's verdict does not rest on them
            converged, verdict = False, f"{verdict} But {unchecked}"
    if interrupted:
        converged = False
        verdict = (
            f"The run was interrupted, with {n_draws} of {settings['draws']} draws in {n_chains} of "
            f"{settings['chains']} chains. Run it to the end before you rely on it. So far: {verdict}"
        )
    return {"converged": converged, "verdict": verdict, "interrupted": interrupted, **figures}


def _steady(labels: np.ndarray, chain_labels: np.ndarray) -> list[int]:
    """The populations that the chains each find. One chain is no check."""
    populations = np.flatnonzero(np.bincount(labels) > 1).tolist() if len(chain_labels) > 1 else []
    overlaps = (np.mean([best_match(labels == label, own)[0] for own in chain_labels]) for label in populations)
    return [label for label, overlap in zip(populations, overlaps, strict=True) if overlap >= _MIN_STEADY_OVERLAP]


def mostly_agreed(fit: Fit) -> bool:
    """Whether the chains agree on the whole partition, or at least on the populations of most clustered units."""
    if fit.diagnostics["converged"] or fit.diagnostics.get("interrupted"):
        return bool(fit.diagnostics["converged"])
    return bool(2 * np.isin(fit.labels, fit.diagnostics.get("steady", ())).sum() > fit.units["clustered"].sum())


def listed_populations(labels: list[int]) -> str:
    """Such as "populations 0, 2"."""
    return f"{'population' if len(labels) == 1 else 'populations'} {', '.join(map(str, labels))}"


def pointer_to_assemblies(fit: Fit) -> str:
    """What to add to the verdict when the populations are one giant or the chains disagree about them."""
    largest = int(fit.clusters["n_units"].max())
    if largest > _GIANT_SHARE * len(fit.units):
        return f" One population holds {largest} of the {len(fit.units)} units.{see_assemblies(fit)}"
    return "" if fit.diagnostics["converged"] or fit.diagnostics["interrupted"] else see_assemblies(fit)


def trace_figures(trace: np.ndarray) -> dict[str, float | None]:
    """Rank-normalised split R-hat, bulk ESS and the largest absolute Geweke score of a (chain, draw) trace."""
    trace = np.asarray(trace, float)
    figures = dict.fromkeys(("rhat", "ess", "geweke"), np.nan)
    if trace.shape[1] >= _FEWEST_DRAWS and np.isfinite(trace).all() and np.ptp(trace) > 0:
        arviz = _arviz()
        halves = trace if len(trace) > 1 else trace[0, trace.size % 2 :].reshape(2, -1)
        with np.errstate(all="ignore"):  # chains that are each constant have no variance to divide by
            stuck = not np.ptp(trace, axis=1).any()
            figures["rhat"] = _STUCK_RHAT if stuck else min(float(arviz.rhat(halves)), _STUCK_RHAT)
            figures["ess"] = float(arviz.ess(trace))
            figures["geweke"] = float(np.fmax.reduce([abs(_geweke(chain)) for chain in trace]))
    return {name: value if np.isfinite(value) else None for name, value in figures.items()}


def _geweke(chain: np.ndarray) -> float:
    """The mean of the first tenth less that of the last half, in standard errors (Geweke 1992)."""
    parts = chain[: max(len(chain) // 10, 4)], chain[len(chain) // 2 :]
    variance = sum(part.var(ddof=1) / float(_arviz().ess(part[None], method="mean")) for part in parts if np.ptp(part))
    return (parts[0].mean() - parts[1].mean()) / np.sqrt(variance) if variance else np.nan


@cache
def _arviz() -> ModuleType:
    """ArviZ takes seconds to import, and announces its next version when it does."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.getLogger("arviz.preview").setLevel(logging.WARNING)
        try:
            import arviz
        except OSError:  # it leaves a stamp in the user's cache, which may be read-only or contested
            from unittest.mock import patch

            with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
                import arviz

    return arviz


def _agreement(draws: np.ndarray, chain_labels: np.ndarray, similarity: np.ndarray) -> dict[str, float | None]:
    """Compare the chains' partitions and similarity matrices. A single chain's two halves stand in for two chains."""
    parts, partitions = list(draws), list(chain_labels)
    if len(parts) == 1:
        if len(parts[0]) == 1:
            return {"chain_ari": None, "chain_overlap": None}
        parts = np.array_split(parts[0], 2)
        partitions = [point_estimate(part) for part in parts]
    overlaps = []
    for part in parts:
        own, weight = similarity_matrix(part), len(part) / sum(map(len, parts))
        others = (similarity - weight * own) / (1 - weight)
        both, either = (rule(own, others).sum() - len(own) for rule in (np.minimum, np.maximum))  # pairs only
        overlaps.append(both / either if either > _NO_PAIRS else 1.0)
    return {
        "chain_ari": float(np.mean([adjusted_rand_index(a, b) for a, b in combinations(partitions, 2)])),
        "chain_overlap": round(float(np.mean(overlaps)), 12),
    }


def _only_strays(chain_labels: np.ndarray, reported: np.ndarray) -> bool:
    """Whether no chain found more than stray pairs, and none of those is reported."""
    if any(np.mean(np.bincount(labels)[labels] > 1) >= _STRAY_SHARE for labels in chain_labels):
        return False
    return bool(np.bincount(reported).max() == 1)


def _between_halves(draws: np.ndarray) -> float | None:
    """The mean ARI between the searches in a half of the time and in the other half."""
    pairs = [pair for chain in draws for pair in zip(chain[::2], chain[1::2], strict=False)]
    return float(np.mean([adjusted_rand_index(*pair) for pair in pairs])) if pairs else None


def _judge_searches(figures: dict[str, Any], draws: np.ndarray, labels: np.ndarray) -> tuple[bool, str]:
    n_searches = draws.shape[0] * draws.shape[1]
    if n_searches < _FEWEST_DRAWS or figures["half_ari"] is None:
        return False, "There are too few searches for a consensus. Fit again without chains and draws."
    searches = f"{n_searches} searches, each in a random half of the time"
    if np.bincount(labels).max() == 1:
        return True, f"No units were joined in most of {searches}."
    return True, (
        f"The assemblies are the consensus of {searches}. Two searches in halves that share no time agree at a mean "
        f"ARI of {figures['half_ari']:.2f}. Confidence says which members stay, and replicate which assemblies repeat."
    )


def _judge(
    figures: dict[str, Any], n_chains: int, n_draws: int, settings: dict[str, Any], empty: bool
) -> tuple[bool, str]:
    longer = f"Fit again with draws={_LONGER_RUN * max(settings['draws'], 2)}"
    if settings["method"] == "paper":
        longer += f" and warmup={_LONGER_RUN * max(settings['warmup'], settings['draws'], 4)}"
    drift = None
    # The draws of the default method are restarts, and have nothing to settle.
    if settings["method"] == "paper":
        if n_draws < _FEWEST_DRAWS:
            return False, f"There are too few draws to judge the chains. Fit again with draws={_FEWEST_DRAWS} or more."
        rhat, name = max((figures[f"rhat_{trace}"] or 0.0, name) for trace, name in _TRACES.items())
        if rhat > _MAX_RHAT:
            size = f"{rhat:.2f}" if rhat < 100 else "over 100"
            drift = f"the {name} has not settled (R-hat {size}; it should be below {_MAX_RHAT})"

    if settings["labels"] is not None:
        opening = "The partition was given, so only the trajectories were fitted"
    elif figures["chain_ari"] is None:
        return False, "One draw of one chain cannot be checked against anything. Fit again with chains=4."
    else:
        who = f"The {n_chains} chains" if n_chains > 1 else "The two halves of the only chain"
        ari, overlap = figures["chain_ari"], figures["chain_overlap"]
        measures = f"(mean ARI {ari:.2f}, overlap of similarity matrices {overlap:.2f})"
        if ari == 1:
            opening = f"{who} found the same partition"
        elif empty:
            opening = f"{who} found no populations, but for stray pairs on which they differ"
        elif ari >= _MIN_CHAIN_ARI:
            opening = f"{who} agree on the partition {measures}"
        elif overlap >= _MIN_CHAIN_OVERLAP:
            opening = f"{who} agree on how often each pair of units is together {measures}"
        else:
            return False, (
                f"{who} disagree about the partition {measures}. The reported partition is their consensus: rely only "
                f"on units with high confidence. {longer} for a steadier one. Only more data can remove the doubt "
                "itself, and replicate says which populations to rely on."
            )
    if drift:
        return False, f"{opening}, but {drift}. {longer} before you rely on trajectories or numbers of factors."
    if n_chains == 1 and settings["labels"] is None:
        return True, f"{opening}. One chain can miss other solutions: chains=4 is a stronger check."
    return True, f"{opening}."

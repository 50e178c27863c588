"""Can these populations be trusted? Convergence, prediction of hidden units, and controls with less shared."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from ...core.counts import timeline_of
from ...core.errors import InputError
from ...core.result import Fit, is_fine
from ...core.session import UNKNOWN_REGION
from ...core.timeline import DRIFT_COSINES
from ...core.words import of_assemblies
from ...fitting.diagnostics import listed_populations, mostly_agreed
from ...fitting.job import check_whole
from ...fitting.partitions import pairs_together
from ...fitting.run import refit
from ...sampler.runner import generator
from ..activity.members import population_rows
from ..provenance import signed
from .controls import control_labels, exchange_trials, share_more_than_drift, shift_units, titled

STRETCHES = 40  # of the epoch. Fewer and longer ones leave less to a unit's own smoothness, and give a rougher error
HIDDEN_ONE_IN = 10  # stretches of each unit; hiding more would weaken the refits
GIVEN_FOLDS = 4  # different tenths to hide under a given partition, whose refits need no search and so are cheap
CLEAR_LEAD = 2.0  # the signed-rank z that a lead needs; one in forty would reach it by luck
_LEAST_BITS = 1e-4  # per spike; a smaller lead is rounding
_SHUFFLES = 2  # of a given partition, which must beat each
_FEW_SHIFTED_PAIRS = 0.03
_SURVIVING = 0.5  # of a population's pairs, beyond its pairs with other units, that a control must join again
_HOW = {1: "better than", 0: "about as well as", -1: "worse than"}
RIVALS = {
    "alone": "every unit alone",
    "one_population": "one population",
    "areas": "areas",
    "shuffled": "the same labels shuffled",
}
_GIVEN = "the partition was given, and would come back unchanged from any counts"


class _Check(NamedTuple):
    value: float
    reference: float
    passed: bool
    finding: str
    skipped: bool = False


class _Prediction(NamedTuple):
    check: _Check
    lead: int  # 1 where the populations predict clearly better than the rival, -1 clearly worse, and otherwise 0


@signed
def assess(fit: Fit, *, seed: int = 0, progress: bool = True, cores: int | None = None) -> pd.DataFrame:
    """Judge a fit. This makes three or four short refits, and quicker ones with given partitions.

    A pass is about the partition as a whole, and says that units share activity, not why. ``replicate`` says which of
    the populations to rely on.

    Args:
        fit: the result of ``fit``.
        seed: decides which counts are hidden and how each unit is moved in time.
        progress: whether to show the refits' progress on standard error.
        cores: the most cores to use.

    Returns:
        One row per check, with its ``value``, the ``reference`` that it is held against, whether it ``passed`` or was
        ``skipped``, and the ``finding`` in words. The verdict is the finding of the last row, ``overall``.
        ``attrs["explained_by"]`` maps each population that needs nothing shared from moment to moment to "drift" or
        "trial".

    Examples:
        >>> checks = mx.assess(fit)
        >>> bool(checks.loc["overall", "passed"])
        True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"assess takes the Fit of one epoch, not a {type(fit).__name__}. Call it once per epoch.")
    seed = check_whole("seed", seed, 0, 2**63 - 1)
    options: dict[str, Any] = {"progress": progress, "cores": cores}
    ari = fit.diagnostics["chain_ari"]
    checks = {
        "convergence": _Check(np.nan if ari is None else ari, np.nan, mostly_agreed(fit), fit.diagnostics["verdict"])
    }
    predictions = dict(predict_hidden(fit, seed, options))
    checks |= {f"held_out_vs_{rival}": prediction.check for rival, prediction in predictions.items()}
    explained: dict[int, str] = {}
    if reason := _GIVEN if fit.settings["labels"] is not None else _nothing_to_judge(fit):
        checks["shifted_control"] = _skipped("the shifted control", reason)
        checks["drift_control"] = _skipped("the control for drift and trials", reason)
    else:
        shifted = control_labels(fit, shift_units(fit.counts, seed), "shifted", **options)
        checks["shifted_control"] = _compare_pairs(pairs_together(shifted), pairs_together(fit.labels))
        explained = explain_populations(fit, seed, options)
        checks["drift_control"] = _judge_survivors(fit, explained)
    leads = {rival: prediction.lead for rival, prediction in predictions.items()}
    checks["overall"] = _Check(np.nan, np.nan, *_verdict(fit, checks, leads, explained))
    if is_fine(fit):
        checks = {name: check._replace(finding=of_assemblies(check.finding)) for name, check in checks.items()}
    table = pd.DataFrame(list(checks.values()), index=pd.Index(list(checks), name="check"))
    table.attrs["explained_by"] = explained
    return table


def _nothing_to_judge(fit: Fit) -> str:
    return "" if fit.units["clustered"].any() else "there are no populations"


def _skipped(what: str, reason: str) -> _Check:
    return _Check(np.nan, np.nan, False, f"Skipped {what}: {reason}.", skipped=True)


def predict_hidden(fit: Fit, seed: int, options: Mapping[str, Any]) -> Iterator[tuple[str, _Prediction]]:
    """How the populations predict a hidden unit from the others, against each rival."""
    n_units, regions = len(fit.units), fit.units["region"]
    rivals: dict[str, list[np.ndarray]] = {"alone": [np.arange(n_units)], "one_population": [np.zeros(n_units, int)]}
    rivals["areas"] = [pd.factorize(regions)[0]] if len(set(regions) - {UNKNOWN_REGION}) > 1 else []
    if fit.settings["labels"] is not None and fit.labels.values.any():
        rng = generator(seed, 6)
        rivals["shuffled"] = [rng.permutation(fit.labels.values) for _ in range(_SHUFFLES)]
    if reason := _nothing_to_judge(fit):
        yield from ((rival, _Prediction(_skipped(f"the rival of {RIVALS[rival]}", reason), 0)) for rival in rivals)
        return

    folds = range(GIVEN_FOLDS if fit.settings["labels"] is not None else 1)
    trainings = [hide_stretches(fit.counts, seed, fold) for fold in folds]
    stretch = timeline_of(fit.counts).blocks(STRETCHES)
    if any(np.nansum(training.values) in (0, np.nansum(fit.counts.values)) for training in trainings):
        raise InputError("There are too few spikes to hide a tenth of them and fit the rest. Use a longer epoch.")

    def predicted(purpose: str, **changes: Any) -> np.ndarray:
        gains = np.zeros(stretch[-1] + 1)
        for training in trainings:
            trained = refit(fit, titled(fit, training, purpose), **changes, **options)
            gains += np.bincount(stretch, _gains(fit.counts, training, trained.expected_counts)) / len(trainings)
        return gains

    # Left to choose, a rival that scatters the populations would take them up as further shared signals.
    signals: dict[str, Any] = {}
    if fit.background is not None and fit.settings["method"] != "paper":
        signals = {"shared": int(fit.background.sizes["signal"]), "common_gain": None}
    # A partition that was found with the hidden counts in view would predict them even where nothing is shared.
    given = fit.settings["labels"] is not None
    labels = (
        fit.labels.values if given else control_labels(fit, titled(fit, trainings[0], "held out"), "search", **options)
    )
    ours = predicted("held out", labels=labels, **signals)
    for rival, partitions in rivals.items():
        if not partitions:
            yield rival, _Prediction(_skipped("the rival of areas", "fewer than two are known"), 0)
            continue
        same = signals if rival in ("alone", "shuffled") else {}
        theirs = [predicted(RIVALS[rival], labels=labels, **same) for labels in partitions]
        compared = [_compare_gains(ours, each, RIVALS[rival]) for each in theirs]
        yield rival, min(compared, key=lambda prediction: (prediction.lead, -prediction.check.reference))


def hide_stretches(counts: xr.DataArray, seed: int, fold: int = 0) -> xr.DataArray:
    """The counts without a tenth of each unit's stretches, and of each stretch's units. Folds do not overlap."""
    rng, stretch = generator(seed, 2), timeline_of(counts).blocks(STRETCHES)
    n_rounds = stretch[-1] // HIDDEN_ONE_IN + 1
    turns = np.array([rng.permutation(len(counts)) + rng.integers(HIDDEN_ONE_IN) for _ in range(n_rounds)])
    hidden = (turns[stretch // HIDDEN_ONE_IN].T - stretch) % HIDDEN_ONE_IN == 3 * fold % HIDDEN_ONE_IN
    return counts.copy(data=np.where(hidden, np.nan, counts.values))


def bits_per_spike(counts: ArrayLike, training: ArrayLike, expected: ArrayLike) -> float:
    """How much better ``expected`` predicts the counts missing from ``training`` than each unit's training mean.

    This is the gain in Poisson log-likelihood, in bits per hidden spike.
    """
    return float(_gains(counts, training, expected).sum())


def _gains(counts: ArrayLike, training: ArrayLike, expected: ArrayLike) -> np.ndarray:
    """Each bin's share of the held-out bits per spike."""
    counts, training = np.asarray(counts, float), np.asarray(training, float)
    hidden = np.isnan(training) & ~np.isnan(counts)
    # Half a spike keeps the mean of a unit above zero when all its spikes were hidden.
    mean = np.maximum(np.nansum(training, axis=1), 0.5) / np.maximum(np.isfinite(training).sum(axis=1), 1)
    unit, time = np.nonzero(hidden)
    spikes, rate = counts[hidden], np.maximum(np.asarray(expected)[hidden], np.finfo(float).tiny)
    gain = spikes * np.log(rate / mean[unit]) - (rate - mean[unit])
    return np.bincount(time, gain, minlength=counts.shape[1]) / (spikes.sum() * np.log(2))


def _compare_gains(ours: np.ndarray, theirs: np.ndarray, rival: str) -> _Prediction:
    """By the signed ranks of the stretches, since one burst can outweigh all the others in a sum."""
    differences = (ours - theirs).round(12)
    ranks = np.sign(differences) * rankdata(np.abs(differences))
    score, total = ranks.sum() / max(float(np.linalg.norm(ranks)), 1.0), differences.sum()
    lead = int(np.sign(score)) if abs(score) > CLEAR_LEAD and total * np.sign(score) > _LEAST_BITS else 0
    finding = (
        f"The populations predict a hidden unit {_HOW[lead]} {rival} ({ours.sum():.3f} against {theirs.sum():.3f} bits "
        f"per spike, and ahead in {np.sum(differences > 0)} of {len(differences)} stretches; z = {score:.1f})."
    )
    return _Prediction(_Check(float(ours.sum()), float(theirs.sum()), lead > 0, finding), lead)


def _compare_pairs(shifted: float, real: float) -> _Check:
    # Among twenty units, one chance cluster of four is already 3% of the pairs.
    passed = shifted <= real / (3 if shifted < _FEW_SHIFTED_PAIRS else 5)
    finding = (
        f"With each unit shifted in time so that nothing is shared, {shifted:.1%} of pairs are put together, "
        f"against {real:.1%} in the real counts."
    )
    if not passed:
        finding += " That is too many, unless a periodic stimulus or a slow drift has survived the shift."
    return _Check(shifted, real, passed, finding)


def explain_populations(fit: Fit, seed: int, options: Mapping[str, Any]) -> dict[int, str]:
    """The populations that come back when nothing is shared from moment to moment, each with "drift" or "trial"."""

    def survivors(counts: xr.DataArray, purpose: str) -> list[int]:
        labels = control_labels(fit, counts, purpose, **options)
        return [label for label, rows in population_rows(fit).items() if _survival(rows, labels) >= _SURVIVING]

    if timeline_of(fit.counts).in_trials:
        surviving = survivors(exchange_trials(fit.counts, seed, keep_drift=True), "drift and trial alone")
        locked = survivors(exchange_trials(fit.counts, seed, keep_drift=False), "trial alone") if surviving else []
    else:
        surviving, locked = survivors(shift_units(fit.counts, seed, keep_cosines=DRIFT_COSINES), "drift alone"), []
    # The slowest part of any strong population would bring it back.
    rows, rng = population_rows(fit), generator(seed, 8)
    return {
        label: "trial" if label in locked else "drift"
        for label in surviving
        if label in locked or not share_more_than_drift(fit.counts[rows[label]], rng)
    }


def _survival(rows: np.ndarray, labels: np.ndarray) -> float:
    """The share of a population's pairs that a partition joins, less that of its pairs with other units."""
    size, inside = len(rows), np.bincount(labels[rows], minlength=labels.max() + 1)
    with_others = inside @ (np.bincount(labels) - inside) / max(size * (len(labels) - size), 1)
    return float(inside @ (inside - 1) / (size * (size - 1)) - with_others)


def _named(explained: Mapping[int, str], cause: str) -> str:
    """Such as "populations 0, 2 are", or nothing."""
    labels = [str(label) for label, found in explained.items() if found == cause]
    return (
        ""
        if not labels
        else f"population {labels[0]} is"
        if len(labels) == 1
        else f"populations {', '.join(labels)} are"
    )


def _judge_survivors(fit: Fit, explained: Mapping[int, str]) -> _Check:
    kept = "its drift and its response to the trial" if timeline_of(fit.counts).in_trials else "its drift"
    causes = {"drift": "drift", "trial": "the trial, which is no fault"}
    told = [f"{_named(explained, key)} explained by {text}" for key, text in causes.items() if _named(explained, key)]
    outcome = f"some populations come back: {'; '.join(told)}" if told else "no population is explained"
    finding = f"When each unit keeps {kept}, but shares nothing from moment to moment, {outcome}."
    drifting = list(explained.values()).count("drift")
    return _Check(float(drifting), float(len(population_rows(fit))), not drifting, finding)


def _verdict(
    fit: Fit, checks: Mapping[str, _Check], leads: Mapping[str, int], explained: Mapping[int, str]
) -> tuple[bool, str]:
    if not fit.units["clustered"].any():
        return False, "No populations were found: every unit is on its own. A longer epoch or wider bins may show some."
    given, single = fit.settings["labels"] is not None, not fit.labels.values.any()
    doubts = []
    if not given and not checks["shifted_control"].passed:
        advice = "use the collapsed method" if fit.settings["method"] == "paper" else "check for drift or a rhythm"
        doubts.append(f"populations also appear when nothing is shared ({advice})")
    if drifting := _named(explained, "drift"):
        doubts.append(f"{drifting} explained by drift")
    if leads["alone"] <= 0:
        doubts.append("they do not predict a hidden unit clearly better than every unit alone does")
    elif checks["held_out_vs_alone"].value <= 0:
        doubts.append("they predict a hidden unit no better than constant rates do (use a longer epoch or wider bins)")
    elif leads.get("shuffled", 1) <= 0:
        doubts.append("they do not predict a hidden unit clearly better than the same labels shuffled")
    elif leads["one_population"] < 0 and not single:
        # A tie is no fault: one population with enough factors can imitate several.
        doubts.append("one population predicts a hidden unit better (much of the activity may be shared by all units)")
    if not checks["convergence"].passed:
        doubts.append("the chains have not converged (rely on the populations that repeat, and on their cores)")

    if doubts:
        verdict = f"Treat these populations with caution: {'; '.join(doubts)}."
    else:
        prediction = "they predict a hidden unit better than every unit alone"
        if not single:
            prediction += f" and {_HOW[leads['one_population']]} one population"
        agreed = "the chains agree"
        if not fit.diagnostics["converged"]:
            steady = fit.diagnostics["steady"]
            agreed += f" on {listed_populations(steady)} (though not on the rest)"
        reasons = prediction if given else f"{agreed}, {prediction}, and they all but vanish when shifted in time"
        verdict = f"These populations hold up: {reasons}."
        if single:
            verdict = f"All units form one population. {verdict}"
        if not (areas := checks["held_out_vs_areas"]).skipped:
            verdict += (
                f" They {'also predict' if areas.passed else 'do not predict clearly'} better than anatomical areas."
            )
    if locked := _named(explained, "trial"):
        verdict += f" {locked.capitalize()} explained by the trial: the members need share no more than their response."
    if given:
        verdict += " The controls in time were skipped, since the partition was given."
    return not doubts, verdict

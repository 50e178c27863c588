"""Can these populations be trusted? Convergence, prediction of hidden counts, and a control with nothing shared."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.result import Fit
from ..core.session import UNKNOWN_REGION
from ..fitting.job import check_whole, segment_starts
from ..fitting.partitions import pairs_together
from ..fitting.run import refit
from ..sampler.runner import generator

_HIDDEN_SHARE = 0.1
_FEW_SHIFTED_PAIRS = 0.03
_HOW = {1: "better than", 0: "about as well as", -1: "worse than"}
_BLOCKS = 20  # stretches of time whose held-out gains are taken to be independent


class _Check(NamedTuple):
    value: float
    reference: float
    passed: bool
    finding: str


class _Prediction(NamedTuple):
    check: _Check
    lead: int  # 1 where the populations predict clearly better than the rival, -1 clearly worse, and otherwise 0


def assess(fit: Fit, *, seed: int = 0, progress: bool = True, cores: int | None = None) -> pd.DataFrame:
    """Judge a fit. This refits it twice, and twice more with a fixed partition, all with its own settings.

    A pass says that units share activity, and not why: a stimulus or a change of state can be the cause.

    Args:
        fit: the result of ``fit``.
        seed: decides which counts are hidden and how far each unit is shifted.
        progress: whether to show the refits' progress on standard error.
        cores: the most cores to use.

    Returns:
        One row per check, with its ``value``, the ``reference`` that it is held against, whether it ``passed`` and the
        ``finding`` in words. The verdict is the finding of the last row, ``overall``.

    Examples:
        >>> checks = mx.assess(fit)
        >>> bool(checks.loc["overall", "passed"])
        True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"assess takes the Fit of one epoch, not a {type(fit).__name__}. Call it once per epoch.")
    seed = check_whole("seed", seed, 0, 2**63 - 1)

    def again(purpose: str, counts: xr.DataArray, **changes: Any) -> Fit:
        title = f"{fit.counts.attrs.get('epoch', 'fit')}, {purpose}"
        return refit(fit, counts.assign_attrs(epoch=title), progress=progress, cores=cores, **changes)

    training = hide_entries(fit.counts, seed)
    if np.nansum(training.values) in (0, np.nansum(fit.counts.values)):
        raise InputError("There are too few spikes to hide a tenth of them and fit the rest. Use a longer epoch.")
    ari = fit.diagnostics["chain_ari"]
    checks = {
        "convergence": _Check(
            np.nan if ari is None else ari, np.nan, fit.diagnostics["converged"], fit.diagnostics["verdict"]
        )
    }
    ours = _gains(fit.counts, training, again("held out", training).expected_counts)
    rivals: dict[str, np.ndarray] = {"one population": np.zeros(len(fit.units), int)}
    if len(set(fit.units["region"]) - {UNKNOWN_REGION}) > 1:
        rivals["areas"] = pd.factorize(fit.units["region"])[0]
    leads = {}
    for rival, labels in rivals.items():
        theirs = _gains(fit.counts, training, again(rival, training, labels=labels).expected_counts)
        checks[f"held_out_vs_{rival.replace(' ', '_')}"], leads[rival] = _compare_gains(ours, theirs, rival)
    if fit.settings["labels"] is None:  # a given partition would come back unchanged from any data
        shifted = again("shifted", shift_units(fit.counts, seed))
        checks["shifted_control"] = _compare_pairs(pairs_together(shifted.labels), pairs_together(fit.labels))
    checks["overall"] = _Check(np.nan, np.nan, *_verdict(fit, checks, leads))
    return pd.DataFrame(list(checks.values()), index=pd.Index(list(checks), name="check"))


def hide_entries(counts: xr.DataArray, seed: int) -> xr.DataArray:
    """The counts with a random tenth of the entries made missing."""
    return counts.copy(data=np.where(generator(seed, 2).random(counts.shape) < _HIDDEN_SHARE, np.nan, counts.values))


def shift_units(counts: xr.DataArray, seed: int) -> xr.DataArray:
    """Roll each unit in time by its own random lag, so that it keeps its statistics but shares nothing.

    Missing bins stay where they are. One lag per unit would leave regular trials in as a shared rhythm, so where there
    are several segments, each unit is also rolled within each of them by a further lag.
    """
    rng = generator(seed, 3)
    segment = np.cumsum(segment_starts(counts))
    shifted = np.array(counts.values, float)
    for row in shifted:
        seen = np.flatnonzero(~np.isnan(row))
        if not len(seen):
            continue
        values = np.roll(row[seen], rng.integers(len(seen)))
        if segment[-1] > 1:
            _, first, own, size = np.unique(segment[seen], return_index=True, return_inverse=True, return_counts=True)
            values = values[first[own] + (np.arange(len(seen)) + rng.integers(size)[own]) % size[own]]
        row[seen] = values
    return counts.copy(data=shifted)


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
    blocks = np.array([block.sum() for block in np.array_split(ours - theirs, min(_BLOCKS, len(ours)))])
    difference, error = blocks.sum(), blocks.std(ddof=1) * np.sqrt(len(blocks))
    margin = max(2 * error, 1e-4)
    lead = int(difference > margin) - int(difference < -margin)
    finding = (
        f"The populations predict hidden counts {_HOW[lead]} {rival} ({ours.sum():.3f} against {theirs.sum():.3f} bits "
        f"per spike; the difference has a standard error of {error:.4f})."
    )
    return _Prediction(_Check(float(ours.sum()), float(theirs.sum()), lead > 0, finding), lead)


def _compare_pairs(shifted: float, real: float) -> _Check:
    # Among twenty units, one chance cluster of four is already 3% of the pairs.
    passed = shifted <= real / (3 if shifted < _FEW_SHIFTED_PAIRS else 5)
    finding = (
        f"With each unit shifted in time so that nothing is shared, {shifted:.1%} of pairs are put together, against "
        f"{real:.1%} in the real counts."
    )
    if not passed:
        finding += " That is too many, unless a periodic stimulus or a slow drift has survived the shift."
    return _Check(shifted, real, passed, finding)


def _verdict(fit: Fit, checks: dict[str, _Check], leads: dict[str, int]) -> tuple[bool, str]:
    if not fit.units["clustered"].any():
        return False, "No populations were found: every unit is on its own. A longer epoch or wider bins may show some."
    doubts = []
    if "shifted_control" in checks and not checks["shifted_control"].passed:
        advice = "use the collapsed method" if fit.settings["method"] == "paper" else "check for drift or a rhythm"
        doubts.append(f"clusters also appear when nothing is shared ({advice})")
    held_out, single = checks["held_out_vs_one_population"], bool((fit.labels == 0).all())
    if held_out.value <= 0:
        doubts.append("they predict hidden counts no better than constant rates do (use a longer epoch or wider bins)")
    elif leads["one population"] < 0 and not single:
        # A tie is no fault: one population with enough factors can imitate several.
        doubts.append("one population predicts hidden counts better (much of the activity may be shared by all units)")
    if not checks["convergence"].passed:
        doubts.append("the chains have not converged (fit with more draws, and rely on units with high confidence)")
    if doubts:
        return False, f"Treat these populations with caution: {'; '.join(doubts)}."

    rival = "better than constant rates" if single else f"{_HOW[leads['one population']]} one population"
    reasons = [f"they predict hidden counts {rival}"]
    if "shifted_control" in checks:
        reasons = ["the chains agree", *reasons, "and they all but vanish when units are shifted in time"]
    verdict = f"These populations hold up: {', '.join(reasons)}."
    if single:
        verdict = f"All units form one population. {verdict}"
    if areas := checks.get("held_out_vs_areas"):
        verdict += f" They {'also predict' if areas.passed else 'do not predict clearly'} better than anatomical areas."
    return True, verdict

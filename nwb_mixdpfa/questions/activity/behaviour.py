"""Whether a population's trajectories follow a time series, such as running speed."""

import warnings
from collections.abc import Mapping, Sized
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import orth

from ...core.counts import timeline_of
from ...core.errors import InputError
from ...core.nulls import Surrogates, TrialSurrogates
from ...core.result import Fit
from ...core.timeline import TRIALS_TO_EXCHANGE, Timeline
from ...recordings.channel import Channel
from ...recordings.channels import read_channels
from ...recordings.series import bin_width
from ..corrections import family_wise
from ..provenance import signed
from .members import lag_reach, population_rows

_SURROGATES = 2000  # of each kind, for p-values down to 0.0005
_FEWEST_BINS = 20
_LEAD_WITHHELD = 0.25  # of a lead, from its own null. With none a true lead hides itself; with half, luck passes
_EVENT_LAG = 0.5  # seconds; activity seldom peaks in an event's own bin, and a wider search costs power
_COLUMNS = {
    "epoch": str,
    "series": str,
    "cluster": int,
    "n_units": int,
    "n_bins": int,
    "baseline_correlation": float,
}
_FIGURES = ("correlation", "chance", "threshold", "p_value")


@signed
def compare_behaviour(
    fits: Fit | Mapping[str, Fit],
    series: xr.DataArray | pd.Series | pd.DataFrame | ArrayLike | Mapping[str, ArrayLike],
    *,
    max_lag: float | None = None,
    level: float = 0.01,
    seed: int = 0,
) -> pd.DataFrame:
    """Test each population's trajectories against a time series, or against events such as licks.

    Two slow signals often correlate by luck, so the null is made of surrogates of the series with its own
    autocorrelation. Factors have no fixed rotation, so a population's baseline and factors are tested jointly. In an
    epoch of ten or more trials, both lose their mean over trials, and the null exchanges whole trials.

    The test is linear, and neither a tie nor a lead is a cause: a stimulus may drive both.

    Args:
        fits: a fit, or fits by the name of their epoch.
        series: values indexed by seconds on the recording's clock, such as ``session.time_series("running_speed")``.
            Each channel or column is tested, and of an angle its cosine and its sine. A log of changes holds each
            value until the next. Events are rising times in seconds, such arrays by name, a pynapple ``Ts``, a Neo
            ``Event``, or a series of ones at uneven times. They are counted in each bin.
        max_lag: seconds to search on either side. By default 0.5 for events, and 0 for other series.
        level: the accepted chance of any false tie in one epoch.
        seed: for the surrogates.

    Returns:
        A row for each epoch, series and population. ``correlation`` is the multiple correlation of
        the series with the trajectories, ``chance`` its mean among surrogates and ``threshold`` what it must
        exceed to be ``tied``. ``baseline_correlation`` has a sign. ``p_value`` is corrected for the epoch's rows.
        ``lag`` is the best one in seconds, positive when the population leads, and chance allows for that search.
        A tied population is ``specific`` if its units follow the series beyond what the other units do.

    Examples:
        >>> running = mx.compare_behaviour(fit, session.time_series("running_speed"))
        >>> int(running["tied"].sum())
        1
    """
    if isinstance(fits, Fit):
        fits = {str(fits.counts.attrs.get("epoch", "epoch")): fits}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare_behaviour needs a Fit, or fits by the name of their epoch.")
    if not 0.001 <= level <= 0.5:
        raise InputError(f"level is {level}. Give a probability from 0.001 to 0.5, such as 0.01.")

    if type(series) in (np.ndarray, list, tuple) and len(cast(Sized, series)) in {
        len(fit.counts["time"]) for fit in fits.values()
    }:
        raise InputError(
            "The series has a value for each bin. It must be indexed by seconds: give pandas.Series(values, "
            "index=times). If these are times of events, name them: {'licks': times}."
        )
    channels = [channel for channel in read_channels(series, arrays="events") if len(channel.known)]
    if not channels:
        raise InputError("The series has no finite value. Choose another.")
    if max_lag is None:
        max_lag = _EVENT_LAG if any(channel.kind == "events" for channel in channels) else 0.0
    tables, skipped, is_tested = [], [], False
    for epoch, fit in fits.items():
        binned: dict[str, np.ndarray] = {}
        for channel in channels:
            try:
                binned |= _testable(channel, fit.counts, epoch)
            except InputError as error:
                skipped.append(str(error))
        is_tested = is_tested or bool(binned)
        tables.append(_test_epoch(epoch, fit, binned, max_lag, level, seed))
    if not is_tested:
        raise InputError(skipped[0])
    for reason in skipped:
        warnings.warn(f"Not tested: {reason}", stacklevel=3)
    result = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    result.attrs.update(level=float(level), max_lag=float(max_lag))
    return result


def _testable(channel: Channel, counts: xr.DataArray, epoch: str) -> dict[str, np.ndarray]:
    """A channel's regressors on the observed bins, if it covers enough of them and varies there."""
    observed = counts.notnull().any("unit").values
    regressors = {name: np.where(observed, values, np.nan) for name, values in channel.regressors(counts).items()}
    values = next(iter(regressors.values()))
    channel.check_covered(np.isfinite(values), counts, _FEWEST_BINS)
    seen = values[np.isfinite(values)]
    if np.allclose(seen, seen[0], rtol=1e-12, atol=0):
        fault = "has no event" if channel.kind == "events" and not seen[0] else "is constant"
        span = "" if channel.kind == "samples" else f" (it {channel.extent()} s)"
        raise InputError(f"{channel.name} {fault} in {epoch}{span}. A series must vary, on the recording's clock.")
    return regressors


def _test_epoch(
    epoch: str, fit: Fit, binned: Mapping[str, np.ndarray], max_lag: float, level: float, seed: int
) -> pd.DataFrame:
    populations, rng = population_rows(fit), np.random.default_rng(seed)
    timeline, width = timeline_of(fit.counts), bin_width(fit.counts)
    reach = lag_reach(max_lag, width, timeline)
    lags = np.arange(-reach, reach + 1)
    sources = np.array([timeline.earlier(lag) for lag in lags.tolist()])
    rows: list[tuple[Any, ...]] = []
    cases, best = [], []
    for name, values in binned.items():
        seen, paths = np.isfinite(values), []
        series = _surrogates(values[seen], timeline[seen], f"{name} in {epoch}")
        for cluster, members in populations.items():
            path = _trajectories(fit, cluster)
            # What would come from another segment is the mean.
            moved = np.concatenate([path, path.mean(axis=1, keepdims=True)], axis=1)[:, sources[:, seen]]
            paths.append(moved.reshape(-1, *moved.shape[2:]))
            best.append(_best_lag(series, moved, sources[:, seen] >= 0) if reach else 0)
            baseline = moved[0, best[-1], :, 0]
            signed = np.corrcoef(values[seen], baseline)[0, 1] if np.ptp(baseline) else 0.0
            rows.append((epoch, name, cluster, len(members), seen.sum(), signed))
        cases.append((series, paths))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    figures = measure_ties(cases, level, rng) if rows else dict.fromkeys(_FIGURES, np.empty(0))
    tied = figures["p_value"] <= level
    specific = np.zeros(len(rows), bool)
    if tied.any():
        members = np.equal.outer(list(populations), fit.labels.values)
        counts = np.pad(fit.counts.values, ((0, 0), (0, 1)), constant_values=np.nan)
        for place in np.unique(np.array(best)[tied]):
            leads = [
                _leads(series, counts[:, sources[place, np.isfinite(values)]], members, rng)
                for (series, _), values in zip(cases, binned.values(), strict=True)
            ]
            specific |= tied & (best == place) & (family_wise(np.concatenate(leads), level)[1] <= level)
    return table.assign(**figures, tied=tied, specific=specific, lag=(width * lags[best]).round(12).astype(float))


def _best_lag(series: Surrogates, moved: np.ndarray, paired: np.ndarray) -> int:
    """The place of the best among (version, lag, time, trajectory) paths, each judged by the bins that it pairs."""
    fits = []
    for versions, own in zip(moved.swapaxes(0, 1), paired, strict=True):
        values = series.values[own] - series.values[own].sum() / max(own.sum(), 1)
        paths = [series.centre(path.T).T[own] for path in versions]
        explained = max(np.linalg.norm(values @ orth(path - path.mean(axis=0))) for path in paths) if own.any() else 0.0
        fits.append(explained / max(float(np.linalg.norm(values)), 1e-12))
    return int(np.argmax(fits))


def _surrogates(values: np.ndarray, timeline: Timeline, what: str) -> Surrogates:
    """The null for a binned series, given the bins that it covers."""
    lengths = timeline.lengths
    if np.bincount(timeline.place).max() < TRIALS_TO_EXCHANGE:
        if len(lengths) > 2 and np.ptp(lengths) <= 1:
            warnings.warn(
                f"{what} covers {len(lengths)} trials, too few to exchange. A tie may show only that the series and "
                f"the population both follow the trial's clock. Use {TRIALS_TO_EXCHANGE} trials or more.",
                stacklevel=5,
            )
        return Surrogates(values)
    surrogates = TrialSurrogates(values, timeline)
    if not surrogates.varies:
        warnings.warn(f"{what} is the same in every trial, so no tie can be told from the trial itself.", stacklevel=5)
    return surrogates


def measure_ties(
    cases: list[tuple[Surrogates, list[np.ndarray]]],
    level: float,
    rng: np.random.Generator,
    surrogates: int = _SURROGATES,
) -> dict[str, np.ndarray]:
    """Test one family of series, each given with the (version, time, trajectory) paths of the populations."""
    nulls = np.concatenate([_multiple_correlations(*case, rng, surrogates) for case in cases], axis=1)
    fisher = np.arctanh(nulls.clip(max=1 - 1e-12))
    threshold, p_value = np.max([family_wise(null, level) for null in fisher], axis=0)  # a tie must beat both kinds
    return dict(zip(_FIGURES, (nulls[0, :, 0], nulls[0].mean(axis=1), np.tanh(threshold), p_value), strict=True))


def behaviour_finding(table: pd.DataFrame) -> str:
    """One epoch's rows of ``compare_behaviour`` in words."""
    sentences = []
    for name, rows in table.groupby("series", sort=False):
        tied = rows[rows["tied"]]
        ties = [
            f"population {row.cluster} (R = {row.correlation:.2f}, chance {row.chance:.2f}, p = {row.p_value:.2g}"
            + (
                f", highest with the population {abs(lag):g} s {'ahead' if lag > 0 else 'behind'})"
                if (lag := getattr(row, "lag", 0))
                else ")"
            )
            for row in tied.itertuples()
        ]
        sentences.append(f"Tied to {name}: {', '.join(ties)}." if ties else f"No population is tied to {name}.")
        if ties and "specific" in tied and tied["specific"].notna().all():  # tables stored without it say nothing
            specific = ", ".join(map(str, tied["cluster"][tied["specific"].astype(bool)]))
            sentences.append(
                f"Following it beyond what all units share: {specific}."
                if specific
                else "None is shown to follow it beyond what all units share."
            )
    return " ".join(sentences) or "No population was tested."


def _trajectories(fit: Fit, cluster: int) -> np.ndarray:
    """The (version, time, 1 + factor) baseline and factors. A second version lacks the shared signals, if any.

    A strong shared signal in the baseline would hide what the population follows on its own.
    """
    own = fit.clusters.sel(cluster=cluster)
    names = ["baseline", "own_baseline"][: 1 + (fit.background is not None and fit.background.sizes["signal"] > 0)]
    factors = own["factors"].values[:, : int(own["n_factors"])]
    return np.array([np.column_stack([own[name].values, factors]) for name in names])


def _multiple_correlations(
    series: Surrogates, paths: list[np.ndarray], rng: np.random.Generator, number: int
) -> np.ndarray:
    """The (kind, population, surrogate) multiple correlations, each with the version that suits it best.

    The first surrogate of each kind is the real series.
    """
    bases = [[orth(series.centre(version.T).T) for version in path] for path in paths]
    joined = [np.hstack(versions) for versions in bases]
    owners = [np.repeat(np.eye(len(versions)), [basis.shape[1] for basis in versions], axis=0) for versions in bases]
    batches = [
        [np.sqrt(((batch @ basis) ** 2 @ owner).max(axis=2)) for basis, owner in zip(joined, owners, strict=True)]
        for batch in series.batches(number, rng)
    ]
    return np.concatenate(batches, axis=2).swapaxes(0, 1)


def _leads(series: Surrogates, counts: np.ndarray, members: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(population, surrogate) how far the members' slopes on the series go beyond the other units' mean slope.

    The first column is what was observed. Two things make a population lead by luck, and the null has both. Units
    differ in how they follow what all share, so slopes are dealt out anew. And a population's own swings resemble the
    series by chance, so each unit also gets the slope of its remaining activity on a surrogate.
    """
    seen = ~np.isnan(counts)
    mean = np.nansum(counts, axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(min=1)
    relative = series.centre(np.where(seen, counts - mean, 0.0) / mean.clip(min=1e-9)) * seen
    covered = (seen @ series.values**2).clip(min=1e-9)
    slopes = relative @ series.values / covered
    rest = (relative - np.outer(slopes, series.values) * seen) / covered[:, None]
    luck = np.concatenate([batch[0] @ rest.T for batch in series.batches(_SURROGATES, rng, both_kinds=False)])
    noise = (luck[1:] - np.median(luck[1:], axis=1, keepdims=True)).var(axis=0) * (mean[:, 0] > 0)
    usable = noise > 0
    if not usable.any():
        return np.zeros((len(members), len(luck)))
    spread = np.sqrt(noise + np.median(noise[usable]) + 1e-300)
    weights = usable * (spread[usable].min() / spread) ** 2  # quiet units have noisy slopes
    order = np.tile(np.arange(len(slopes)), (len(luck), 1))
    order[:, usable] = rng.permuted(order[:, usable], axis=1)
    leads = np.zeros((len(members), len(luck)))
    for lead, own in zip(leads, members, strict=True):
        if not (usable & own).any() or not (usable & ~own).any():
            continue
        inside, outside = (weights * side / (weights * side).sum() for side in (own, ~own))
        pool = slopes - _LEAD_WITHHELD * own * (slopes @ (inside - outside))
        centre = np.average(pool, weights=weights)
        dealt = centre + ((pool - centre) / spread)[order] * spread + luck
        dealt[0] = slopes
        lead[:] = dealt**2 @ inside - (dealt @ inside) * (dealt @ outside)
    return leads

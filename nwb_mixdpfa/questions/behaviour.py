"""Whether a cluster's trajectories follow a time series, such as running speed."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import dct, idct
from scipy.linalg import orth

from ..core.errors import InputError
from ..core.result import Fit
from ..recordings.series import bin_series, split_channels

_BATCH = 100
_FEWEST_BINS = 20
_COLUMNS = {
    "epoch": str,
    "series": str,
    "cluster": int,
    "n_units": int,
    "n_bins": int,
    "baseline_correlation": float,
}
_FIGURES = ("correlation", "chance", "threshold", "p_value")


def compare_behaviour(
    fits: Fit | Mapping[str, Fit],
    series: xr.DataArray | pd.Series | pd.DataFrame,
    *,
    level: float = 0.01,
    seed: int = 0,
) -> pd.DataFrame:
    """Test each cluster's trajectories against a time series.

    Two slow signals often correlate by luck, so the null is made of surrogates of the series with its own
    autocorrelation. Factors have no fixed rotation, so a cluster's baseline and factors are tested jointly.

    The test is linear and has no lag, and a tie is no cause: a stimulus may drive both.

    Args:
        fits: a fit, or fits by the name of their epoch.
        series: values indexed by seconds on the recording's clock, such as ``session.time_series("running_speed")``.
            Each channel or column is tested.
        level: the accepted chance of any false tie in one epoch.
        seed: for the surrogates.

    Returns:
        A row for each epoch, series and cluster of two or more units. ``correlation`` is the multiple correlation of
        the series with the trajectories, ``chance`` its mean among surrogates and ``threshold`` what it must
        exceed to be ``tied``. ``baseline_correlation`` has a sign. ``p_value`` is corrected for the epoch's rows.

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

    channels = split_channels(series)
    tables, skipped = [], []
    for epoch, fit in fits.items():
        binned = {}
        for name, channel in channels.items():
            values = bin_series(channel, fit.counts)
            values[fit.counts.isnull().all("unit").values] = np.nan
            seen = values[np.isfinite(values)]
            if len(seen) < _FEWEST_BINS:
                span = f"it runs from {channel.index[0]:g} to {channel.index[-1]:g} s"
                skipped.append(f"{name} covers only {len(seen)} bins of {epoch} ({span})")
            elif np.allclose(seen, seen[0], rtol=1e-12, atol=0):
                skipped.append(f"{name} is constant in {epoch}")
            else:
                binned[name] = values
        tables.append(_test_epoch(epoch, fit, binned, level, seed))
    if len(skipped) == len(fits) * len(channels):
        raise InputError(f"Nothing can be tested: {skipped[0]}. The series must vary, on the recording's clock.")
    for reason in skipped:
        warnings.warn(f"Not tested: {reason}.", stacklevel=2)
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _test_epoch(epoch: str, fit: Fit, binned: Mapping[str, np.ndarray], level: float, seed: int) -> pd.DataFrame:
    sizes = fit.units["cluster"][fit.units["clustered"]].value_counts().sort_index()
    rows: list[tuple[Any, ...]] = []
    cases = []
    for name, values in binned.items():
        seen = np.isfinite(values)
        paths = [_trajectories(fit, cluster)[seen] for cluster in sizes.index]
        cases.append((values[seen], paths))
        for (cluster, size), path in zip(sizes.items(), paths, strict=True):
            signed = np.corrcoef(values[seen], path[:, 0])[0, 1] if np.ptp(path[:, 0]) else 0.0
            rows.append((epoch, name, cluster, size, seen.sum(), signed))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    figures = measure_ties(cases, level, np.random.default_rng(seed)) if rows else dict.fromkeys(_FIGURES, np.empty(0))
    return table.assign(**figures, tied=figures["p_value"] <= level)


def measure_ties(
    cases: list[tuple[np.ndarray, list[np.ndarray]]], level: float, rng: np.random.Generator, surrogates: int = 2000
) -> dict[str, np.ndarray]:
    """Test one family of series, each given with the (time, trajectory) paths of the clusters."""
    nulls = np.concatenate([_multiple_correlations(*case, rng, surrogates) for case in cases], axis=1)
    threshold, p_value = np.max([_correct(null, level) for null in nulls], axis=0)  # a tie must beat both kinds
    return dict(zip(_FIGURES, (nulls[0, :, 0], nulls[0].mean(axis=1), threshold, p_value), strict=True))


def behaviour_finding(table: pd.DataFrame) -> str:
    """One epoch's rows of ``compare_behaviour`` in words."""
    sentences = []
    for name, rows in table.groupby("series", sort=False):
        ties = [
            f"cluster {row.cluster} (R = {row.correlation:.2f}, chance {row.chance:.2f}, p = {row.p_value:.2g})"
            for row in rows[rows["tied"]].itertuples()
        ]
        sentences.append(f"Tied to {name}: {', '.join(ties)}." if ties else f"No cluster is tied to {name}.")
    return " ".join(sentences) or "No cluster was tested."


def _trajectories(fit: Fit, cluster: int) -> np.ndarray:
    """The (time, 1 + factor) baseline and factors."""
    own = fit.clusters.sel(cluster=cluster)
    return np.column_stack([own["baseline"].values, own["factors"].values[:, : int(own["n_factors"])]])


def _multiple_correlations(
    values: np.ndarray, paths: list[np.ndarray], rng: np.random.Generator, number: int
) -> np.ndarray:
    """The (kind, cluster, surrogate) multiple correlations. The first surrogate of each kind is the real series.

    The first kind flips the signs of the series' cosine coefficients at random. These are nearly independent both for
    a stationary series and for one that drifts, where a circular shift would add a false jump. But such surrogates
    are Gaussian, and bouts coincide more often than they do. So the second kind is also given the series' own values,
    by one round of iterated amplitude adjustment (Schreiber and Schmitz 1996).
    """
    values = values - values.mean()
    values /= np.linalg.norm(values)
    spectrum, ordered = dct(values, norm="ortho"), np.sort(values)[None]

    def with_own_values(series: np.ndarray) -> np.ndarray:
        adjusted = np.empty_like(series)
        np.put_along_axis(adjusted, series.argsort(axis=1), ordered, axis=1)
        return adjusted

    bases = [orth(path - path.mean(axis=0)) for path in paths]
    correlations = np.empty((2, len(paths), number))
    for start in range(0, number, _BATCH):
        flipped = idct(rng.choice([-1.0, 1.0], (_BATCH, len(values))) * spectrum, norm="ortho")
        adjusted = with_own_values(idct(np.copysign(spectrum, dct(with_own_values(flipped))), norm="ortho"))
        surrogates = np.stack([flipped, adjusted])
        if start == 0:
            surrogates[:, 0] = values
        for cluster, basis in enumerate(bases):
            correlations[:, cluster, start : start + _BATCH] = np.linalg.norm(surrogates @ basis, axis=2)
    return correlations


def _correct(correlations: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds and family-wise p-values from the largest standardised correlation (Westfall and Young 1993)."""
    fisher = np.arctanh(correlations.clip(max=1 - 1e-12))
    mean, spread = fisher.mean(axis=1, keepdims=True), fisher.std(axis=1, keepdims=True).clip(min=1e-6)
    scores = (fisher - mean) / spread
    largest = scores.max(axis=0)
    threshold = np.tanh(mean + spread * np.quantile(largest, 1 - level))
    return threshold[:, 0], np.mean(largest >= scores[:, :1] - 1e-9, axis=1)

"""Whether a cluster's trajectories follow a time series, such as running speed."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.fft import dct, idct
from scipy.linalg import orth
from scipy.stats import rankdata

from ..errors import InputError
from ..result import Fit

_SURROGATES = 4000
_BATCH = 100
_FEWEST_BINS = 20
_COLUMNS = {
    "epoch": str,
    "series": str,
    "cluster": int,
    "n_units": int,
    "n_bins": int,
    "baseline_correlation": float,
    "correlation": float,
    "chance": float,
}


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

    Args:
        fits: a fit, or fits by the name of their epoch.
        series: values indexed by seconds on the recording's clock, such as ``session.time_series("running_speed")``.
            Each channel or column is tested.
        level: the accepted chance of any false tie in the whole table.
        seed: for the surrogates.

    Returns:
        A row for each epoch, series and cluster of two or more units. ``correlation`` is the multiple correlation of
        the series' ranks with the trajectories, ``chance`` its mean among surrogates and ``threshold`` what it must
        exceed. ``baseline_correlation`` has a sign. ``p_value`` is corrected for all rows; ``tied`` is its verdict.
    """
    if isinstance(fits, Fit):
        fits = {str(fits.counts.attrs.get("epoch", "epoch")): fits}
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare_behaviour needs a Fit, or fits by the name of their epoch.")
    if not 0.001 <= level <= 0.5:
        raise InputError(f"level is {level}. Give a probability from 0.001 to 0.5, such as 0.01.")

    rng = np.random.default_rng(seed)
    channels = _channels(series)
    rows: list[tuple[Any, ...]] = []
    nulls, skipped = [], []
    for epoch, fit in fits.items():
        sizes = fit.units["cluster"][fit.units["clustered"]].value_counts().sort_index()
        for name, channel in channels.items():
            values = bin_series(channel, fit)
            values[fit.counts.isnull().all("unit").values] = np.nan
            seen = np.isfinite(values)
            if seen.sum() < _FEWEST_BINS:
                span = f"it runs from {channel.index[0]:g} to {channel.index[-1]:g} s"
                skipped.append(f"{name} covers only {seen.sum()} bins of {epoch} ({span})")
            elif np.allclose(values[seen], values[seen][0], rtol=1e-9, atol=0):
                skipped.append(f"{name} is constant in {epoch}")
            elif len(sizes):
                ranks = rankdata(values[seen])
                paths = [_trajectories(fit, cluster)[seen] for cluster in sizes.index]
                correlations = _multiple_correlations(ranks, paths, rng)
                for (cluster, size), path, row in zip(sizes.items(), paths, correlations, strict=True):
                    signed = np.corrcoef(ranks, path[:, 0])[0, 1] if np.ptp(path[:, 0]) else 0.0
                    rows.append((epoch, name, cluster, size, seen.sum(), signed, row[0], row.mean()))
                nulls.append(correlations)
    if len(skipped) == len(fits) * len(channels):
        raise InputError(f"Nothing can be tested: {skipped[0]}. The series must vary, on the recording's clock.")
    for reason in skipped:
        warnings.warn(f"Not tested: {reason}.", stacklevel=2)

    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    threshold, p_value = _correct(np.vstack(nulls), level) if rows else (np.empty(0), np.empty(0))
    return table.assign(threshold=threshold, p_value=p_value, tied=p_value <= level)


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


def bin_series(series: pd.Series, fit: Fit) -> np.ndarray:
    """A sorted series on a fit's bins: the mean of each bin's samples, interpolated where sampling is coarser."""
    centres = fit.counts["time"].values.astype(float)
    width = fit.counts.attrs.get("bin_size") or np.median(np.diff(centres))
    times, values = series.index.to_numpy(float), series.to_numpy(float)
    start, stop = np.searchsorted(times, centres - width / 2), np.searchsorted(times, centres + width / 2)
    binned = np.interp(centres, times, values, left=np.nan, right=np.nan)
    if len(times) > 1:  # a gap in the recording of the series is not bridged
        after = np.searchsorted(times, centres).clip(1, len(times) - 1)
        binned[times[after] - times[after - 1] > 3 * max(width, np.median(np.diff(times)))] = np.nan
    for index in np.flatnonzero(stop > start):
        binned[index] = values[start[index] : stop[index]].mean()
    return binned


def _channels(series: xr.DataArray | pd.Series | pd.DataFrame) -> dict[str, pd.Series]:
    """Each channel's finite samples in time order, by name."""
    name = getattr(series, "name", None) or "series"
    if isinstance(series, xr.DataArray) and "time" in series.indexes and series.ndim <= 2:
        series = series.transpose("time", ...).to_pandas()
        if isinstance(series, pd.DataFrame):
            series = series.rename(columns=lambda channel: f"{name}[{channel}]")
    table = series.to_frame(name) if isinstance(series, pd.Series) else series
    if not isinstance(table, pd.DataFrame) or table.index.dtype.kind not in "iuf":
        raise InputError("The series must be indexed by seconds: give pandas.Series(values, index=times).")
    channels = {}
    for column, values in table.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"The series {column} does not hold numbers. Give a numeric series.")
        values = values.astype(float)
        values = values[np.isfinite(values.to_numpy()) & np.isfinite(values.index.to_numpy(float))]
        if len(values):
            channels[str(column)] = values.sort_index()
    if not channels:
        raise InputError("The series has no finite value. Choose another.")
    return channels


def _trajectories(fit: Fit, cluster: int) -> np.ndarray:
    """The (time, 1 + factor) baseline and factors."""
    own = fit.clusters.sel(cluster=cluster)
    return np.column_stack([own["baseline"].values, own["factors"].values[:, : int(own["n_factors"])]])


def _multiple_correlations(values: np.ndarray, paths: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """The (cluster, 1 + surrogate) multiple correlations, those of the real series first.

    A surrogate flips the signs of the series' cosine coefficients at random. These are nearly independent both for a
    stationary series and for one that drifts, where a circular shift would add a false jump and so too many ties.
    """
    spectrum = dct(values - values.mean(), norm="ortho")
    spectrum /= np.linalg.norm(spectrum)
    bases = [orth(path - path.mean(axis=0)) for path in paths]
    correlations = np.empty((len(paths), _SURROGATES))
    for start in range(0, _SURROGATES, _BATCH):
        signs = rng.choice([-1.0, 1.0], (_BATCH, len(values)))
        if start == 0:
            signs[0] = 1
        surrogates = idct(signs * spectrum, norm="ortho")
        correlations[:, start : start + _BATCH] = [np.linalg.norm(surrogates @ basis, axis=1) for basis in bases]
    return correlations


def _correct(correlations: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds and family-wise p-values from the largest standardised correlation (Westfall and Young 1993)."""
    fisher = np.arctanh(correlations.clip(max=1 - 1e-12))
    mean, spread = fisher.mean(axis=1, keepdims=True), fisher.std(axis=1, keepdims=True).clip(min=1e-6)
    scores = (fisher - mean) / spread
    largest = scores.max(axis=0)
    threshold = np.tanh(mean + spread * np.quantile(largest, 1 - level))
    return threshold[:, 0], np.mean(largest >= scores[:, :1] - 1e-9, axis=1)

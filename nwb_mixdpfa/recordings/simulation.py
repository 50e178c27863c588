"""Counts with known populations: the paper's simulation and harder relatives of it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..core.errors import InputError


class _Case(NamedTuple):
    n_clusters: int = 10
    units_per_cluster: int | list[int] = 5
    n_bins: int = 1000
    n_factors: int = 2
    baseline_sd: float = 0.5
    factor_sd: float = 0.5
    offset_mean: float = 0.0
    shared_baseline: bool = False
    bin_size: float = 0.1
    n_signals: int = 0
    signal_sd: float = 0.35
    knot_spacing: float | None = None


CaseName = Literal["baseline-led", "as-printed", "three-factors", "shared-baseline", "sparse", "brain-wide"]

_CASES = {
    "baseline-led": _Case(baseline_sd=0.7, factor_sd=0.2),
    "as-printed": _Case(),
    "three-factors": _Case(n_factors=3),
    "shared-baseline": _Case(n_clusters=4, units_per_cluster=15, shared_baseline=True),
    "sparse": _Case(n_clusters=6, units_per_cluster=14, n_bins=500, offset_mean=-1.0),
    "brain-wide": _Case(8, 12, n_factors=1, baseline_sd=0.35, factor_sd=0.35, offset_mean=-0.5, n_signals=3),
}


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated counts and the parameters behind them (equation 2.1 of the paper)."""

    counts: xr.DataArray  # (unit, time)
    labels: xr.DataArray  # (unit)
    expected_counts: xr.DataArray  # (unit, time)
    baseline: xr.DataArray  # (cluster, time)
    factors: xr.DataArray  # (cluster, time, factor)
    offsets: xr.DataArray  # (unit)
    loadings: xr.DataArray  # (unit, factor)
    signals: xr.DataArray  # (time, signal)
    coupling: xr.DataArray  # (unit, signal)

    def redraw(self, seed: int) -> "Simulation":
        """The same parameters with new spikes."""
        rng = np.random.default_rng([seed, 1])  # a stream apart from the one that drew the parameters
        return replace(self, counts=self.counts.copy(data=rng.poisson(self.expected_counts.values).astype(float)))

    def __repr__(self) -> str:
        n_units, n_bins = self.counts.shape
        return f"<Simulation: {n_units} units in {len(self.baseline)} clusters, {n_bins} bins>"


def simulate(case: CaseName = "as-printed", *, seed: int = 0, **changes: float | list[int]) -> Simulation:
    """Draw Poisson counts from the model, with trajectories that are splines through 10 to 35 random knots.

    These counts are far tidier than real ones, so accuracy on them is an upper limit.

    Args:
        case: "baseline-led", "as-printed", "three-factors", "shared-baseline", "sparse", or "brain-wide", in which
            every unit also loads on three shared signals.
        seed: decides the parameters and the spikes. ``Simulation.redraw`` changes the spikes alone.
        **changes: departures from the case: ``n_clusters``, ``units_per_cluster`` (a number, or a list with one
            size per cluster), ``n_bins``, ``n_factors``, ``baseline_sd`` and ``factor_sd`` (of the knots),
            ``offset_mean``, ``shared_baseline``, ``bin_size``, ``n_signals``, ``signal_sd``, and ``knot_spacing``,
            the mean number of bins between knots, which keeps the trajectories of a long simulation as fast.

    Examples:
        >>> mx.simulate("brain-wide", seed=1, n_bins=500)
        <Simulation: 96 units in 8 clusters, 500 bins>
    """
    if case not in _CASES:
        raise InputError(f"There is no simulation case {case!r}. Choose one of: {', '.join(_CASES)}.")
    if unknown := set(changes) - set(_Case._fields):
        raise InputError(f"simulate has no setting {min(unknown)!r}. Choose among: {', '.join(_Case._fields)}.")
    spec = _CASES[case]._replace(**changes)  # type: ignore[arg-type]
    sizes = np.asarray(spec.units_per_cluster)
    if sizes.ndim == 0:
        sizes = np.full(max(spec.n_clusters, 0), sizes)
    if not len(sizes) or sizes.min() < 1 or spec.n_bins < 2 or min(spec.n_factors, spec.n_signals) < 0:
        raise InputError("A simulation needs at least one cluster, one unit in each, two bins and 0 or more factors.")
    if spec.knot_spacing is not None and not spec.knot_spacing >= 1:
        raise InputError(f"knot_spacing is {spec.knot_spacing!r}. Give a number of bins, 1 or more.")

    rng = np.random.default_rng(seed)
    baseline = np.array([_curve(rng, spec, spec.baseline_sd) for _ in sizes])
    if spec.shared_baseline:
        baseline[:] = baseline[0]
    factors = np.zeros((len(sizes), spec.n_bins, spec.n_factors))
    for cluster, factor in np.ndindex(len(sizes), spec.n_factors):
        factors[cluster, :, factor] = _curve(rng, spec, spec.factor_sd)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    offsets = rng.normal(spec.offset_mean, 0.5, len(labels))
    loadings = rng.normal(size=(len(labels), spec.n_factors))
    signals = np.array([_curve(rng, spec, spec.signal_sd) for _ in range(spec.n_signals)]).reshape(-1, spec.n_bins)
    coupling = rng.normal(size=(len(labels), spec.n_signals))
    own = offsets[:, None] + baseline[labels] + np.einsum("itk,ik->it", factors[labels], loadings)
    expected = np.exp(own + coupling @ signals)

    parts = xr.Dataset(
        {
            "counts": (("unit", "time"), rng.poisson(expected).astype(float), {"bin_size": spec.bin_size}),
            "labels": ("unit", labels),
            "expected_counts": (("unit", "time"), expected),
            "baseline": (("cluster", "time"), baseline),
            "factors": (("cluster", "time", "factor"), factors),
            "offsets": ("unit", offsets),
            "loadings": (("unit", "factor"), loadings),
            "signals": (("time", "signal"), signals.T),
            "coupling": (("unit", "signal"), coupling),
        },
        coords={
            "unit": np.arange(len(labels)),
            "cluster": np.arange(len(sizes)),
            "time": (np.arange(spec.n_bins) + 0.5) * spec.bin_size,
        },
    )
    return Simulation(**{str(name): parts[name] for name in parts.data_vars})


def _curve(rng: np.random.Generator, spec: _Case, sd: float) -> np.ndarray:
    n_bins, n_knots = spec.n_bins, int(rng.integers(10, 36))
    if spec.knot_spacing is not None:
        n_knots = max(round(n_knots / 22.5 * n_bins / spec.knot_spacing), 2)  # 22.5 is the mean of that draw
    knots = rng.normal(0.0, sd, n_knots)
    curve = CubicSpline(np.linspace(0, 1, len(knots)), knots)(np.linspace(0, 1, n_bins))
    return curve - curve.mean()

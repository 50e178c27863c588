"""Whether the clusters follow anatomy, or any other property of the units."""

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.result import UNKNOWN_REGION, Fit
from ..fitting.partitions import adjusted_rand_index

_PERMUTATIONS = 4999  # p-values reach down to 0.0002; more only take longer
_SIGNIFICANCE_LEVEL = 0.05  # the customary one. It and the next two choose the finding's words, and change no figure
_REPEATING_ARI = 0.8  # from here, clusters and groups are one partition but for a few units
_SUBDIVIDING_SHARE = 0.9  # of co-clustered pairs within one group; below 1, so that a few strays are allowed


def compare_anatomy(fit: Fit, by: str | pd.Series = "region", *, seed: int = 0) -> xr.Dataset:
    """Cross the clusters with the units' areas, or with another grouping.

    Neighbouring units also share electrode drift and sorting errors, so populations that follow anatomy need not owe
    that to the circuit.

    Args:
        fit: one epoch's fit.
        by: the name of a unit column, such as "region" or "probe", or a Series indexed by unit id.
        seed: for the permutations.

    Returns:
        ``n_units`` (cluster, group) and ``n_unclustered`` (group); ``same_group``, the share of co-clustered pairs
        that come from one group; its ``chance`` level, 95% range (``chance_low``, ``chance_high``) and one-sided
        ``p_value`` when groups are permuted among the clustered units; the ``ari`` between clusters and groups;
        and a ``finding`` in words among the attributes. Units with no group are left out.

    Examples:
        >>> anatomy = mx.compare_anatomy(fit)
        >>> print(anatomy.attrs["finding"])
        The clusters follow region in part: ...
    """
    groups = unit_groups(fit, by)
    name = str(groups.name)
    known = fit.units.assign(group=groups)[groups != ""]
    names, codes = np.unique(known["group"].to_numpy(str), return_inverse=True)
    clustered = known["clustered"].to_numpy(bool)
    clusters, members = np.unique(known["cluster"].to_numpy(int)[clustered], return_inverse=True)

    def cross(group_of_member: np.ndarray) -> np.ndarray:
        shape = (len(clusters), len(names))
        return np.bincount(members * len(names) + group_of_member, minlength=shape[0] * shape[1]).reshape(shape)

    table = cross(codes[clustered])
    figures = dict.fromkeys(["same_group", "chance", "chance_low", "chance_high", "p_value", "ari"], np.nan)
    together = _pairs(table.sum(axis=1))
    if len(names) < 2:
        finding = f"Nothing to compare: {'all units have the same' if len(names) else 'no unit has a known'} {name}."
    elif not together:
        finding = f"Nothing to compare: no two units of known {name} share a cluster."
    else:
        rng = np.random.default_rng(seed)
        null = np.array([_pairs(cross(rng.permutation(codes[clustered]))) for _ in range(_PERMUTATIONS)]) / together
        share = _pairs(table) / together
        figures.update(
            same_group=share,
            chance=_pairs(table.sum(axis=0)) / _pairs(table.sum()),  # the exact mean of the permutations
            chance_low=np.quantile(null, 0.025),
            chance_high=np.quantile(null, 0.975),
            p_value=(1 + np.sum(null >= share)) / (1 + _PERMUTATIONS),
            ari=adjusted_rand_index(known["cluster"].to_numpy(), codes),
        )
        finding = _finding(name, figures)
    return xr.Dataset(
        {
            "n_units": (("cluster", "group"), table),
            "n_unclustered": ("group", np.bincount(codes[~clustered], minlength=len(names))),
            **figures,
        },
        coords={"cluster": clusters, "group": names},
        attrs={"by": name, "finding": finding},
    )


def anatomy_table(anatomy: xr.Dataset) -> pd.DataFrame:
    """The cluster by group table of ``compare_anatomy``, with the unclustered units as a last row."""
    rows = pd.Index([*anatomy["cluster"].values.tolist(), "unclustered"], name="cluster")
    return pd.DataFrame(np.vstack([anatomy["n_units"], anatomy["n_unclustered"]]), rows, anatomy["group"].values)


def unit_groups(fit: Fit, by: str | pd.Series) -> pd.Series:
    """Each fitted unit's group as text, empty where it is not known."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected one epoch's Fit, not a {type(fit).__name__}. Choose one with fits[name].")
    units = fit.units.index
    if isinstance(by, pd.Series):
        if not by.index.is_unique or not units.isin(by.index).any():
            raise InputError("The grouping must be a Series indexed by unit id, with each id once.")
        values = by.astype(object).reindex(units)
    else:
        columns = {str(key): coord for key, coord in fit.counts.coords.items() if coord.dims == ("unit",)}
        columns["region"] = fit.units["region"]
        del columns["unit"]
        if not isinstance(by, str) or by not in columns:
            raise InputError(f"The units have no column {by!r}. Choose one of: {', '.join(columns)}.")
        values = pd.Series(np.asarray(columns[by]), units, name=by)
    if any(isinstance(value, float) and value % 1 > 0 for value in values) and values.nunique() > len(units) / 2:
        raise InputError(f"{values.name} is a measurement, not a grouping. Cut it into ranges, as pandas.qcut does.")
    known = values.notna() & ~values.isin([UNKNOWN_REGION])
    return values.map(str).where(known, "").rename("group" if values.name is None else values.name)


def _pairs(sizes: np.ndarray) -> int:
    return int(np.sum(sizes * (sizes - 1)) // 2)


def _finding(name: str, figures: dict[str, float]) -> str:
    if figures["p_value"] > _SIGNIFICANCE_LEVEL:
        verdict = f"The clusters follow {name} no more than chance would"
    elif figures["ari"] >= _REPEATING_ARI:
        verdict = f"The clusters largely repeat {name}"
    elif figures["same_group"] >= _SUBDIVIDING_SHARE:
        verdict = f"The clusters subdivide {name}"
    else:
        verdict = f"The clusters follow {name} in part"
    return (
        f"{verdict}: {figures['same_group']:.0%} of co-clustered pairs have the same {name}, "
        f"against {figures['chance']:.0%} by chance (p = {figures['p_value']:.2g})."
    )

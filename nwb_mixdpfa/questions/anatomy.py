"""Whether the populations follow anatomy, or any other property of the units."""

import re
from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from ..core.errors import InputError
from ..core.result import UNKNOWN_REGION, Fit
from ..fitting.partitions import adjusted_rand_index
from .provenance import signed

Kind = Literal["auto", "category", "number"]

_PERMUTATIONS = 4999  # p-values reach down to 0.0002; more only take longer
_BATCH = 250
_SIGNIFICANCE_LEVEL = 0.05  # the customary one. It and the next two choose the finding's words, and change no figure
_REPEATING_ARI = 0.8  # from here, populations and groups are one partition but for a few units
_SUBDIVIDING_SHARE = 0.9  # of co-clustered pairs within one group; below 1, so that a few strays are allowed
_RANGES = 4  # into which a measurement is cut for tables and figures; the test uses it uncut
_FEW_CODES = 8  # whole numbers with no more values than this are codes, unless their name says otherwise
_MEASURE_WORDS = {"depth", "position", "coordinate", "distance", "amplitude", "rate", "x", "y", "z", "um", "spikes"}
_CODE_WORDS = {"id", "ids", "probe", "shank", "tetrode", "electrode", "well", "type", "label", "cluster"}
_PROBE_COLUMNS = ("probe_name", "probe_id", "probe", "electrode_group", "group_name", "shank", "group")
_FIGURES = ("same_group", "explained", "chance", "chance_low", "chance_high", "p_value", "ari")


@signed
def compare_anatomy(
    fit: Fit,
    by: str | pd.Series = "region",
    *,
    kind: Kind = "auto",
    within: str | pd.Series | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Set the populations against the units' areas, another grouping, or a measurement such as depth.

    Neighbouring units also share electrode drift and sorting errors, so populations that follow anatomy need not owe
    that to the circuit.

    Args:
        fit: one epoch's fit.
        by: the name of a unit column, such as "region" or "depth", or a Series indexed by unit id.
        kind: "category" or "number". By default text, ids and a few whole values are categories.
        within: a grouping, such as the probe. Units are permuted only inside its groups, so that the answer is about
            what ``by`` adds to it. Without it, the finding says if a probe column explains the result.
        seed: for the permutations.

    Returns:
        ``n_units`` (cluster, group) and ``n_unclustered`` (group), with a number cut into quarters. For categories,
        ``same_group`` is the share of co-clustered pairs from one group, and ``ari`` that between populations and
        groups. For a number, ``explained`` is the share of the variance of its ranks that lies between populations,
        and ``median`` is each one's. ``chance``, its 95% range (``chance_low``, ``chance_high``) and the one-sided
        ``p_value`` come from permuting the clustered units. The attributes hold the ``kind`` and a ``finding`` in
        words. Units with no value are left out.

    Examples:
        >>> anatomy = mx.compare_anatomy(fit)
        >>> print(anatomy.attrs["finding"])
        The populations follow region in part: ...
    """
    if not isinstance(kind, str) or kind not in get_args(Kind):
        raise InputError(f"kind is {kind!r}. Choose 'category', 'number' or 'auto'.")
    values = _unit_values(fit, by)
    name, numeric = str(values.name), _is_measurement(values, kind)
    groups = unit_groups(fit, by, kind)
    strata = pd.Series("all", groups.index) if within is None else unit_groups(fit, within, "category")
    known = fit.units.assign(group=groups, stratum=strata, value=values)[(groups != "") & (strata != "")]
    names, codes = np.unique(known["group"].to_numpy(str), return_inverse=True)
    clustered = known["clustered"].to_numpy(bool)
    clusters, members = np.unique(known["cluster"].to_numpy(int)[clustered], return_inverse=True)
    table = _cross(members, codes[clustered], len(clusters), len(names))

    figures = dict.fromkeys(_FIGURES, np.nan)
    scores = rankdata(known["value"].to_numpy(float)[clustered]) if numeric else codes[clustered]
    if known["value"].nunique() < 2:
        finding = f"Nothing to compare: {'all units have the same' if len(names) else 'no unit has a known'} {name}."
    elif not _pairs(table.sum(axis=1)):
        finding = f"Nothing to compare: no two units of known {name} share a population."
    elif within is not None and known[clustered].groupby("stratum")["value"].nunique().max() < 2:
        finding = f"Nothing to compare: {name} does not vary within any {strata.name}."
    else:
        figures |= _permutation_test(members, scores, known["stratum"].to_numpy(str)[clustered], numeric, seed)
        if not numeric:
            figures["ari"] = adjusted_rand_index(known["cluster"].to_numpy(), codes)
        finding = _finding(name, figures, "" if within is None else str(strata.name))
        if len(clusters) == 1:
            finding = f"Nothing to compare: there is only one population among the units of known {name}."
        elif within is None and figures["p_value"] <= _SIGNIFICANCE_LEVEL:
            finding = _beside_probe(fit, by, kind, seed, finding)
    medians = {}
    if numeric:
        by_cluster = known["value"][clustered].astype(float).groupby(members)
        medians["median"] = ("cluster", by_cluster.median().to_numpy())
    return xr.Dataset(
        {
            "n_units": (("cluster", "group"), table),
            "n_unclustered": ("group", np.bincount(codes[~clustered], minlength=len(names))),
            **medians,
            **figures,
        },
        coords={"cluster": clusters, "group": names},
        attrs={
            "by": name,
            "kind": "number" if numeric else "category",
            "within": "" if within is None else str(strata.name),
            "finding": finding,
        },
    )


def _cross(members: np.ndarray, codes: np.ndarray, n_clusters: int, n_groups: int) -> np.ndarray:
    return np.bincount(members * n_groups + codes, minlength=n_clusters * n_groups).reshape(n_clusters, n_groups)


def _permutation_test(
    members: np.ndarray, scores: np.ndarray, strata: np.ndarray, numeric: bool, seed: int
) -> dict[str, float]:
    """Test the ranks of a measurement, or the codes of groups, against the units' populations."""
    sizes = np.bincount(members)
    strata = np.unique(strata, return_inverse=True)[1]
    places, rng = np.argsort(np.argsort(strata, kind="stable")), np.random.default_rng(seed)

    def statistics(rows: np.ndarray) -> np.ndarray:
        if numeric:
            totals = (rows - scores.mean()) @ (members[:, None] == np.arange(len(sizes)))
            return (totals**2 / sizes).sum(axis=1) / max(len(scores) * scores.var(), 1e-300)
        cells = np.sort(members * (scores.max() + 1) + rows, axis=1)
        position = np.arange(len(scores))
        run_start = np.maximum.accumulate(position * (np.diff(cells, prepend=-1) > 0), axis=1)
        return (position - run_start).sum(axis=1) / _pairs(sizes)  # each unit pairs with those before it in its cell

    def permuted(number: int) -> np.ndarray:
        return scores[np.argsort(strata + rng.random((number, len(scores))), axis=1)[:, places]]

    batches = np.diff([*range(0, _PERMUTATIONS, _BATCH), _PERMUTATIONS])
    seen, null = statistics(scores[None])[0], np.concatenate([statistics(permuted(number)) for number in batches])
    exact = not numeric and not strata.any()
    return {
        "explained" if numeric else "same_group": seen,
        "chance": _pairs(np.bincount(scores)) / _pairs(np.array(len(scores))) if exact else null.mean(),
        "chance_low": np.quantile(null, 0.025),
        "chance_high": np.quantile(null, 0.975),
        "p_value": (1 + np.sum(null >= seen - 1e-12)) / (1 + _PERMUTATIONS),
    }


def _beside_probe(fit: Fit, by: str | pd.Series, kind: Kind, seed: int, finding: str) -> str:
    """A positive finding, with what is left of it inside each probe if the units lie on several."""
    name = str(_unit_values(fit, by).name)
    probes = [column for column in _PROBE_COLUMNS if column in _unit_columns(fit)]
    probe = next((column for column in probes if _unit_values(fit, column).nunique() > 1), None)
    if probe is None or name in probes:
        return finding
    p_value = float(compare_anatomy(fit, by, kind=kind, within=probe, seed=seed)["p_value"])
    if p_value <= _SIGNIFICANCE_LEVEL:
        return f"{finding} That also holds within each {probe} (p = {p_value:.2g})."
    inside = f"{name} does not vary" if np.isnan(p_value) else f"{name} adds nothing clear (p = {p_value:.2g})"
    figures = finding.rpartition(": ")[2]
    return f"The populations may follow only {probe}, within which {inside}. Across all units, {figures}"


def anatomy_table(anatomy: xr.Dataset) -> pd.DataFrame:
    """The cluster by group table of ``compare_anatomy``, with the unclustered units as a last row."""
    rows = pd.Index([*anatomy["cluster"].values.tolist(), "unclustered"], name="cluster")
    return pd.DataFrame(np.vstack([anatomy["n_units"], anatomy["n_unclustered"]]), rows, anatomy["group"].values)


def unit_groups(fit: Fit, by: str | pd.Series, kind: Kind = "auto") -> pd.Series:
    """Each fitted unit's group as text, empty where it is not known. A measurement is cut into ranges."""
    values = _unit_values(fit, by)
    if _is_measurement(values, kind):
        numbers = values.dropna().astype(float)
        quarter = np.unique((numbers.rank(method="min") - 1) * _RANGES // len(numbers), return_inverse=True)[1]
        spans = numbers.groupby(quarter).agg(["min", "max"])
        names = np.array([f"{n + 1}: {low:.4g} to {high:.4g}" for n, low, high in spans.itertuples()], object)
        return pd.Series(names[quarter], numbers.index, name=values.name).reindex(values.index, fill_value="")
    return values.map(str).where(values.notna(), "")


def _unit_columns(fit: Fit) -> dict[str, xr.DataArray | pd.Series]:
    columns = {str(key): coord for key, coord in fit.counts.coords.items() if coord.dims == ("unit",) and key != "unit"}
    return {**columns, "region": fit.units["region"]}


def _unit_values(fit: Fit, by: str | pd.Series) -> pd.Series:
    """Each fitted unit's value, missing where it is not known."""
    if not isinstance(fit, Fit):
        raise InputError(f"Expected one epoch's Fit, not a {type(fit).__name__}. Choose one with fits[name].")
    units = fit.units.index
    if isinstance(by, pd.Series):
        if not by.index.is_unique or not units.isin(by.index).any():
            raise InputError("The grouping must be a Series indexed by unit id, with each id once.")
        coded = isinstance(by.dtype, pd.CategoricalDtype)
        values = (by.astype(object).map(str, na_action="ignore") if coded else by).astype(object).reindex(units)
    else:
        columns = _unit_columns(fit)
        if not isinstance(by, str) or by not in columns:
            raise InputError(f"The units have no column {by!r}. Choose one of: {', '.join(columns)}.")
        values = pd.Series(np.asarray(columns[by]), units, name=by).astype(object)
    known = values.notna() & ~values.isin([UNKNOWN_REGION, "", np.inf, -np.inf])
    return values.where(known).rename("group" if values.name is None else values.name)


def _is_measurement(values: pd.Series, kind: Kind) -> bool:
    present = values.dropna()
    if kind == "category" or present.empty:
        return False
    if not all(isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in present):
        if kind == "number":
            raise InputError(f"{values.name} holds more than numbers. Give numbers, or leave kind out.")
        return False
    if kind == "number":
        return True
    distinct, words = np.unique(present.to_numpy(float)), set(re.findall("[a-z]+", str(values.name).lower()))
    if (distinct % 1 > 0).any() or (words & _MEASURE_WORDS and "id" not in words):
        return True
    if words & _CODE_WORDS or len(distinct) <= _FEW_CODES:
        return False
    numbered = np.ptp(distinct) < 2 * len(distinct)  # as the wells of a plate are
    return not numbered or len(distinct) > len(present) / 2


def _pairs(sizes: np.ndarray) -> int:
    return int(np.sum(sizes * (sizes - 1)) // 2)


def _finding(name: str, figures: dict[str, float], within: str) -> str:
    numeric = np.isnan(figures["same_group"])
    if figures["p_value"] > _SIGNIFICANCE_LEVEL:
        verdict = f"follow {name} no more than chance would"
    elif numeric:
        verdict = f"differ in {name}"
    elif figures["ari"] >= _REPEATING_ARI:
        verdict = f"largely repeat {name}"
    elif figures["same_group"] >= _SUBDIVIDING_SHARE:
        verdict = f"subdivide {name}"
    else:
        verdict = f"follow {name} in part"
    measure = (
        f"{figures['explained']:.0%} of the variance of its ranks lies between populations"
        if numeric
        else f"{figures['same_group']:.0%} of co-clustered pairs have the same {name}"
    )
    subject = f"Within each {within}, the populations" if within else "The populations"
    return f"{subject} {verdict}: {measure}, against {figures['chance']:.0%} by chance (p = {figures['p_value']:.2g})."

"""How well each method finds groups that are known, and how far it finds the same in two halves of a recording.

Only a rival's run has several results, one for each way of preparing its counts.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of

from .helpers.known import KNOWN, pair_shares
from .helpers.panel import PANEL
from .helpers.rivals import PREPARATIONS, RIVALS, prepared
from .helpers.study import Record

RESOLUTIONS = {"Populations": "coarse", "Assemblies": "fine"}
SURE = 0.8  # similarity
GROUPS_IN_HALVES = 6  # which the rivals are told to make


def _fit(counts: xr.DataArray, method: str, seed: int) -> mx.Fit:
    return mx.fit(counts, resolution=RESOLUTIONS[method], seed=seed, progress=False, cores=1)


def _rival_labels(counts: xr.DataArray, method: str, k: int, seed: int) -> list[np.ndarray]:
    return [RIVALS[method](traces, k, seed) for traces in prepared(counts.values, PREPARATIONS[method])]


def accuracy(labels: np.ndarray, groups: np.ndarray) -> Record:
    """Among the units whose group is known."""
    labels, groups = labels[groups >= 0], groups[groups >= 0]
    return {"ARI": float(adjusted_rand_score(groups, labels)), **pair_shares(labels, groups)}


def known(data: Path, case: str, method: str, seed: int) -> Record:
    counts, groups, baseline = KNOWN[case](data, seed)
    if method in RIVALS:
        found = _rival_labels(counts, method, len(np.unique(groups)), seed)
        return {"ways": [accuracy(labels, groups) for labels in found]}
    fit = _fit(counts, method, seed)
    record = accuracy(fit.labels.values, groups)
    if baseline is not None:
        homes = [np.bincount(fit.labels.values[groups == group]).argmax() for group in range(len(baseline))]
        low, high = (fit.clusters[f"baseline_{end}"].sel(cluster=homes).values for end in ("low", "high"))
        record["coverage"] = float(np.mean((low <= baseline) & (baseline <= high)))
        first, second = np.triu_indices(len(groups), 1)
        record["similarity"] = fit.similarity.values[first, second].round(3).tolist()
        record["together"] = (groups[first] == groups[second]).tolist()
    return record


def agreement(one: np.ndarray, other: np.ndarray) -> Record:
    """Two partitions that join nothing do not count as agreeing."""
    sizes = np.concatenate([np.unique(labels, return_counts=True)[1] for labels in (one, other)])
    return {
        "ARI": float(adjusted_rand_score(one, other)) if sizes.max() > 1 else 0.0,
        "grouped": float(sizes[sizes >= 3].sum() / sizes.sum()),
    }


def sure_pairs(similarities: list[np.ndarray], labels: list[np.ndarray]) -> Record:
    """How many pairs either half is sure of, and how many of those the other half joins."""
    sure = np.triu(np.array(similarities) >= SURE, 1)
    joined_by_other = np.array([own[:, None] == own for own in labels[::-1]])
    return {"sure": int(sure.sum()), "again": int(joined_by_other[sure].sum())}


def halves(data: Path, case: str, method: str, seed: int, scored: bool = False) -> Record:
    """If it is ``scored``, the fit of the first half also predicts the second."""
    counts = PANEL[case](data, np.random.default_rng(seed)).drop_vars("region", errors="ignore")
    parts = [counts[:, own] for own in timeline_of(counts).halves()]
    if method in RIVALS:
        first, second = (_rival_labels(part, method, GROUPS_IN_HALVES, seed) for part in parts)
        return {"ways": list(map(agreement, first, second))}
    fits = [_fit(part, method, seed) for part in parts]
    labels = [fit.labels.values for fit in fits]
    record = agreement(*labels) | sure_pairs([fit.similarity.values for fit in fits], labels)
    if scored:
        scores = mx.score(fits[0], parts[1], progress=False, cores=1).attrs
        record |= {name: float(scores[name]) for name in ("bits_per_spike", "factor_analysis_bits_per_spike")}
    return record

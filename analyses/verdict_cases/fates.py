"""A population's fate, a unit's move, and a difference in a pooled fit's profile."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

import nwb_mixdpfa as mx
from nwb_mixdpfa.core.counts import timeline_of
from nwb_mixdpfa.questions.epochs.fates import CHANGES
from nwb_mixdpfa.questions.epochs.sides import LEVEL
from nwb_mixdpfa.questions.trust.controls import shift_units

from ..helpers.claims import Bench, Case, Claim
from ..helpers.recordings import cori_counts
from ..helpers.scenes import RECORDINGS, SURROUNDINGS, own_activity, recording, scene, wander

FOUR = np.repeat(np.arange(4), 10)
AFTER = np.r_[[0] * 5, [4] * 5, [1] * 20, 5 + np.arange(10)]  # the first splits, two merge and the last dissolves
MEASURES = ("rate", "coherence", "dimension")


def fate_of(comparison: mx.Comparison, epoch: str, fit: mx.Fit, rows: np.ndarray) -> str:
    """Of the population that has most of these units."""
    fates = comparison.fates[comparison.fates["epoch"] == epoch].set_index("cluster")["fate"]
    return fates.get(np.bincount(fit.labels.values[rows]).argmax(), "")


def passed_round(fit: mx.Fit, rows: np.ndarray, step: int = 1) -> mx.Fit:
    """The fit of the same counts after each of these units has taken the id of another. That needs no new fit."""
    ids = fit.units.index.to_numpy(copy=True)
    ids[rows] = np.roll(ids[rows], step)
    arrays = {name: own for name, own in vars(fit).items() if isinstance(own, xr.DataArray | xr.Dataset)}
    renamed = {
        name: own.assign_coords({dim: ids for dim in ("unit", "other_unit") if dim in own.dims})
        for name, own in arrays.items()
    }
    return replace(fit, units=fit.units.set_axis(ids).rename_axis(fit.units.index.name), **renamed)


def unchanged(comparison: mx.Comparison) -> Iterator[Claim]:
    yield Claim("a population changed", False, comparison.fates["fate"].isin(CHANGES).any(), LEVEL)
    yield Claim("a unit moved", False, comparison.moves["confirmed"].any(), LEVEL)


def simulated(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """A first epoch against a quieter one, against one with every fate, and against one in which two units trade."""
    scenes = [scene(rng, own_activity(rng, own, 600), SURROUNDINGS[seed % 4]) for own in (FOUR, FOUR, AFTER)]
    first, quieter, after = map(bench.fit_scene, (scenes[0], thinned(scenes[1], rng), scenes[2]))
    others = quieter, after, passed_round(quieter, np.array([0, 10]))
    same, changed, moved = (mx.compare_epochs({"a": first, "b": other}) for other in others)
    yield from unchanged(same)
    for label, fate in enumerate(("split", "merged", "merged", "dissolved")):
        yield Claim("kept", True, fate_of(same, "a", first, np.equal(FOUR, label)) == "kept")
        found = fate_of(changed, "a", first, np.equal(FOUR, label))
        yield Claim("kept", False, found == "kept")
        yield Claim("a population changed", True, found == fate, LEVEL)
    yield from movers(moved, {0, 10})


def movers(comparison: mx.Comparison, truth: set[int]) -> Iterator[Claim]:
    confirmed = set(comparison.moves["unit"][comparison.moves["confirmed"]])
    yield from (Claim("a unit moved", True, unit in confirmed, LEVEL) for unit in truth)
    yield Claim("a unit moved, beside true movers", False, bool(confirmed - truth), LEVEL)


def thinned(counts: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Each unit keeps from a third to all of its spikes."""
    kept = rng.binomial(np.nan_to_num(counts.values).astype(int), rng.uniform(1 / 3, 1, (len(counts), 1)))
    return counts.copy(data=kept + 0 * counts.values)


def in_turns(counts: xr.DataArray, n_bins: int = 50) -> list[xr.DataArray]:
    """Two epochs of alternate trials, or of alternate stretches of so many bins."""
    timeline = timeline_of(counts)
    stretch = timeline.segment if timeline.in_trials else np.arange(len(timeline)) // n_bins
    counts = counts.assign_coords(segment=("time", stretch))
    return [counts.isel(time=stretch % 2 == turn) for turn in (0, 1)]


def alternate(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Real epochs that take turns, the second thinned. Then the units of its largest group are each moved in time."""
    first, second = in_turns(recording(bench.data, RECORDINGS[seed % len(RECORDINGS)], rng, 32, 2000), 35 + seed % 26)
    fit = partial(bench.fit, resolution="fine")
    before = fit(first)
    yield from unchanged(mx.compare_epochs({"a": before, "b": fit(thinned(second, rng))}))
    members = before.labels.values == 0
    broken = second.copy(data=np.where(members[:, None], shift_units(second, seed), second))
    yield Claim(
        "kept", False, fate_of(mx.compare_epochs({"a": before, "b": fit(broken)}), "a", before, members) == "kept"
    )


def exchanged(resolution: str, bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """In 100 s of Cori, three units of visual cortex trade their spikes with three of CA3, in four draws."""
    start = float(rng.integers(100, 2400))
    counts = cori_counts(bench.data / "continuous" / "cori.npz", start, start + 200)
    areas = [np.flatnonzero((counts["region"] == area) & (counts.mean("time") > 0.3)) for area in ("VISp", "CA3")]
    one, other = (rng.permutation(rows)[:20] for rows in areas)
    first, second = (bench.fit(own, resolution=resolution) for own in in_turns(counts[np.r_[one, other]]))
    yield from unchanged(mx.compare_epochs({"a": first, "b": second}))
    for _ in range(4):
        rows = np.r_[rng.permutation(len(one))[:3], len(one) + rng.permutation(len(other))[:3]]
        comparison = mx.compare_epochs({"a": first, "b": passed_round(second, rows, 3)})
        yield from movers(comparison, set(first.units.index[rows]))


def profile_claims(profile: xr.Dataset, *measures: str) -> Iterator[Claim]:
    for name in measures:
        yield Claim(f"{name} differs", False, profile[f"{name}_differs"].any(), profile.attrs["level"])


def profile(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Three stretches of one scene, which may drift. Then the populations are altered in the middle one.

    The first is quiet, the second spans a plane where it had a line, the third's members trade parts, and the last
    dissolves.
    """
    activity = own_activity(rng, FOUR, 1800)
    altered = activity.copy()
    altered[30:, 600:1200] = own_activity(rng, np.arange(10), 600)
    altered[:10, 600:1200] -= 1.0
    angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
    altered[10:20] = 0.6 * wander(rng, 1, 1800, 4)
    altered[10:20, 600:1200] = 0.6 * np.column_stack([np.cos(angles), np.sin(angles)]) @ wander(rng, 2, 600, 4)
    altered[20:30, 600:1200] = activity[20 + rng.permutation(10), 600:1200]
    profiles = []
    for own in (activity, altered):
        counts = scene(rng, own, SURROUNDINGS[seed % 2])
        epochs = {name: counts[:, 600 * k : 600 * (k + 1)] for k, name in enumerate("abc")}
        profiles.append(mx.epoch_profile(bench.fit(epochs, labels=FOUR, resolution="fine")))
    yield from profile_claims(profiles[0], *MEASURES)
    yield Claim("rate differs", True, profiles[1]["rate_differs"][0], 0.01)
    yield Claim("coherence differs", True, profiles[1]["coherence_differs"][3], 0.01)
    yield Claim("dimension differs", True, profiles[1]["dimension_differs"][1], 0.01)
    yield from profile_claims(profiles[1].isel(cluster=[0, 2]), "coherence", "dimension")


def real_profile(bench: Bench, rng: np.random.Generator, seed: int) -> Iterator[Claim]:
    """Real epochs that take turns, as they are and with the second thinned."""
    first, second = in_turns(recording(bench.data, RECORDINGS[seed % len(RECORDINGS)], rng, 32, 2000), 35 + seed % 26)
    for other, measures in ((second, MEASURES), (thinned(second, rng), MEASURES[1:])):
        yield from profile_claims(mx.epoch_profile(bench.fit({"a": first, "b": other}, resolution="fine")), *measures)


CASES = [
    Case("simulated", simulated, 4),
    Case("alternate_fine", alternate, 26, real=True),
    Case("exchanged_coarse", partial(exchanged, "coarse"), 6, real=True),
    Case("exchanged_fine", partial(exchanged, "fine"), 20, real=True),
    Case("profile", profile, 26),
    Case("real_profile", real_profile, 26, real=True),
]

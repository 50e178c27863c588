"""Recordings and fits that are made up in no time, and ways to compare them."""

import dataclasses
from datetime import datetime, timezone
from functools import cache

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from pynwb import NWBHDF5IO, NWBFile

import nwb_mixdpfa as mx


def write_recording(path, *, seed=0, identifier="made up", ids=(12, 3, 40, 7, 25, 31), seconds=20.0):
    """Units whose ids are neither row numbers nor in order, at 5 Hz."""
    rng = np.random.default_rng(seed)
    nwb = NWBFile("A made-up recording.", identifier, datetime(2021, 3, 4, tzinfo=timezone.utc), lab="Test lab")
    nwb.add_unit_column("location", "The brain area.")
    for row, unit in enumerate(ids):
        times = np.sort(rng.uniform(0, seconds, int(5 * seconds)))
        nwb.add_unit(id=unit, spike_times=times, location=("CA1", "LP")[row % 2])
    nwb.add_epoch(0.0, seconds / 2, tags=["rest"])
    nwb.add_epoch(seconds / 2, seconds, tags=["task"])
    with NWBHDF5IO(path, "w") as writer:
        writer.write(nwb)
    return path


def plain_counts(n_units=5, n_bins=12, seed=0):
    values = np.random.default_rng(seed).poisson(2.0, (n_units, n_bins)).astype(float)
    return xr.DataArray(values, dims=("unit", "time"), coords={"unit": np.arange(n_units), "time": np.arange(n_bins)})


def made_up_fit(counts, *, seed=0, labels=None, most_factors=2, chains=2, draws=3):
    """A Fit of the right shape, full of random numbers."""
    rng = np.random.default_rng(seed)
    ids, (n, n_bins) = counts["unit"].values, counts.shape
    labels = np.minimum(np.arange(n) // 2, 2) if labels is None else np.asarray(labels)
    sizes = np.bincount(labels)
    n_factors = np.where(sizes > 1, np.maximum(most_factors - np.arange(len(sizes)), 0), 0)
    factors = rng.normal(size=(len(sizes), n_bins, n_factors.max()))
    factors[np.broadcast_to(np.arange(n_factors.max()) >= n_factors[:, None, None], factors.shape)] = np.nan
    curves = ("baseline", "baseline_low", "baseline_high")
    sampled = np.where(rng.random((chains, draws, n)) < 0.9, labels, 0).astype(np.int16)
    return mx.Fit(
        counts=counts,
        labels=xr.DataArray(labels, coords={"unit": ids}, name="labels"),
        map_labels=xr.DataArray(labels[::-1], coords={"unit": ids}),
        chain_labels=xr.DataArray(np.tile(labels, (chains, 1)), coords={"chain": np.arange(chains), "unit": ids}),
        similarity=xr.DataArray(rng.random((n, n)), coords={"unit": ids, "other_unit": ids}),
        expected_counts=counts.copy(data=rng.random(counts.shape)),
        draws=xr.Dataset(
            {
                "labels": (("chain", "draw", "unit"), sampled),
                "n_factors": (("chain", "draw", "unit"), n_factors[sampled].astype(np.int16)),
                "n_clusters": (("chain", "draw"), sampled.max(axis=2).astype(int) + 1),
                "log_density": (("chain", "draw"), rng.normal(size=(chains, draws))),
            },
            coords={"chain": np.arange(chains), "draw": np.arange(draws), "unit": ids},
        ),
        clusters=xr.Dataset(
            {
                **{name: (("cluster", "time"), rng.normal(size=(len(sizes), n_bins))) for name in curves},
                "factors": (("cluster", "time", "factor"), factors),
                "n_factors": ("cluster", n_factors),
                "n_units": ("cluster", sizes),
            },
            coords={"cluster": np.arange(len(sizes)), "factor": np.arange(n_factors.max()), "time": counts["time"]},
        ),
        units=pd.DataFrame(
            {
                "cluster": labels,
                "clustered": sizes[labels] > 1,
                "confidence": rng.random(n),
                "region": list(map(str, counts["region"].values)) if "region" in counts.coords else "unknown",
                "offset": rng.normal(size=n),
                "loadings": [tuple(rng.normal(size=p).tolist()) for p in n_factors[labels]],
                "dispersion": rng.random(n),
            },
            index=pd.Index(ids, name="unit"),
        ),
        diagnostics={"converged": True, "verdict": "The chains agree.", "rhat_n_clusters": None, "interrupted": False},
        settings={"method": "collapsed", "seed": seed, "priors": {"nu": 0.2}, "init": None, "version": "0.1.0"},
    )


def fits_of(source, epochs=("rest_1", "task_1"), **options):
    counts = mx.bin_spikes(mx.load(source), epochs if isinstance(epochs, dict) else list(epochs), quiet=True, **options)
    return {name: made_up_fit(epoch, seed=seed) for seed, (name, epoch) in enumerate(counts.items())}


def assert_same(found, expected):
    """Equal values, of the same types and dtypes and in the same order, all the way down."""
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected):
        assert_same(vars(found), vars(expected))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_same(list(found.values()), list(expected.values()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, xr.DataArray | xr.Dataset):
        xr.testing.assert_equal(found, expected)  # assert_identical cannot compare nested attributes
        assert_same(found.attrs, expected.attrs)
        for name in [*expected.coords, *getattr(expected, "data_vars", ())]:
            assert_same(found[name].values, expected[name].values)
            assert_same(found[name].attrs, expected[name].attrs)
        if isinstance(expected, xr.DataArray):
            assert (found.dtype, found.name) == (expected.dtype, expected.name)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, check_index_type=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, np.ndarray) and expected.dtype == object:
        assert_same(found.tolist(), expected.tolist())
    elif isinstance(expected, np.ndarray | np.generic | float):
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        np.testing.assert_array_equal(found, expected)
    else:
        assert found is expected or found == expected


def snapshot(path):
    """Every group, dataset, link and attribute of an HDF5 file, with references as the paths that they point to."""
    found = {}
    name_of = cache(lambda item: item.name)  # HDF5 searches the whole file for it
    with h5py.File(path) as file:

        def plain(value):
            if isinstance(value, h5py.Reference):
                return name_of(file[value]) if value else None
            if isinstance(value, np.ndarray | np.void):
                return plain(value.tolist()) if value.dtype.hasobject else value.tobytes()
            return [plain(item) for item in value] if isinstance(value, list | tuple) else repr(value)

        def walk(item):
            attributes = {key: (str(item.attrs.get_id(key).dtype), plain(item.attrs[key])) for key in item.attrs}
            found[item.name] = [attributes]
            if isinstance(item, h5py.Dataset):
                found[item.name] += [str(item.dtype), item.shape, item.chunks, item.compression, plain(item[()])]
                return
            for name in item:
                link = item.get(name, getlink=True)
                if isinstance(link, h5py.HardLink):
                    walk(item[name])
                else:
                    found[f"{item.name}/{name}"] = repr(link)

        walk(file)
    return found

"""Small NWB files written with h5py alone, so that they can hold faults that pynwb would refuse to write."""

import h5py
import numpy as np

import nwb_mixdpfa as mx

SPIKES = {5: [0.05, 0.15, 0.16, 0.95], 2: [0.25, 0.55]}


def write_table(group, columns):
    """A list of lists becomes a ragged column with its index."""
    for name, values in columns.items():
        if len(values) and isinstance(values[0], list | np.ndarray):
            group[f"{name}_index"] = np.cumsum([len(row) for row in values])
            values = [entry for row in values for entry in row]
        is_text = len(values) and isinstance(values[0], str)
        group.create_dataset(name, data=values, dtype=h5py.string_dtype() if is_text else None)
    if "id" not in group:
        group["id"] = np.arange(len(next(iter(columns.values()))))


def write_nwb(path, spikes=SPIKES, *, at="units", tables=None, **columns):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.5.0"
        file["identifier"] = "small"
        file["session_start_time"] = "2021-03-04T05:06:07+01:00"
        write_table(file.create_group(at), {"id": list(spikes), "spike_times": list(spikes.values()), **columns})
        for name, table in (tables or {}).items():
            write_table(file.create_group(name), table)
    return path


def poisson_spikes(n_units=3, seconds=60.0, rate=8.0, seed=0):
    rng = np.random.default_rng(seed)
    return {unit: np.sort(rng.uniform(0, seconds, int(rate * seconds))) for unit in range(n_units)}


def binned(session, epoch=(0.0, 1.0), **options):
    """The counts of one epoch, with every unit kept."""
    return mx.bin_spikes(session, {"epoch": epoch}, **{"min_rate": 0, "quiet": True, **options})["epoch"]

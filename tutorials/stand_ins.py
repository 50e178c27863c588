"""Small simulated recordings, so that the tutorials run with no network. Nothing here is needed for real data."""

from datetime import datetime, timezone

import numpy as np
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.epoch import TimeIntervals

import nwb_mixdpfa as mx

SECONDS = 40  # in each epoch
POPULATIONS = np.repeat([0, 1, 2], 6)
AREAS = ["VISp"] * 4 + ["LP"] * 6 + ["CA1"] * 6 + ["VISp"] * 2  # each population straddles two of them


def simulate_spikes(*epochs):
    """Spike times and a running speed that follows population 0, given each epoch's population of every unit."""
    rng = np.random.default_rng(0)
    rates, speed = [], []
    for seed, populations in enumerate(epochs):
        truth = mx.simulate("baseline-led", seed=seed, n_clusters=3, n_bins=10 * SECONDS, n_factors=1)
        own = rng.normal(size=(len(populations), 1)) * truth.factors.values[populations, :, 0]
        rates.append(np.exp(truth.baseline.values[populations] + own))
        speed.append(20 + 8 * truth.baseline.values[0] + rng.normal(size=10 * SECONDS))
    bins = [np.repeat(np.arange(len(row)), row) for row in rng.poisson(np.hstack(rates))]
    trains = [np.sort(row + rng.random(len(row))) / 10 for row in bins]
    return trains, TimeSeries(name="running_speed", data=np.hstack(speed), unit="cm/s", starting_time=0.05, rate=10.0)


def write_recording(path):
    """An ordinary NWB file with one epoch."""
    trains, speed = simulate_spikes(POPULATIONS)
    nwb = _new_file(speed)
    nwb.add_unit_column("location", "Brain area.")
    for train, area in zip(trains, AREAS, strict=True):
        nwb.add_unit(spike_times=train, location=area)
    nwb.add_epoch(0.0, float(SECONDS), tags=["rest"])
    return _write(nwb, path)


def write_allen_like(path):
    """A file in the layout of Visual Coding Neuropixels. A third of the units change population for the movie."""
    stimuli = {"drifting_gratings": [0, 2], "natural_movie_three": [1]}
    moved = np.where(np.arange(len(POPULATIONS)) % 3 == 0, (POPULATIONS + 1) % 3, POPULATIONS)
    trains, speed = simulate_spikes(POPULATIONS, moved, POPULATIONS)
    nwb = _new_file(speed)
    probe = nwb.create_electrode_group("probeA", "Simulated.", "unknown", nwb.create_device("probeA"))
    for column in ("probe_id", "valid_data"):
        nwb.add_electrode_column(column, "As in Allen's files.")
    for column in ("peak_channel_id", "snr"):
        nwb.add_unit_column(column, "As in Allen's files.")
    for index, (train, area) in enumerate(zip(trains, AREAS, strict=True)):
        nwb.add_electrode(id=850 + index, group=probe, location=area, probe_id=1, valid_data=True)
        nwb.add_unit(id=950 + index, spike_times=train, peak_channel_id=850 + index, snr=3.5 + index / 10)
    for stimulus, blocks in stimuli.items():
        table = TimeIntervals(name=f"{stimulus}_presentations", description="Simulated.")
        table.add_column("stimulus_block", "As in Allen's files.")
        for block in map(float, blocks):
            table.add_row(start_time=block * SECONDS, stop_time=(block + 1) * SECONDS, stimulus_block=block)
        nwb.add_time_intervals(table)
    return _write(nwb, path)


def _new_file(speed):
    nwb = NWBFile("A simulated recording.", "tutorial", datetime(2024, 1, 1, tzinfo=timezone.utc))
    nwb.create_processing_module("behavior", "Simulated behaviour.").add(speed)
    return nwb


def _write(nwb, path):
    with NWBHDF5IO(path, "w") as file:
        file.write(nwb)
    return path

"""A small simulated recording with known populations, as an NWB file."""

from datetime import datetime, timezone
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from pynwb import NWBFile, TimeSeries
from pynwb.file import Subject

from ..core.atomic import replacing
from ..recordings.nwb.hdf5 import HDF5Contents
from ..recordings.simulation import simulate
from ..results.file import file_image

IDENTIFIER = "nwb-mixdpfa demo"
EPOCHS = ("rest_1", "task_1")

_AREAS = ("VISp", "CA1", "LP")
_UNITS_PER_POPULATION = 8
_BINS = 500  # in each epoch
_BIN_SIZE = 0.1


def is_demo_recording(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return HDF5Contents(file).text("identifier") == IDENTIFIER
    except OSError:
        return False


def write_demo_recording(path: Path, *, overwrite: bool = False, seed: int = 0) -> pd.DataFrame:
    """Write the recording, and return each unit's true population, with one column per epoch.

    Three populations each lie mostly in one area. In the second epoch about a third of the units have moved.
    Running speed follows population 0.
    """
    rng = np.random.default_rng(seed)
    n = len(_AREAS)
    home = np.repeat(np.arange(n), _UNITS_PER_POPULATION)
    place = np.tile(np.arange(_UNITS_PER_POPULATION), n)
    areas = np.array(_AREAS)[np.where(place < 6, home, (home + place - 5) % n)]
    truth = pd.DataFrame({EPOCHS[0]: home, EPOCHS[1]: np.where(place % 3 == 1, (home + 1) % n, home)})
    truth.index.name = "unit"

    offsets = rng.normal(0.2, 0.3, len(home))
    rates, running = [], []
    for number, epoch in enumerate(EPOCHS):
        part = simulate("baseline-led", seed=2 * seed + number, n_clusters=n, n_bins=_BINS, n_factors=1, factor_sd=0.4)
        labels = truth[epoch].to_numpy()
        shared = part.baseline.values[labels] + rng.normal(size=(len(home), 1)) * part.factors.values[labels, :, 0]
        rates.append(np.exp(offsets[:, None] + shared))
        running.append(np.maximum(15 + 8 * part.baseline.values[0] + rng.normal(0, 1, _BINS), 0))

    nwb = NWBFile(
        session_description="A simulated recording with three planted populations, from `nwb-mixdpfa demo`.",
        identifier=IDENTIFIER,
        session_start_time=datetime(2024, 1, 1, tzinfo=timezone.utc),
        subject=Subject(subject_id="simulated", species="Mus musculus", sex="U", age="P90D", description="Simulated."),
    )
    nwb.add_unit_column("location", "The brain area.")
    for area, counts in zip(areas, rng.poisson(np.hstack(rates)), strict=True):
        bins = np.repeat(np.arange(len(counts)), counts)
        nwb.add_unit(spike_times=np.sort(bins + rng.random(len(bins))) * _BIN_SIZE, location=str(area))
    for number, epoch in enumerate(EPOCHS):
        nwb.add_epoch(number * _BINS * _BIN_SIZE, (number + 1) * _BINS * _BIN_SIZE, tags=[epoch.removesuffix("_1")])
    speed = TimeSeries(
        name="running_speed",
        description="Simulated running speed.",
        data=np.concatenate(running),
        unit="cm/s",
        starting_time=_BIN_SIZE / 2,
        rate=1 / _BIN_SIZE,
    )
    nwb.create_processing_module("behavior", "Simulated behaviour.").add(speed)
    with replacing(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(file_image(nwb))
    return truth

"""Write random spikes in the layout of an Allen Visual Coding Neuropixels session. This needs allensdk."""

from datetime import datetime, timezone
from pathlib import Path

import numpy as np
import pynwb
from allensdk.brain_observatory.ecephys.nwb import EcephysElectrodeGroup, EcephysProbe
from hdmf.common import ElementIdentifiers, VectorData, VectorIndex

AREAS = ("grey", "LGd-co", "LGd", "LP", "CA1", "VISp", "VISp", "")
N_PROBES = 6
# Stimulus, seconds and presentations, close to those of the 2.7 hour "brain observatory" protocol.
PROTOCOL = (
    *(("spontaneous", 60, 1), ("gabors", 912, 3645), ("spontaneous", 289, 1), ("flashes", 300, 150)),
    *(("drifting_gratings", 600, 200), ("spontaneous", 30, 1), ("natural_movie_three", 600, 18000)),
    *(("natural_movie_one", 300, 9000), ("drifting_gratings", 600, 200), ("spontaneous", 301, 1)),
    *(("natural_movie_three", 600, 18000), ("drifting_gratings", 684, 228), ("static_gratings", 990, 4000)),
    *(("spontaneous", 300, 1), ("natural_scenes", 1490, 5950), ("natural_movie_one", 300, 9000)),
    *(("static_gratings", 500, 2000), ("spontaneous", 744, 1)),
)
METRICS = (
    *("PT_ratio", "amplitude", "cumulative_drift", "d_prime", "isolation_distance", "l_ratio", "max_drift", "snr"),
    *("nn_hit_rate", "nn_miss_rate", "recovery_slope", "repolarization_slope", "silhouette_score", "spread"),
    *("velocity_above", "velocity_below", "waveform_duration", "waveform_halfwidth"),
)


def write_allen_file(
    path: Path, n_units: int, n_spikes: int, *, scale: float = 1.0, invalid: tuple = (), seed: int = 0
) -> None:
    """``scale`` shortens the protocol and the probes. ``invalid`` holds (start, stop, tag) triples."""
    rng = np.random.default_rng(seed)
    nwbfile = pynwb.NWBFile("Random spikes in the Allen layout", "999000002", datetime(2020, 1, 1, tzinfo=timezone.utc))
    n_channels = max(len(AREAS), round(384 * scale))
    channels = _add_probes(nwbfile, n_channels, rng)
    length = _add_stimuli(nwbfile, scale)
    for start, stop, tag in invalid:
        nwbfile.add_invalid_time_interval(float(start), float(stop), tags=["EcephysSession", "999000002", tag])

    sizes = rng.multinomial(n_spikes, rng.dirichlet(np.full(n_units, 1.5)))
    times = np.concatenate([np.sort(rng.uniform(0, length, size)) for size in sizes])
    # These ranges let about a third of the units through Allen's filters, as in the real sessions.
    columns = {
        "amplitude_cutoff": rng.uniform(0, 0.15, n_units),
        "presence_ratio": rng.uniform(0.94, 0.99, n_units),
        "isi_violations": rng.uniform(0, 0.6, n_units),
        "quality": rng.choice(["good", "noise"], n_units, p=[0.92, 0.08]).tolist(),
        "peak_channel_id": rng.choice(channels, n_units),
        "firing_rate": sizes / length,
        "cluster_id": np.arange(n_units),
        "local_index": np.arange(n_units),
        **{name: rng.uniform(0, 5, n_units) for name in METRICS},
    }
    ragged = {
        "spike_times": (times, sizes),
        "spike_amplitudes": (np.full(n_spikes, 1e-4), sizes),
        "waveform_mean": (np.zeros((n_units * n_channels, 82), np.float32), np.full(n_units, n_channels)),
    }
    vectors = _vectors(columns)
    for name, (data, lengths) in ragged.items():
        vector = VectorData(name=name, description=name, data=data)
        vectors += [vector, VectorIndex(name=f"{name}_index", data=np.cumsum(lengths), target=vector)]
    ids = ElementIdentifiers(name="id", data=950_000_000 + 3 * np.arange(n_units))
    nwbfile.units = pynwb.misc.Units(name="units", id=ids, columns=vectors)
    with pynwb.NWBHDF5IO(str(path), "w") as io:
        io.write(nwbfile)


def _vectors(columns: dict) -> list[VectorData]:
    return [VectorData(name=name, description=name, data=data) for name, data in columns.items()]


def _add_probes(nwbfile: pynwb.NWBFile, n_channels: int, rng: np.random.Generator) -> list[int]:
    for name in ("probe_vertical_position", "probe_horizontal_position", "probe_id", "local_index", "valid_data"):
        nwbfile.add_electrode_column(name, name)
    ids = []
    for number in range(N_PROBES):
        name, probe_id = f"probe{'ABCDEF'[number]}", 700_000_001 + number
        probe = EcephysProbe(name=name, probe_id=probe_id, sampling_rate=30000.0)
        nwbfile.add_device(probe)
        group = EcephysElectrodeGroup(
            name=name,
            description="Ecephys Electrode Group",
            location="See electrode locations",
            device=probe,
            probe_id=probe_id,
            has_lfp_data=False,
            lfp_sampling_rate=1250.0,
        )
        nwbfile.add_electrode_group(group)
        for channel in range(n_channels):
            ids.append(850_000_000 + 1000 * number + 2 * channel)
            nwbfile.add_electrode(
                id=ids[-1],
                **dict.fromkeys(("x", "y", "z", "imp"), 1.0),
                location=AREAS[channel * len(AREAS) // n_channels] or "None",
                filtering="AP band",
                group=group,
                probe_vertical_position=20 * (channel // 2),
                probe_horizontal_position=11 + 16 * (channel % 4),
                probe_id=probe_id,
                local_index=channel,
                valid_data=bool(rng.random() < 0.97),
            )
    return ids


def _add_stimuli(nwbfile: pynwb.NWBFile, scale: float) -> float:
    tables: dict[str, list[dict]] = {}
    clock = 24.43
    for block, (name, seconds, count) in enumerate(PROTOCOL):
        count = max(1, round(count * scale**2))
        edges = np.linspace(clock, clock + seconds * scale * 1.000834, count + 1)
        clock = edges[-1]
        part = {"start_time": edges[:-1], "stop_time": edges[1:], "stimulus_name": np.full(count, name, object)}
        if name != "spontaneous":
            part |= {key: np.full(count, float(block)) for key in ("stimulus_block", "stimulus_index")}
            part |= {"frame": np.arange(count) % 900.0, "contrast": np.full(count, 0.8)}
        tables.setdefault(name, []).append(part)
    for name, parts in tables.items():
        columns = {key: np.concatenate([part[key] for part in parts]).tolist() for key in parts[0]}
        nwbfile.add_time_intervals(pynwb.epoch.TimeIntervals(name=f"{name}_presentations", columns=_vectors(columns)))
    return clock + 20 * scale

"""Load and bin five 50 s epochs of a file of real Allen size, beside allensdk doing the same.

It needs a Python with the extra `allen`, 2.4 GB of disk and about 15 GB of memory, on Linux or macOS. Each reader runs
in a process of its own, on a generated file that is in the system's page cache.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from .helpers.study import ROOT, Record
from .stopwatch import peak_gb

EPOCHS = (
    *(("drifting_gratings", 2), ("spontaneous", 4), ("natural_movie_three", 2)),
    *(("drifting_gratings", 3), ("spontaneous", 5)),
)
DURATION, BIN_SIZE = 50.0, 0.1


def with_mixdpfa(path: Path) -> list:
    from nwb_mixdpfa import bin_spikes, load

    names = [f"{stimulus}_{number}" for stimulus, number in EPOCHS]
    counts = bin_spikes(load(path), names, duration=DURATION, bin_size=BIN_SIZE, min_rate=0, quiet=True)
    return [block.sortby("unit").values for block in counts.values()]


def with_allensdk(path: Path) -> list:
    from allensdk.brain_observatory.ecephys.ecephys_session import EcephysSession

    session = EcephysSession.from_nwb_path(str(path))
    epochs, presentations = session.get_stimulus_epochs(), session.stimulus_presentations
    starts = [epochs[epochs.stimulus_name == stimulus].start_time.iloc[number - 1] for stimulus, number in EPOCHS]
    firsts = [presentations.index[presentations.start_time == start][0] for start in starts]
    edges = np.linspace(0, DURATION, round(DURATION / BIN_SIZE) + 1)
    counts = session.presentationwise_spike_counts(edges, firsts, sorted(session.units.index))
    return [counts.sel(stimulus_presentation_id=first).values.T for first in firsts]


READERS = {"nwb-mixdpfa": with_mixdpfa, "allensdk": with_allensdk}


def measure(reader: str, path: Path, output: Path) -> None:
    """Run one reader in this process. Its imports count."""
    warnings.simplefilter("ignore")
    counts = READERS[reader](path)
    figures = {"seconds": time.process_time(), "GB": peak_gb()}
    np.save(output, np.array(counts, float))
    print(json.dumps(figures))


def loading(_: Path, python: str) -> Record:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "session.nwb")

        def run(step: str) -> str:
            command = [python, "-m", __name__, step, path]
            return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT).stdout

        run("generate")
        with path.open("rb") as file:
            while file.read(2**24):
                pass
        record: Record = {reader: json.loads(run(reader).splitlines()[-1]) for reader in READERS}
        ours, theirs = (np.load(Path(scratch, f"{reader}.npy")) for reader in READERS)
        differ = int(((ours != theirs) & ~np.isnan(ours)).sum())
        return record | {"GB": path.stat().st_size / 1e9, "counts": ours.size, "differ": differ}


if __name__ == "__main__":
    step, path = sys.argv[1], Path(sys.argv[2])
    if step == "generate":
        from .allen_file import write_allen_file

        write_allen_file(path, n_units=2000, n_spikes=130_000_000)
    else:
        measure(step, path, path.with_name(step))

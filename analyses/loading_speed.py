"""Load and bin five 50 s epochs of a file of real Allen size, beside allensdk doing the same.

    python -m analyses.loading_speed [--file SESSION.nwb]

Needs the extra `allen`, 2.4 GB of disk and about 15 GB of memory, and runs on Linux or macOS. Each reader runs in a
process of its own, on a file that is in the system's page cache. Without --file, one is generated and then removed.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

EPOCHS = (
    *(("drifting_gratings", 2), ("spontaneous", 4), ("natural_movie_three", 2)),
    *(("drifting_gratings", 3), ("spontaneous", 5)),
)
DURATION, BIN_SIZE = 50.0, 0.1


def with_mixdpfa(path: Path):
    from nwb_mixdpfa import bin_spikes, load

    yield
    names = [f"{stimulus}_{number}" for stimulus, number in EPOCHS]
    counts = bin_spikes(load(path), names, duration=DURATION, bin_size=BIN_SIZE, min_rate=0, quiet=True)
    yield [block.sortby("unit").values for block in counts.values()]


def with_allensdk(path: Path):
    import numpy as np
    from allensdk.brain_observatory.ecephys.ecephys_session import EcephysSession

    yield
    session = EcephysSession.from_nwb_path(str(path))
    epochs, presentations = session.get_stimulus_epochs(), session.stimulus_presentations
    starts = [epochs[epochs.stimulus_name == stimulus].start_time.iloc[number - 1] for stimulus, number in EPOCHS]
    firsts = [presentations.index[presentations.start_time == start][0] for start in starts]
    edges = np.linspace(0, DURATION, round(DURATION / BIN_SIZE) + 1)
    counts = session.presentationwise_spike_counts(edges, firsts, sorted(session.units.index))
    yield [counts.sel(stimulus_presentation_id=first).values.T for first in firsts]


READERS = {"nwb-mixdpfa": with_mixdpfa, "allensdk": with_allensdk}


def measure(reader: str, path: Path, output: Path) -> None:
    """Run one reader in this process. Each yields once after its imports, and then its counts."""
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    steps = READERS[reader](path)
    next(steps)
    imported = time.perf_counter(), time.process_time()
    counts = next(steps)
    figures = {
        "wall s": time.perf_counter() - began,
        "CPU s": time.process_time(),
        "wall s, after imports": time.perf_counter() - imported[0],
        "CPU s, after imports": time.process_time() - imported[1],
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    }
    import numpy as np

    np.save(output, np.array(counts, float))
    print(json.dumps(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--file", type=Path, help="a real session of the brain observatory protocol")
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.step and args.step[0] == "generate":
        from .allen_file import write_allen_file

        return write_allen_file(args.file, n_units=2000, n_spikes=130_000_000)
    if args.step:
        return measure(args.step[0], args.file, Path(args.step[1]))

    with tempfile.TemporaryDirectory() as scratch:
        path = args.file or Path(scratch, "session.nwb")

        def run(step: str) -> str:
            command = [sys.executable, "-m", __spec__.name, "--file", path, "--step", step, Path(scratch, step)]
            return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

        if not args.file:
            run("generate")
        with path.open("rb") as file:
            while file.read(2**24):
                pass
        ours, theirs = (json.loads(run(reader).splitlines()[-1]) for reader in READERS)
        import numpy as np

        mine, reference = (np.load(Path(scratch, f"{reader}.npy")) for reader in READERS)
        print(f"{path.stat().st_size / 1e9:.2f} GB, {mine.shape[1]} units after the filters")
    print(f"{((mine != reference) & ~np.isnan(mine)).sum()} of {mine.size:,} counts differ\n")
    print(f"{'':24}{'nwb-mixdpfa':>12}{'allensdk':>12}{'ratio':>8}")
    for name in ours:
        print(f"{name:24}{ours[name]:12.2f}{theirs[name]:12.2f}{theirs[name] / ours[name]:8.1f}")


if __name__ == "__main__":
    main()

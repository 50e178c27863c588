"""Find the real recordings of the tutorials: in the folder that NWB_MIXDPFA_RECORDINGS names, or in the present one."""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

ALM = "nwb/dandi000006_alm.nwb", "dandi000006_alm.nwb"
HEAD_DIRECTION = "known_groups/head_direction.npz", "boosted_tree.Mouse28-140313.mat"
CORI = "continuous/cori.npz"


def find(*names):
    """The first of these files that is there."""
    folder = Path(os.environ.get("NWB_MIXDPFA_RECORDINGS", "."))
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise FileNotFoundError(f"Download the recording that the notebook names, and save it as {folder / names[-1]}.")


def head_direction():
    """Counts (unit, bin of 25 ms), each unit's area, and the head's direction in each bin, in radians."""
    path = find(*HEAD_DIRECTION)
    if path.suffix == ".npz":
        with np.load(path) as file:
            return file["counts"], file["region"], file["head_direction"]
    file = loadmat(path)
    areas = np.repeat(["ADn", "PoS"], [file["ADn"].shape[1], file["Pos"].shape[1]])
    return np.hstack([file["ADn"], file["Pos"]]).T, areas, file["Ang"].ravel()


def cori():
    """Spike times in seconds by unit, and each unit's area.

    The file has ``n_spikes``, ``region`` and ``steps``, whose running sum is each spike's millisecond, unit by unit.
    """
    with np.load(find(CORI)) as file:
        trains = np.split(np.cumsum(file["steps"]) / 1000, np.cumsum(file["n_spikes"])[:-1])
        return dict(enumerate(trains)), file["region"]

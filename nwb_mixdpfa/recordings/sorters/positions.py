"""Where on the probe each of Kilosort's clusters lies."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError
from .arrays import Clusters, read_array, read_vector


def read_positions(folder: Path, clusters: Clusters, notes: list[str]) -> dict[str, np.ndarray]:
    """``ch`` and ``depth``, as Phy shows them: the peak channel of the cluster's main template, and its height."""
    if not all((folder / name).is_file() for name in ("templates.npy", "channel_positions.npy")):
        return {}
    try:
        peaks = _peak_channels(folder)
        # Merging and splitting give new ids, so a cluster's id is not its template's.
        templates = clusters.ids
        if (folder / "spike_templates.npy").is_file():
            labels = read_vector(folder / "spike_templates.npy")
            if len(labels) != clusters.n_spikes or labels.max() >= len(peaks):
                raise IndexError("spike_templates.npy does not fit the other files")
            templates = clusters.each(labels, lambda own: int(np.bincount(own.astype(np.int64)).argmax()))
        rows = peaks[templates]
        depth = read_array(folder / "channel_positions.npy")[np.maximum(rows, 0), 1].astype(float)
        # Channels that the sorter left out have no place in the templates, but count in the raw file.
        has_map = (folder / "channel_map.npy").is_file()
        channel = read_vector(folder / "channel_map.npy")[rows].astype(np.int64) if has_map else rows
    except (InputError, IndexError, ValueError) as error:
        notes.append(f"The templates in {folder} give no channel or depth ({str(error).rstrip('.')}).")
        return {}
    return {"ch": np.where(rows >= 0, channel, -1), "depth": np.where(rows >= 0, depth, np.nan)}


def _peak_channels(folder: Path) -> np.ndarray:
    """For each template, the row in channel_positions.npy at which it is largest, or -1 if it is empty."""
    templates = read_array(folder / "templates.npy")
    if templates.ndim != 3:
        raise ValueError("templates.npy is not template × time × channel")
    # SpikeInterface keeps only some channels of each template, and lists them.
    listed = next((p for p in (folder / "template_ind.npy", folder / "templates_ind.npy") if p.is_file()), None)
    channels = (
        read_array(listed).astype(np.int64) if listed else np.tile(np.arange(templates.shape[2]), (len(templates), 1))
    )
    peaks = np.full(len(templates), -1)
    for row, (template, own) in enumerate(zip(templates, channels, strict=True)):
        sizes = np.where(own >= 0, np.nan_to_num(np.ptp(template, axis=0)), 0)
        if sizes.max() > 0:
            peaks[row] = own[sizes.argmax()]
    return peaks

"""Naming the formats that are not read, each with a way forward."""

import re
from pathlib import Path

_SORTED = "Open it with spikeinterface.extractors.{}, and give load the sorting."
_NEO = "Read its spike trains with {}, and give load a mapping from unit id to spike times."
_RAW = "It holds voltages. Sort its spikes first, for instance with SpikeInterface, and give the sorter's folder."
_BY_HAND = "Read it in Python{}: load takes spike times by unit, and fit takes counts."
_UNPACK = "Unpack it first."

# By the end of a file's name, in lower case. Sorted spikes come first, since a folder may hold voltages beside them.
_BY_NAME = (
    (r"\.(spikes|cell_metrics)\.cellinfo\.mat", "CellExplorer's output", _SORTED.format("read_cellexplorer")),
    (r"^times_.*\.mat", "Wave_clus's output", _SORTED.format("read_waveclus")),
    (r"^rez2?\.mat", "Kilosort's MATLAB file", "Export it with rezToPhy, and give that folder."),
    (r"\.(clu|res)\.\d+", "a NeuroScope or KlustaKwik sorting", _SORTED.format("read_neuroscope_sorting")),
    (r"\.(kwik|kwx)", "a Klusta sorting", _SORTED.format("read_klusta")),
    (r"firings.*\.mda", "MountainSort's output", _SORTED.format("read_mda_sorting")),
    (r"\.result(-merged)?\.hdf5", "SpyKING CIRCUS's output", _SORTED.format("read_spykingcircus")),
    (r"^hs2_sorted\.hdf5", "HerdingSpikes' output", _SORTED.format("read_herdingspikes")),
    (r"\.plx", "a Plexon file", _SORTED.format("read_plexon_sorting")),
    (r"\.pl2", "a Plexon file", _SORTED.format("read_plexon2_sorting")),
    (
        r"\.nev",
        "a Blackrock or Neuralynx event file",
        _SORTED.format("read_blackrock_sorting or read_neuralynx_sorting"),
    ),
    (r"\.(ntt|nse|nst)", "a Neuralynx spike file", _SORTED.format("read_neuralynx_sorting")),
    (r"\.nex5?", "a NeuroExplorer file", _NEO.format("Neo or NeuroExplorer's nexfile")),
    (r"\.smrx?", "a Spike2 file", _NEO.format("Neo")),
    (r"\.(tsq|tev|tbk)", "part of a TDT block", _NEO.format("Neo")),
    (r"\.nix", "a NIX file", _NEO.format("Neo")),
    (r"\.(t|t32|t64)", "an MClust spike file", _SORTED.format("read_mclust")),
    (r"\.spk", "an Axion spike file", "Export its spike list, and give load a mapping from unit id to seconds."),
    (r"\.bxr", "a 3Brain results file", _BY_HAND.format(" with h5py")),
    (r"\.lindi\.(json|tar)", "a LINDI reference to an NWB file", "Give the address of that NWB file."),
    (r"\.(ap|lf|nidq)\.(c?bin|meta)", "a SpikeGLX recording", _RAW),
    (r"\.(oebin|continuous|openephys)", "an Open Ephys recording", _RAW),
    (r"\.rh[ds]", "an Intan recording", _RAW),
    (r"\.ns[1-6]", "a Blackrock recording", _RAW),
    (r"\.ncs", "a Neuralynx recording", _RAW),
    (r"\.rec", "a SpikeGadgets recording", _RAW),
    (r"\.(brw|mcd|raw\.h5)", "a multi-electrode array's recording", _RAW),
    (r"\.(abf|edf)", "an Axon or EDF recording", _RAW),
    (r"\.(dat|bin|mda)", "a binary recording", _RAW),
)
# These say little about what a folder is.
_GENERAL = (
    (r"\.mat", "a MATLAB file", _BY_HAND.format(" with scipy.io.loadmat, or h5py for version 7.3")),
    (r"\.np[yz]", "a NumPy file", _BY_HAND.format(" with numpy.load")),
    (r"\.(pkl|pickle|joblib)", "a pickle, which could run code", _BY_HAND.format(", if you trust it")),
    (r"\.(rds|rdata|rda)", "an R file", _BY_HAND.format(" with pyreadr")),
    (r"\.(csv|tsv|txt|xlsx?|parquet|pqt)", "a table", _BY_HAND.format(" with pandas")),
    (r"\.(zip|tar|t?gz|bz2|xz|7z|rar)", "an archive", _UNPACK),
)
_BY_START = (
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
    (rb"/annex/objects/", "a git-annex pointer", "Fetch the file with `datalad get`."),
    (rb"\s*<(!doctype html|html|\?xml)", "a web page or XML, and not HDF5", "Download the file itself."),
    (rb"PK\x03\x04|\x1f\x8b", "an archive", _UNPACK),
    (rb"MATLAB \d", *_GENERAL[0][1:]),
    (rb"\x93NUMPY", *_GENERAL[1][1:]),
)


def explain_file(path: Path) -> str | None:
    """What a file that is not NWB is, and what to do with it, if that can be told."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError:
        return None
    if not start:
        return f"{path} is empty, so it is not an NWB file. Download or copy it again."
    by_start = [known for pattern, *known in _BY_START if re.match(pattern, start, re.I)]
    by_name = [known for pattern, *known in (*_BY_NAME, *_GENERAL) if re.search(pattern + "$", path.name.casefold())]
    for what, remedy in by_start if start.startswith((b"version", b"/annex")) else by_name or by_start:
        return f"{path} is not an NWB file: it is {what}. {remedy}"
    return None


def explain_folder(path: Path) -> str | None:
    """What a folder that cannot be read holds, and what to do with it, if that can be told."""
    names = sorted(entry.name for entry in path.iterdir())
    if "spikeinterface_log.json" in names:
        return (
            f"{path} is a folder in which SpikeInterface ran a sorter whose own format is not read. Open it with "
            "spikeinterface.sorters.read_sorter_folder, and give load the sorting."
        )
    for pattern, what, remedy in _BY_NAME:
        for name in names:
            if re.search(pattern + "$", name.casefold()):
                return f"The folder {path} holds {what} ({name}), which is not read. {remedy}"
    return None

"""The last resort for finished draws: a NumPy file, which needs no other library to write or to read."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..core.result import Fit
from ..sampler.runner import ChainResult
from .job import Job
from .partitions import point_estimate


@contextmanager
def saving_draws(job: Job, results: Iterable[ChainResult]) -> Iterator[None]:
    """Save the draws if what follows sampling fails, and say where in the error."""
    try:
        yield
    except Exception as error:
        runs = list(results)
        arrays = {name: np.concatenate([getattr(run, name) for run in runs]) for name in ChainResult._fields[:3]}
        arrays["run"] = np.repeat(np.arange(len(runs)), [len(run.labels) for run in runs])
        arrays["unit"] = job.counts["unit"].values
        with suppress(Exception):  # this may be what failed
            arrays["partition"] = point_estimate(arrays["labels"])
        cause = f"{type(error).__name__}: {error}".rstrip(". :")
        raise OSError(f"The draws could not be summarised ({cause}).\n{_save(arrays)}") from error


def save_fits(fits: Mapping[str, Fit]) -> str:
    """Save the draws of fits that cannot be written as NWB, and say where."""
    lines = []
    for name, fit in fits.items():
        flat = fit.draws.stack(kept=("chain", "draw")).transpose("kept", ...)
        arrays = {key: flat[key].values for key in ("labels", "n_factors", "log_density", "unit")}
        lines.append(f"{name}: {_save({**arrays, 'run': flat['chain'].values, 'partition': fit.labels.values})}")
    return "\n".join(lines)


def _save(arrays: Mapping[str, np.ndarray]) -> str:
    plain: dict[str, Any] = {key: a.astype(str) if a.dtype.hasobject else a for key, a in arrays.items()}
    name = f"draws_rescued_{datetime.now():%Y%m%d_%H%M%S}_{os.urandom(2).hex()}.npz"
    for find_folder in (Path.cwd, Path.home, tempfile.gettempdir):
        path = None
        try:
            path = Path(find_folder()) / name
            np.savez_compressed(path, **plain)
        except (OSError, RuntimeError):
            with suppress(OSError):
                if path:
                    path.unlink()
        else:
            key = "['partition']" if "partition" in arrays else "['labels'][-1]"
            return (
                f"The draws are safe in {path}. Once the fault is put right, fit(counts, labels=numpy.load(FILE){key}) "
                "gives the trajectories without a new search."
            )
    return "The draws could not be saved in the current, home or temporary folder either."

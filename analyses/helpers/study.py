"""What the accuracy and speed studies share: saved results, timed fits and Markdown tables."""

import argparse
import json
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import nwb_mixdpfa as mx

from .yardstick import yardstick

Record = dict[str, Any]


def study_parser(name: str, description: str | None, seeds: int | None) -> argparse.ArgumentParser:
    """The options of every study."""
    parser = argparse.ArgumentParser(f"python -m analyses.{name}", description=description)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--seeds", type=int, default=seeds, help=f"how many seeds (default: {seeds or 'see above'})")
    parser.add_argument("--first-seed", type=int, default=0)
    for option in ("--chains", "--draws", "--warmup"):
        parser.add_argument(option, type=int, help="instead of the default; such results are saved apart")
    parser.add_argument("--cores", type=int, help="the most cores to use")
    parser.add_argument("--again", action="store_true", help="measure again what is already saved")
    parser.add_argument("--output", type=Path, default=Path("results") / name, help="where results are saved")
    return parser


class Study:
    """Saves each measurement as it ends, so that the same command resumes."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.options = {
            name: value for name in ("chains", "draws", "warmup") if (value := vars(args)[name]) is not None
        }
        self._fresh: set[Path] = set()
        args.output.mkdir(parents=True, exist_ok=True)

    def seeds(self, default: int = 1) -> range:
        return range(self.args.first_seed, self.args.first_seed + (self.args.seeds or default))

    def saved(self, name: str, measure: Callable[..., Record], *arguments: Any) -> Record:
        """The result of ``measure(*arguments)``, from disk if it is there."""
        path = self.args.output / ("-".join([name, *(f"{k}{v}" for k, v in self.options.items())]) + ".json")
        if not path.exists() or (self.args.again and path not in self._fresh):
            record = measure(*arguments)
            path.with_suffix(".partial").write_text(json.dumps(record))
            path.with_suffix(".partial").replace(path)
            self._fresh.add(path)
            figures = ", ".join(f"{key} {value:.4g}" for key, value in record.items() if isinstance(value, float))
            print(f"{name}: {figures}", file=sys.stderr, flush=True)
        return json.loads(path.read_text())

    def fit(self, counts: xr.DataArray, **options: Any) -> mx.Fit:
        return mx.fit(counts, **{"progress": False, "cores": self.args.cores, **self.options, **options})

    def timed_fit(self, counts: xr.DataArray, method: str = "collapsed", **options: Any) -> tuple[mx.Fit, Record]:
        _load(method)
        return timed(lambda: self.fit(counts, method=method, **options))


def timed(work: Callable[[], Any]) -> tuple[Any, Record]:
    """A result with its time on the clock, in seconds and in yardsticks, and its processor time in yardsticks."""
    unit = _yardstick()
    clock, processor = time.perf_counter(), time.process_time()
    result = work()
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    return result, {"seconds": clock, "yardsticks": clock / unit, "cpu_yardsticks": processor / unit}


_yardstick = cache(yardstick)


@cache
def _load(method: str) -> None:
    """Keep imports and compilation out of the timings."""
    counts = mx.simulate(n_clusters=2, units_per_cluster=6, n_bins=100).counts
    mx.fit(counts, method=method, chains=2, draws=10, warmup=4, progress=False)


def print_table(title: str, table: pd.DataFrame, number: str = "{:.2f}", **formats: str) -> None:
    """Print a table and its index as Markdown. Keywords give single columns a format of their own."""

    def cell(column: str, value: Any) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else formats.get(column, number).format(value)
        return str(value)

    columns = [str(column) for column in table.columns]
    rows = [
        [str(table.index.name or ""), *(column.replace("_", " ") for column in columns)],
        ["---"] * (len(columns) + 1),
    ]
    rows += [[str(index), *map(cell, columns, values)] for index, *values in table.itertuples()]
    print(f"\n{title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)

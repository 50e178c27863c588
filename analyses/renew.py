"""Run the studies, and rewrite every table of measured figures in the README and docs/, and the README's picture.

Each run is saved as it ends, under a digest of the code on which it depends. So the same command resumes, and after a
change it measures only what that change could affect. It needs the extra `studies`.
"""

import argparse
import base64
import os
import sys
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from .helpers.markdown import marked, put
from .helpers.study import ROOT, SAVED, Run
from .tables import TABLES, Source

PICTURE = Path("docs", "overview.png")
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def changes(root: Path, name: str, text: str) -> dict[Path, bytes]:
    """The files that do not hold this table as it now is, with what they should hold."""
    if name == "picture":
        wanted = {root / PICTURE: base64.b64decode(text)}
    else:
        pages = {path: path.read_text("utf-8") for path in [root / "README.md", *sorted(root.glob("docs/*.md"))]}
        wanted = {path: put(page, name, text).encode() for path, page in pages.items() if name in marked(page)}
    if not wanted:
        raise ValueError(f"No page has a place for the table {name}.")
    return {path: content for path, content in wanted.items() if not path.exists() or path.read_bytes() != content}


def arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m analyses.renew", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder of recordings that docs/evidence.md lists")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)} (default: all)")
    parser.add_argument("--check", action="store_true", help="change no page, and say which tables differ")
    parser.add_argument("--list", action="store_true", help="measure nothing, and say what is saved and what it cost")
    parser.add_argument("--cores", type=int, default=1, help="how many runs to make at once (default: 1)")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="of another commit, to time beside this one")
    parser.add_argument("--allensdk", metavar="PYTHON", help="one with the extra `allen`, for the table of loading")
    parser.add_argument("--saved", type=Path, default=SAVED, help="the folder of saved runs (default: results/runs)")
    args = parser.parse_intermixed_args(argv)
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"There is no table {min(unknown)}. Choose among: {', '.join(TABLES)}.")
    if not args.data.is_dir():
        parser.error(f"{args.data} is not a folder. docs/evidence.md lists the recordings that it should hold.")
    if args.earlier and not (args.earlier / "nwb_mixdpfa").is_dir():
        parser.error(f"{args.earlier} is not a checkout of this package.")
    if args.cores < 1:
        parser.error("--cores must be 1 or more.")
    return args


def state(runs: list[Run], folder: Path) -> str:
    costs = [record["cost"] for run in runs if (record := run.saved(folder))]
    return f"{len(costs)} of {len(runs)} runs are saved, which took {sum(costs) / 60:.1f} processor minutes"


def main(argv: list[str] | None = None) -> int:
    """Gives 1 if a run failed, or if a check finds a difference."""
    args, needs, status = arguments(argv), {}, 0
    for name in args.tables or TABLES:
        source = Source(args.saved, args.earlier, args.allensdk)
        if TABLES[name](source) is None:
            print(f"{name}: passed over, for want of its option (see --help)")
        else:
            needs[name] = list(source.asked.values())
    if args.list:
        print(*(f"{name}: {state(runs, args.saved)}" for name, runs in needs.items()), sep="\n")
        return 0

    os.environ.update(dict.fromkeys(_THREADS, "1"))
    pool = ProcessPoolExecutor(args.cores, get_context("spawn"))
    missing = {run.file: run for runs in needs.values() for run in runs if not run.saved(args.saved)}
    started: dict[str, Future] = {file: pool.submit(run.make, args.data, args.saved) for file, run in missing.items()}
    try:
        for name, runs in needs.items():
            errors = [(run, error) for run in runs if run.file in started and (error := started[run.file].exception())]
            for run, error in errors:
                print(f"{run.name} failed: {error.__cause__ or error}", file=sys.stderr)
            if errors:
                outcome, status = "left as it was, since a run FAILED", 1
            elif not (changed := changes(ROOT, name, TABLES[name](source))):
                outcome = "up to date"
            elif args.check:
                outcome, status = f"DIFFERS in {', '.join(path.name for path in changed)}", 1
            else:
                outcome = "renewed"
                for path, content in changed.items():
                    path.write_bytes(content)
            print(f"{name}: {outcome}; {state(runs, args.saved)}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""How often each verdict is given where nothing is there, and where something clearly is.

python -m analyses.verdicts [CASE...] [--data FOLDER]

Every module of analyses/verdict_cases lists its cases in CASES. Those on real counts need --data, a folder with the
recordings that docs/evidence.md lists. This command gives each case all its seeds, and the manual's table fewer.
"""

import argparse
import pkgutil
import zlib
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from . import verdict_cases
from .helpers.claims import Bench, Case
from .helpers.markdown import table
from .helpers.study import LOADING, QUESTIONS, SAVED, Record, Run

UNSTATED_LIMIT = 0.1  # how often a verdict that states no level may be false; one that does may reach twice its level
LEAST_POWER = 0.8


@cache
def all_cases() -> dict[str, Case]:
    """By "module.name"."""
    return {
        f"{module.name}.{case.name}": case
        for module in pkgutil.iter_modules(verdict_cases.__path__)
        for case in import_module(f"{verdict_cases.__name__}.{module.name}").CASES
    }


_bench = cache(Bench)  # it keeps the fits that cases share


def claims(data: Path | None, case: str, seed: int, **options: int) -> Record:
    rng = np.random.default_rng([seed, zlib.crc32(case.encode())])
    made = all_cases()[case].run(_bench(data, **options), rng, seed)
    rows = [[claim.verdict, bool(claim.true), bool(claim.said), claim.level] for claim in made]
    return {"case": case, "real": all_cases()[case].real, "claims": rows}


def run(case: str, seed: int, **options: int) -> Run:
    return Run(claims, QUESTIONS + LOADING, case=case, seed=seed, **options)


def gathered(records: Iterable[Record]) -> pd.DataFrame:
    """A row for each claim."""
    rows = [(record["case"], record["real"], *claim) for record in records for claim in record["claims"]]
    columns = {"case": str, "real": bool, "verdict": str, "true": bool, "said": bool, "level": float}
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def limit(claims: pd.DataFrame) -> float:
    level = claims["level"].min()
    return UNSTATED_LIMIT if pd.isna(level) else 2 * level


def tally(claims: pd.DataFrame, true: bool) -> str:
    """How often the verdict was given where it is true, or where it is false. Bold is not good enough."""
    said = claims["said"][claims["true"] == true]
    if said.empty:
        return ""
    text = f"{said.sum()}/{len(said)}"
    return f"**{text}**" if (said.mean() < LEAST_POWER if true else said.mean() > limit(claims)) else text


def main() -> None:
    parser = argparse.ArgumentParser("python -m analyses.verdicts", description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help="only the cases whose names begin so")
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    parser.add_argument("--seeds", type=int, help="how many, instead of each case's own number")
    parser.add_argument("--first-seed", type=int, default=0)
    lengths = ("chains", "draws", "warmup")
    for name in lengths:
        parser.add_argument(f"--{name}", type=int, help="of every fit, instead of the default")
    parser.add_argument("--saved", type=Path, default=SAVED, help="the folder of saved runs")
    args = parser.parse_args()
    options = {name: vars(args)[name] for name in lengths if vars(args)[name] is not None}
    made = gathered(
        run(name, args.first_seed + step, **options).result(args.data, args.saved)
        for name, case in all_cases().items()
        if name.startswith(tuple(args.cases) or "") and (args.data or not case.real)
        for step in range(args.seeds or case.seeds)
    )
    if made.empty:
        parser.error(f"No case was run. Those on real counts need --data. The cases are: {', '.join(all_cases())}")
    for by in ("case", "real"):
        groups = made.groupby(["verdict", by])
        rows = [[*key, f"{limit(own):.0%}", tally(own, False), tally(own, True)] for key, own in groups]
        print(table(["verdict", by, "limit", "false", "found"], rows), end="\n\n")


if __name__ == "__main__":
    main()

"""How often each verdict is given where nothing is there, and where something clearly is.

python -m analyses.verdicts [CASE...] [--data FOLDER]

Every module of analyses/verdict_cases lists its cases in CASES. Those on real counts need --data, a folder with the
recordings that docs/architecture.md lists.
"""

import pkgutil
import warnings
import zlib
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from .helpers.claims import Bench, Case
from .helpers.study import Record, Study, print_table, study_parser

UNSTATED_LIMIT = 0.1  # how often a verdict that states no level may be false; one that does may reach twice its level
LEAST_POWER = 0.8


def all_cases() -> dict[str, Case]:
    """By "module.name"."""
    folder = Path(__file__).with_name("verdict_cases")
    modules = [module.name for module in pkgutil.iter_modules([str(folder)])]
    return {
        f"{module}.{case.name}": case
        for module in modules
        for case in import_module(f"{__package__}.verdict_cases.{module}").CASES
    }


def measure(bench: Bench, name: str, case: Case, seed: int) -> Record:
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        claims = list(case.run(bench, rng, seed))
    return {"claims": [[claim.verdict, bool(claim.true), bool(claim.said), claim.level] for claim in claims]}


def tally(claims: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """For each group, how often its verdict was given wrongly and rightly, and whether that is good enough."""
    rows = {}
    for key, group in claims.groupby(by, sort=False):
        wrong, right = (group["said"][group["true"] == true] for true in (False, True))
        level = group["level"].min()
        limit = UNSTATED_LIMIT if pd.isna(level) else 2 * level
        rows[", ".join(key)] = {
            "nothing there": f"{wrong.sum()} of {len(wrong)} ({wrong.mean():.1%})" if len(wrong) else "",
            "limit": f"{limit:.0%}",
            "clear effect": f"{right.sum()} of {len(right)} ({right.mean():.0%})" if len(right) else "",
            "met": "NO" if wrong.mean() > limit or right.mean() < LEAST_POWER else "yes",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(", ".join(by))


def main() -> None:
    parser = study_parser("verdicts", __doc__, None)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="only the cases whose names begin so")
    parser.add_argument("--data", type=Path, help="the folder of real recordings")
    args = parser.parse_args()
    study = Study(args)
    bench, rows = Bench(study, args.data), []
    for name, case in all_cases().items():
        if not name.startswith(tuple(args.cases) or "") or (case.real and args.data is None):
            continue
        for seed in study.seeds(case.seeds):
            claims = study.saved(f"{name}-{seed}", measure, bench, name, case, seed)["claims"]
            rows += [(name, "real" if case.real else "simulated", *claim) for claim in claims]
    if not rows:
        parser.error(f"No case was run. Those on real counts need --data. The cases are: {', '.join(all_cases())}")
    claims = pd.DataFrame(rows, columns=["case", "counts", "verdict", "true", "said", "level"])
    claims = claims.astype({"level": float}).sort_values("verdict", kind="stable")
    print_table("Verdicts given, by case", tally(claims, ["verdict", "case"]))
    print_table("Verdicts given", tally(claims, ["verdict", "counts"]))


if __name__ == "__main__":
    main()

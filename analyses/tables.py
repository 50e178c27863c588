"""Every table of measured figures in the manual: the runs that it needs, and its Markdown.

A table asks its ``Source`` for runs, and gets the records of those that are saved. So one call with nothing saved lists
what must be measured, and a figure whose runs are missing is left empty.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx

from . import groups, loading_speed, overview_picture, simulation_study, speed, verdicts
from .helpers.markdown import number, table
from .helpers.rivals import RIVALS
from .helpers.study import COUNTS, FITS, QUESTIONS, ROOT, Record, Run

SEEDS = range(10, 13)  # nothing may be tuned on these, or on the others here
FAINT_SEEDS = range(10, 40)
FIRST_VERDICT_SEED = 5000
METHODS = (*groups.RESOLUTIONS, *RIVALS)


@dataclass
class Source:
    folder: Path
    earlier: Path | None = None  # a checkout to time beside this one
    allensdk: str | None = None  # a Python that has it
    asked: dict[str, Run] = field(default_factory=dict)

    def records(self, runs: Iterable[Run]) -> list[Record]:
        """Of all these runs, or none."""
        runs = list(runs)
        self.asked |= {run.file: run for run in runs}
        found = [run.saved(self.folder) for run in runs]
        return found if all(found) else []


def mean(records: Sequence[Record], key: str) -> float:
    return float(np.mean([record[key] for record in records])) if records else np.nan


def best_way(records: list[Record]) -> list[Record]:
    """A rival's results under the one preparation that gives it the highest mean ARI over the seeds."""
    if not records or "ways" not in records[0]:
        return records
    return list(max(zip(*(record["ways"] for record in records), strict=True), key=lambda way: mean(way, "ARI")))


def _known(source: Source, case: str, method: str = "Populations", seeds: range = SEEDS) -> list[Record]:
    code = COUNTS if method in RIVALS else FITS
    return best_way(source.records(Run(groups.known, code, case=case, method=method, seed=seed) for seed in seeds))


def _half_runs(case: str, method: str) -> list[Run]:
    """The first seed's populations also predict the second half."""
    code = COUNTS if method in RIVALS else FITS
    runs = [Run(groups.halves, code, case=case, method=method, seed=seed) for seed in SEEDS]
    if method == "Populations":
        runs[0] = Run(groups.halves, QUESTIONS, **runs[0].arguments, scored=True)
    return runs


def _ranked(values: Sequence[float]) -> list[str]:
    """The best of a full row is bold."""
    cells, best = [number(value) for value in values], number(np.max(values))
    return [f"**{cell}**" if cell and cell == best else cell for cell in cells]


_KNOWN_ROWS = {
    **{f"planted-{mouse}": f"Planted in Steinmetz {mouse}" for mouse in (2, 9, 13, 18)},
    "planted-v1": "Planted in V1/V2",
    "assemblies-m1": "Assemblies planted in M1",
    "plate": "48 real cultures",
    **{case: f"Simulated: `{case}`" for case in ("brain-wide", "as-printed", "shared-baseline", "baseline-led")},
}
_HALF_ROWS = {
    **{f"steinmetz-{mouse}": f"Steinmetz {mouse}" for mouse in (2, 9, 13, 18)},
    "v1-v2": "V1/V2",
    "m1": "M1",
    "allen": "Allen",
    "cori-100s": "Cori, 100 s",
    "cori-600s": "Cori, 600 s",
    "head-direction": "Head direction",
}


def headline(source: Source) -> str:
    rows: list[Sequence[str]] = [["*ARI with the known groups*"]]
    for case, name in _KNOWN_ROWS.items():
        rows.append([name, *_ranked([mean(_known(source, case, method), "ARI") for method in METHODS])])

    def shares(records: list[Record]) -> str:
        return f"{mean(records, 'crossing'):.0%} ({mean(records, 'kept'):.0%})" if records else ""

    rows.append(["*Pairs*"])
    strangers = (shares(_known(source, "strangers", method)) for method in METHODS)
    rows.append(["Four stacked mice: joined pairs that cross mice (pairs within a mouse that are joined)", *strangers])
    ring = (number(mean(_known(source, "ring", method), "joined"), ".0%") for method in groups.RESOLUTIONS)
    rows.append(["One head-direction ring: pairs joined", *ring])

    rows.append(["*ARI between halves (sure pairs that the other half joins)*"])
    found = {
        name: [best_way(source.records(_half_runs(case, method))) for method in METHODS]
        for case, name in _HALF_ROWS.items()
    }
    columns = zip(*found.values(), strict=True)
    found["All ten"] = [[record for own in column for record in own] if all(column) else [] for column in columns]
    for name, row in found.items():
        cells = _ranked([mean(records, "ARI") for records in row])
        for column, records in enumerate(row[: len(groups.RESOLUTIONS)]):
            if mean(records, "sure") > 0:
                cells[column] += f" ({mean(records, 'again') / mean(records, 'sure'):.0%})"
        rows.append([name, *cells])
    rows.append(["Units in groups of three or more", *(number(mean(own, "grouped"), ".0%") for own in row)])
    return table([f"Mean of seeds {SEEDS[0]} to {SEEDS[-1]}", *METHODS], rows)


_LIMIT_ROWS = [
    *((f"{seconds}s", f"Recorded for {seconds} s", "ARI") for seconds in (10, 25, 50, 100)),
    ("wide-bins", "50 s, in bins of 1 s", "ARI"),
    ("quiet", "50 s, at 0.2 to 1 Hz", "ARI"),
    ("bursting", "Half of the units burst", "ARI"),
    ("unequal", "Sizes of 30, 8, 4 and 3", "ARI"),
    ("sparse", "`sparse`", "ARI"),
    ("three-factors", "`three-factors`", "ARI"),
    ("three-factors", "`three-factors`", "coverage"),
    ("baseline-led", "`baseline-led`", "coverage"),
    ("gain-alone", "Independent units under one gain", "joined"),
    ("shifted-m1", "M1, each unit shifted in time", "joined"),
]
_MEASURES = {"ARI": ("ARI", ".2f", min), "coverage": ("Coverage", ".0%", min), "joined": ("Pairs joined", ".1%", max)}


def limits(source: Source) -> str:
    rows = []
    for case, name, key in _LIMIT_ROWS:
        records, (measure, form, worst) = _known(source, case), _MEASURES[key]
        figures = mean(records, key), worst((record[key] for record in records), default=np.nan)
        rows.append([name, measure, *(number(figure, form) for figure in figures)])
    return table(["Case", "Measure", f"Mean of {len(SEEDS)} seeds", "Worst"], rows)


def calibration(source: Source) -> str:
    """Pairs within a simulation are not independent, so the standard error takes whole simulations as its sample."""
    records, edges = _known(source, "faint", seeds=FAINT_SEEDS), (0, 0.1, 0.5, 0.7, 0.9, 1)
    rows = [
        (run, *pair) for run, own in enumerate(records) for pair in zip(own["similarity"], own["together"], strict=True)
    ]
    pairs = pd.DataFrame(rows, columns=["run", "similarity", "together"], dtype=float)
    cells = []
    for band in range(len(edges) - 1):
        inside = pairs[np.digitize(pairs["similarity"], edges[1:-1]) == band]
        share = inside["together"].mean()
        error = np.linalg.norm((inside["together"] - share).groupby(inside["run"]).sum()) / max(len(inside), 1)
        cells.append(f"{share:.2f} ± {error:.2f}" if len(inside) else "")
    header = [f"Similarity, in {len(FAINT_SEEDS)} seeds", *(f"{low} to {high}" for low, high in pairwise(edges))]
    return table(header, [["Truly together", *cells]])


def prediction(source: Source) -> str:
    records = [source.records(_half_runs(case, "Populations")[:1]) for case in _HALF_ROWS]
    keys = {"Populations": "bits_per_spike", "Factor analysis": "factor_analysis_bits_per_spike"}
    rows = [[name, *(number(mean(own, key), ".3f") for own in records)] for name, key in keys.items()]
    return table(["Bits per spike, one seed", *_HALF_ROWS.values()], rows)


# The most seeds of a case that the manual can afford, by the start of its name. The longest match counts.
_VERDICT_SEEDS = {
    1: ["fates.exchanged_coarse", "replication.wells"],
    2: ["fates.simulated", "replication.stacked", "trust.planted", "trust.stacked"],
    3: [""],
    4: ["behaviour.simulated", "replication.independent", "trust.causes", "trust.faint"],
    5: ["fates.exchanged_fine", "short.refitted"],
    7: ["activity.real", "anatomy", "behaviour", "conditions", "trust.two-seeds"],
    13: [
        "activity.simulated",
        "animals",
        "behaviour.planted",
        "fates.alternate_fine",
        "fates.profile",
        "fates.real_profile",
    ],
    26: ["activity", "short.between", "short.in-turns"],
    65: ["short"],
}


def verdict_seeds(name: str) -> range:
    """Cases take their recordings in turn, and steps of seven make a few seeds reach all kinds."""
    matches = [(len(start), n) for n, starts in _VERDICT_SEEDS.items() for start in starts if name.startswith(start)]
    return range(FIRST_VERDICT_SEED, FIRST_VERDICT_SEED + 7 * min(max(matches)[1], verdicts.all_cases()[name].seeds), 7)


def false_verdicts(source: Source) -> str:
    runs = [verdicts.run(name, seed) for name in verdicts.all_cases() for seed in verdict_seeds(name)]
    claims, rows = verdicts.gathered(source.records(runs)), []
    for verdict, own in claims.groupby("verdict"):
        short = own["case"].str.startswith("short.")
        usual = own[~short & ~own["real"]], own[~short & own["real"]]
        tallies = [verdicts.tally(part, False) for part in (*usual, own[short])]
        tallies += [verdicts.tally(part, True) for part in usual]
        rows.append([verdict.capitalize(), f"{verdicts.limit(own):.0%}", *tallies])
    header = [
        f"Verdict, in {len(runs)} seeded cases",
        "Limit",
        "False: simulated",
        "False: real",
        "False: short epochs",
    ]
    return table([*header, "Found: simulated", "Found: real"], rows)


def times(source: Source) -> str:
    commit = source.earlier and speed.commit_of(source.earlier)
    earlier = source.earlier and str(source.earlier.resolve())
    found = source.records(
        Run(speed.times, QUESTIONS, size=size, earlier=earlier, commit=commit) for size in speed.INPUTS
    )

    def row(name: str, task: str, key: str, form: str, per: str | None = None) -> list[str]:
        """A task's figure on each input, or its ratio to the seconds of another."""
        values = [
            own.get(task, {}).get(key, np.nan) / (own.get(per, {}).get("seconds", np.nan) if per else 1)
            for own in found
        ]
        return [name, *(number(value, form) for value in values)]

    rows = [
        row("Populations, seconds", "coarse", "seconds", ".1f"),
        row("Populations ÷ Rastermap", "coarse", "seconds", ".1f", per="rastermap"),
        *([row(f"Commit {commit} ÷ populations", "earlier", "seconds", ".1f", per="coarse")] if commit else []),
        row("`trust`, in fits", "coarse", "trust", ".1f", per="coarse"),
        row("Assemblies, seconds", "fine", "seconds", ".1f"),
        row("Assemblies ÷ Rastermap", "fine", "seconds", ".1f", per="rastermap"),
        row("Populations, peak GB", "coarse", "GB", ".1f"),
        row("Assemblies, peak GB", "fine", "GB", ".1f"),
    ]
    sizes = [f"{n_units} × {10 * (stop - start):,}" for start, stop, n_units, _ in speed.INPUTS.values()]
    return table([f"Units × bins, on one core of {found[0]['processor']}" if found else "Units × bins", *sizes], rows)


def loading(source: Source) -> str | None:
    if source.allensdk is None:
        return None
    core = {f"core/{path.name}" for path in ROOT.glob("nwb_mixdpfa/core/*.py")}
    code = ("recordings/**/*.py", *sorted(core - {"core/nulls.py", "core/result.py", "core/settings.py"}))
    for record in source.records([Run(loading_speed.loading, code, python=source.allensdk)]):
        rows = []
        for name, key in (("Processor seconds, with imports", "seconds"), ("Peak GB", "GB")):
            ours, theirs = (record[reader][key] for reader in loading_speed.READERS)
            rows.append([name, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"])
        title = f"A file of {record['GB']:.1f} GB; {record['differ']} of {record['counts']:,} counts differ"
        return table([title, *loading_speed.READERS, "Ratio"], rows)
    return ""


_PAPER_COLUMNS = {
    "paper": '`method="paper"`',
    "overshoot": "With `overshoot`",
    "gentle": "And small births",
    "collapsed": "Default",
}


def paper(source: Source) -> str:
    usual, columns = {"case": "baseline-led", "seed": SEEDS[0]}, []
    truth = mx.simulate(**usual)

    def chains(method: str, simulation: Record, seeds: range, **options: bool) -> list[Record]:
        return source.records(simulation_study.chain(method, simulation, True, seed=seed, **options) for seed in seeds)

    for method in _PAPER_COLUMNS:
        runs = chains(method, usual, SEEDS[:2], redraw=True)
        runs = [simulation_study.overview(run, truth) | {"k": np.mean(run["k"])} for run in runs]
        keys = {"ARI": ".2f", "k": ".1f", "mean_p": ".1f", "MSE_of_μ": ".3f", "coverage_of_μ": ".2f"}
        column = [number(mean(runs, key), form) for key, form in keys.items()]
        for n_factors in (0, 3):
            held = chains(method, usual | {"n_clusters": 1, "n_factors": n_factors}, SEEDS[:2], held=True)
            column.append(number(mean(held, "p"), ".1f"))
        printed = chains(method, usual | {"case": "as-printed"}, SEEDS[:1]) if method in ("paper", "collapsed") else []
        columns.append([*column, number(mean(printed, "ARI"))])
    names = ["ARI", "Clusters (10)", "Factors (2)", "Baseline, MSE", "Baseline, coverage"]
    names += ["Factors of one given cluster with 0", "With 3", "ARI on `as-printed`, one seed"]
    return table(["One chain, two seeds", *_PAPER_COLUMNS.values()], zip(names, *columns, strict=True))


def picture(source: Source) -> str:
    """A PNG in base 64, and no table."""
    code = (*QUESTIONS, "catalogue/*.py", "figures/*.py", "report/*.py")
    return "".join(record["png"] for record in source.records([Run(overview_picture.picture, code, seed=SEEDS[0])]))


# In the order in which they are measured. A table gives None if it cannot be made with these options.
TABLES: dict[str, Callable[[Source], str | None]] = {
    "picture": picture,
    "headline": headline,
    "prediction": prediction,
    "verdicts": false_verdicts,
    "limits": limits,
    "calibration": calibration,
    "paper": paper,
    "speed": times,
    "loading": loading,
}

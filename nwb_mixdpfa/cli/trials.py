"""The commands about trials: ``average`` and ``conditions``."""

import argparse

from .asking import begin, finish
from .options import Commands, add_output_options
from .printing import show
from .shell import unquoted

_KEEPING = "With -o or --in-place the answer is also stored in the NWB file."


def register(commands: Commands) -> None:
    def add(name: str, summary: str, detail: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=f"{detail} {_KEEPING}")
        parser.add_argument("results", metavar="RESULTS.nwb", help="a file that `cluster` wrote, of trials")
        parser.add_argument("--epoch", action="append", metavar="NAME", help="only this epoch; may be repeated")
        add_output_options(parser, required=False).add_argument("--csv", metavar="TABLE.csv", help="save the table")
        return parser

    parser = add("average", "what does each population do in a trial?", "Average each population's rate over trials.")
    parser.add_argument("by", nargs="*", type=unquoted, metavar="COLUMN", help="the trials' columns of conditions")
    parser.set_defaults(run=average)
    parser = add(
        "conditions",
        "does it tell the trials' conditions apart?",
        "Test whether each population tells held-out trials' conditions apart, and when, beyond drift.",
    )
    parser.add_argument("by", nargs="+", type=unquoted, metavar="COLUMN", help="the trials' columns of conditions")
    parser.set_defaults(run=conditions)


def average(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.trials.responses import average_table, trial_average

    kind = f"trial_average:{', '.join(args.by)}"
    results = {name: trial_average(fit, args.by or None) for name, fit in begin(args, kind).items()}
    tables = {name: average_table(result) for name, result in results.items()}
    for name, table in tables.items():
        rows = table.dropna(subset="rate").reset_index()
        groups = rows.groupby(["cluster", "condition"])
        figures = groups["rate"].agg(["min", "mean", "max"]).add_suffix(" Hz")
        figures["time of max"] = rows["trial_time"][groups["rate"].idxmax()].to_numpy()
        figures["trials"] = groups["n_trials"].max()
        show(f"{name}:\n{figures.round(2).to_string() if len(rows) else 'There is no population.'}\n")
    finish(args, {kind: results}, pd.concat(tables, names=["epoch"]))


def conditions(args: argparse.Namespace) -> None:
    import pandas as pd

    from ..questions.trials.conditions import compare_conditions

    kind = f"conditions:{', '.join(args.by)}"
    results = {name: compare_conditions(fit, args.by) for name, fit in begin(args, kind).items()}
    for name, table in results.items():
        show(f"{name}: {table.attrs['finding']}")
        show(f"{table.drop(columns='stretches').round(3).to_string()}\n" if len(table) else "")
    finish(args, {kind: results}, pd.concat(results, names=["epoch"]))

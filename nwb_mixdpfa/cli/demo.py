"""``nwb-mixdpfa demo``: the whole line of work on a simulated recording, with no network."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..core.words import counted
from .options import Commands
from .printing import show, tell
from .shell import quoted

if TYPE_CHECKING:
    import pandas as pd

    from ..core.result import Fit


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "demo",
        help="simulate a small recording, cluster it and write a report",
        description="Simulate a recording of three areas and two epochs as an NWB file, find its populations, write "
        "them back, print them beside the truth, and write an HTML report. Needs no network.",
    )
    parser.add_argument(
        "folder", nargs="?", default="nwb-mixdpfa-demo", metavar="FOLDER", help="for its files (default: %(default)s)"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..fitting.run import fit
    from ..questions.epochs.comparing import compare_epochs
    from ..questions.trust.replication import replicate, replication_finding
    from ..recordings.binning import bin_spikes
    from ..recordings.sources import load
    from ..report.page import write_report
    from ..results.store import write_results
    from .demo_recording import EPOCHS, is_demo_recording, write_demo_recording

    folder = Path(args.folder).expanduser()
    recording, annotated, report = (folder / name for name in ("recording.nwb", "annotated.nwb", "report.html"))
    # The demo may be run again in its own folder, but it replaces nothing that is anyone else's.
    ours = {path: is_demo_recording(path) for path in (recording, annotated)}
    ours[report] = ours[recording]
    for path in ours:
        if path.exists() and not ours[path]:
            raise InputError(f"{path} exists and is not the demo's. Name another folder: nwb-mixdpfa demo FOLDER")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Name another one.") from None

    truth = write_demo_recording(recording, overwrite=True)
    tell(f"Simulated {recording}: three populations, and about a third of the units move between the epochs.")
    session = load(recording)
    tell("Clustering. The first run after installing also compiles the sampler, which takes longer.")
    fits = {}
    for name, counts in bin_spikes(session, list(EPOCHS), quiet=True).items():
        fits[name] = fit(counts)
        if fits[name].diagnostics["interrupted"]:
            raise KeyboardInterrupt
    tell("Fitting halves of each epoch, to see which populations repeat and to tell a real change from noise.")
    analyses = {name: {"replication": replicate(result, progress=False)} for name, result in fits.items()}
    comparison = compare_epochs(fits, progress=False)
    write_results(fits, recording, output=annotated, comparison=comparison, analyses=analyses, overwrite=True)

    for name, result in fits.items():
        show(_beside_truth(name, result, truth[name]))
        show(replication_finding(analyses[name]["replication"]) + "\n")
    show(f"{comparison!r}\n")
    write_report(
        fits,
        report,
        comparison=comparison,
        series=session.time_series("running_speed"),
        analyses=analyses,
        title="Demo recording",
        overwrite=True,
    )
    epochs = " ".join(f"--epoch {name}" for name in fits)
    show(f"To cluster it yourself:   nwb-mixdpfa cluster {quoted(recording)} {epochs} -o mine.nwb")
    show(f"The annotated recording:  {annotated}")
    show(f"Open the report:          {report}")
    return 0


def _beside_truth(name: str, result: "Fit", truth: "pd.Series") -> str:
    import pandas as pd

    from ..fitting.partitions import adjusted_rand_index

    units = result.units
    truth = truth.loc[units.index]
    found = ("cluster " + units["cluster"].astype(str)).where(units["clustered"], "unclustered")
    table = pd.crosstab("true population " + truth.astype(str), found).rename_axis(index=None, columns=None)
    return (
        f"{name}: found {counted(units['cluster'][units['clustered']].nunique(), 'population')}, and there are "
        f"{truth.nunique()}. ARI with the truth: {adjusted_rand_index(units['cluster'], truth):.2f} (1 is perfect).\n"
        f"{table.to_string()}"
    )

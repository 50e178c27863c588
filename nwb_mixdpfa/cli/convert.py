"""``nwb-mixdpfa convert``: from a sorter's folder to a whole NWB file."""

import argparse
from datetime import datetime
from pathlib import Path
from typing import Any

from ..core.words import counted
from .options import Commands
from .printing import tell
from .source_options import add_source_options, load_options

_SUBJECT = {
    "subject_id": "the animal's name",
    "species": 'in Latin, such as "Mus musculus"',
    "sex": "M, F, U for unknown or O for other",
    "age": "as an ISO duration, such as P90D",
}


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "convert",
        help="write a sorter's spikes, and any results, as one NWB file",
        description="Write the units that pass the filters, with their spikes, labels, epochs and series, as a new NWB "
        "file. Cluster that file, or add results that you have already with --results.",
    )
    parser.add_argument("source", metavar="SOURCE", help="a Phy, Kilosort, ALF or SpikeInterface folder")
    parser.add_argument("-o", "--output", metavar="OUT.nwb", required=True, help="the file to write")
    parser.add_argument("--results", metavar="RESULTS.nwb", help="what `cluster` wrote for this source")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    about = parser.add_argument_group("what a sorter does not know, and DANDI asks for")
    about.add_argument("--start-time", type=_moment, metavar="TIME", help="such as 2024-05-17T14:30+02:00")
    for name, text in _SUBJECT.items():
        about.add_argument("--" + name.replace("_", "-"), metavar="TEXT", help=text)
    add_source_options(parser)
    parser.set_defaults(run=run)


def _moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date and time such as 2024-05-17T14:30+02:00") from None
    return moment if moment.tzinfo else moment.astimezone()


def run(args: argparse.Namespace) -> None:
    from ..batching.names import stored_facts
    from ..recordings.sources import load_any
    from ..results import versions  # noqa: F401 (checked before pynwb is imported)
    from ..results.archive import upload_faults
    from ..results.recording import write_recording
    from ..results.store import read_analyses, read_comparison, read_results
    from ..results.summary import LABEL
    from ..results.writer import Results

    results = None
    if stored := args.results:
        answers = read_results(stored), read_comparison(stored), read_analyses(stored)
        facts = stored_facts(Path(stored).expanduser())
        results = Results(*answers, facts={key: text for key, text in facts.items() if key.startswith(LABEL)})
    session = load_any(args.source, cache_dir=args.cache_dir, **load_options(args))
    metadata: dict[str, Any] = {"session_start_time": args.start_time} if args.start_time else {}
    if subject := {name: getattr(args, name) for name in _SUBJECT if getattr(args, name)}:
        metadata["subject"] = subject
    path = write_recording(session, args.output, results, metadata, overwrite=args.overwrite)
    beside = f", and results for {counted(len(results.fits), 'epoch')}" if results else ""
    tell(f"Wrote {path}, with the spikes of {counted(len(session.units), 'unit')}{beside}.")
    if not (args.start_time or session.start_time):
        tell("The file says that the recording's start is unknown. Before you share it, give --start-time.")
    if faults := upload_faults(path):
        tell(f"DANDI would refuse the file as it is. {' '.join(faults)}")

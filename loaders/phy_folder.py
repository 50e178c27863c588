"""Load the output folder of Kilosort or Phy, and bin it.

    python loaders/phy_folder.py FOLDER [--sampling-rate 30000] [--good] [--units-file areas.csv]

A sorter knows neither areas nor epochs. Give them as tables: docs/loading.md shows their columns.
"""

import argparse

import nwb_mixdpfa as mx


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--sampling-rate", type=float, help="in Hz, where the folder has no params.py")
    parser.add_argument("--good", action="store_true", help="keep only clusters labelled good (default: all but noise)")
    parser.add_argument("--units-file", help="a table with the columns unit_id and region")
    parser.add_argument("--epochs-file", help="a table with name, start and stop (default: the whole recording)")
    args = parser.parse_args(argv)

    session = mx.load(
        args.folder,
        sampling_rate=args.sampling_rate,
        filters=["quality = good"] if args.good else True,
        units_file=args.units_file,
        epochs_file=args.epochs_file,
    )
    print(session)
    for name, counts in mx.bin_spikes(session).items():
        print(f"{name}: {counts.sizes['unit']} units × {counts.sizes['time']} bins, ready for mx.fit")


if __name__ == "__main__":
    try:
        main()
    except mx.InputError as error:
        raise SystemExit(f"error: {error}") from None

"""Load a recording of the Allen Visual Coding Neuropixels data set (Siegle et al. 2021), and bin some epochs.

    python loaders/allen_session.py 719161530 drifting_gratings_1 natural_movie_three_1 --cache-dir allen_cache

The first run downloads 2 to 3 GB, unless the folder is an allensdk cache that has the file. With no epoch named, it
lists them.
"""

import argparse

import nwb_mixdpfa as mx

# The paper's choice of well isolated units, on top of Allen's own quality filters.
WELL_ISOLATED = ["snr > 3", "n_spikes > 1000"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("session_id", type=int)
    parser.add_argument("epochs", nargs="*")
    parser.add_argument("--cache-dir", default="allen_cache")
    parser.add_argument("--duration", type=float, default=50.0, help="seconds from each epoch (default: 50)")
    args = parser.parse_args(argv)

    session = mx.load_allen(args.session_id, cache_dir=args.cache_dir)
    print(session)
    if not args.epochs:
        print(session.epochs.to_string())
        return
    for name, counts in mx.bin_spikes(session, args.epochs, duration=args.duration, where=WELL_ISOLATED).items():
        print(f"{name}: {counts.sizes['unit']} units × {counts.sizes['time']} bins, ready for mx.fit")


if __name__ == "__main__":
    try:
        main()
    except mx.InputError as error:
        raise SystemExit(f"error: {error}") from None

"""Stream one NWB file of a public dandiset, without downloading it, and bin a window.

    python loaders/dandi_asset.py 000006                                    list the dandiset's files
    python loaders/dandi_asset.py 000006 sub-ID/FILE.nwb --window 600 700

The address that it prints is also a SOURCE for `nwb-mixdpfa inspect`, `cluster` and `batch`.
"""

import argparse

import requests

import nwb_mixdpfa as mx

API = "https://api.dandiarchive.org/api"


def asset_urls(dandiset: str, prefix: str = "", version: str = "draft", api: str = API) -> dict[str, str]:
    """By path, the address of each NWB file whose path starts with ``prefix``."""
    urls = {}
    page, query = f"{api}/dandisets/{dandiset}/versions/{version}/assets/", {"path": prefix, "metadata": "true"}
    while page:
        response = requests.get(page, params=query, timeout=30)
        response.raise_for_status()
        listing = response.json()
        for asset in listing["results"]:
            if asset["path"].endswith(".nwb"):
                # The last address is the storage's own, which spares a redirect at every read.
                urls[asset["path"]] = asset["metadata"]["contentUrl"][-1]
        page, query = listing["next"], {}
    return urls


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dandiset", help="such as 000006")
    parser.add_argument("path", nargs="?", default="", help="a file in it, or the start of the paths to list")
    parser.add_argument("--version", default="draft", help="a published version, for a result that can be repeated")
    parser.add_argument("--window", nargs=2, type=float, metavar=("START", "STOP"), help="seconds to bin")
    parser.add_argument("--api", default=API, help="another DANDI instance")
    args = parser.parse_args(argv)

    urls = asset_urls(args.dandiset, args.path, args.version, args.api)
    if not urls:
        raise SystemExit(f"error: No NWB file in dandiset {args.dandiset} has a path that starts with {args.path!r}.")
    if args.path not in urls:
        print(*urls, sep="\n")
        return
    session = mx.load(urls[args.path])
    print(session)
    if args.window:
        counts = mx.bin_spikes(session, {"window": args.window})["window"]
        print(f"{counts.sizes['unit']} units × {counts.sizes['time']} bins, ready for mx.fit")


if __name__ == "__main__":
    try:
        main()
    except (mx.InputError, requests.RequestException) as error:
        raise SystemExit(f"error: {error}") from None

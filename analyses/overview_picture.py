"""The README's picture, from the output of `nwb-mixdpfa demo`.

python -m analyses.overview_picture nwb-mixdpfa-demo/annotated.nwb
"""

import argparse

from matplotlib.figure import Figure
from PIL import Image

import nwb_mixdpfa as mx


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", nargs="?", default="nwb-mixdpfa-demo/annotated.nwb")
    parser.add_argument("--output", default="docs/overview.png")
    args = parser.parse_args()

    fits = mx.read_results(args.results)
    first = next(iter(fits.values()))
    figure = Figure(figsize=(12.5, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1.25, 1, 0.9], gridspec_kw={"wspace": 0.06})
    mx.plot.counts(first, ax=left).set_title("Spike counts, sorted by population", loc="left")
    mx.plot.similarity(first, ax=middle).set_title("Populations cut across areas", loc="left")
    mx.plot.flow(fits, ax=right).set_title("Units move between epochs", loc="left")
    figure.savefig(args.output, dpi=100, bbox_inches="tight")
    Image.open(args.output).quantize(256, Image.Quantize.FASTOCTREE).save(args.output, optimize=True)


if __name__ == "__main__":
    main()

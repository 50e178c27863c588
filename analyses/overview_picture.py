"""The picture that leads the README: five minutes of one Neuropixels probe."""

import base64
import io
from pathlib import Path

import matplotlib
from PIL import Image

import nwb_mixdpfa as mx

from .helpers.recordings import CORI, cori_counts
from .helpers.study import Record


def picture(data: Path, seed: int) -> Record:
    """Of the units above 2 Hz that have an area."""
    matplotlib.use("agg")
    counts = cori_counts(data / CORI, 100, 400)
    counts = counts[(counts.mean("time") > 0.2) & (counts["region"] != "root")]
    fit = mx.fit(counts, seed=seed, progress=False, cores=1)
    drawn, small = io.BytesIO(), io.BytesIO()
    mx.plot.overview(fit, width=11).savefig(drawn, dpi=140, bbox_inches="tight")
    Image.open(drawn).convert("RGB").quantize(256).save(small, "png", optimize=True)
    return {"png": base64.b64encode(small.getvalue()).decode(), "units": len(counts)}

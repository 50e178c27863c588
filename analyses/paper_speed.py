"""The cost of one whole iteration of the published sampler on the baseline-led case, and its profile by step.

Times are processor times of one thread, in yardsticks measured in the same run.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import nwb_mixdpfa as mx
from nwb_mixdpfa.fitting.effort import PAPER_CHAIN
from nwb_mixdpfa.fitting.job import prepare
from nwb_mixdpfa.sampler.cores import serial_blas
from nwb_mixdpfa.sampler.interface import Length
from nwb_mixdpfa.sampler.paper import PaperMethod, chain

from .helpers.study import print_table
from .helpers.yardstick import yardstick

STEPS = {
    "update_trajectories": "trajectories",
    "update_units": "offsets and loadings",
    "update_ridges": "ridge moves",
    "project": "projection",
    "update_dynamics": "dynamics",
    "update_n_factors": "birth-death",
    "split_merge": "split-merge",
    "gibbs_sweep": "label sweep",
    "reseat_units": "new loadings after a move",
}


def profile(step: Callable[[], Any], iterations: int) -> dict[str, float]:
    """Seconds per iteration in each update and in all, the timers' own cost included."""
    spent: Counter[str] = Counter(dict.fromkeys(STEPS.values(), 0.0))

    def timed(name: str, update: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start = time.thread_time()
            result = update(*arguments)
            spent[name] += time.thread_time() - start
            return result

        return run

    with ExitStack() as patches:
        for function, name in STEPS.items():
            patches.enter_context(mock.patch.object(chain, function, timed(name, getattr(chain, function))))
        start = time.thread_time()
        for _ in range(iterations):
            step()
        whole = time.thread_time() - start
    spent["the rest"] = whole - sum(spent.values())
    return {name: seconds / iterations for name, seconds in {**spent, "whole iteration": whole}.items()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m analyses.paper_speed", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--warmup", type=int, default=PAPER_CHAIN.warmup)
    parser.add_argument("--draws", type=int, default=500)
    args = parser.parse_args(argv)

    counts = mx.simulate("baseline-led", seed=args.seed).counts
    job = prepare(counts, method="paper", warmup=args.warmup)
    method = PaperMethod(job.observations(), job.settings)
    length = Length(args.warmup, args.draws)
    with serial_blas():
        for index in range(2):  # compiles the kernels, or loads them
            rehearsal = method.start(None, False, index, length, np.random.default_rng(args.seed))
            for _ in range(20):
                rehearsal.step()
        before = yardstick()
        sampler = method.start(None, False, 0, length, np.random.default_rng(args.seed))
        phases = {"warm-up": profile(sampler.step, args.warmup), "sampling": profile(sampler.step, args.draws)}
        unit = (before + yardstick()) / 2

    print_table("Yardsticks per iteration", (pd.DataFrame(phases) / unit).rename_axis("step"), "{:.4f}")
    print(
        f"\nOne yardstick is {unit:.3f} s, and one kept iteration {1000 * phases['sampling']['whole iteration']:.1f} "
        f"ms. The chain ended with {len(sampler.partition.clusters)} clusters."
    )


if __name__ == "__main__":
    main()

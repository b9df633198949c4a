"""Compile every model's kernels into the cache, side by side."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import stream_volagg


def run(name):
    engine = stream_volagg.Engine(["A", "B"], getattr(stream_volagg, name)())
    engine.update_many(np.random.default_rng(0).normal(size=(60, 2)))
    engine.components()


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(run, ["Adaptive", "Paper"]))

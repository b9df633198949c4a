"""Whether cost and memory are level along a stream, and how memory grows with the assets.

    python -m benchmarks.memory

Each line is measured in a new process. Memory is resident memory, less that of a process which
has only loaded the kernels.
"""

import gc
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import psutil

from benchmarks.streams import asset_names, stream
from stream_volagg import Adaptive, Engine, Paper

BLOCK = 10_000
# Long enough to fill every ring, and to search the bandwidth over a full history.
FULL = 1300


def megabytes() -> float:
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6


def loaded(model: Adaptive | Paper) -> float:
    Engine(asset_names(2), model).update_many(*stream(100, 2))
    return megabytes()


def along_the_stream(model: Adaptive | Paper) -> str:
    """The ten blocks up to each mark are timed."""
    base, engine = loaded(model), Engine(asset_names(5), model)
    seconds, cells = [], []
    for block in range(1, 101):
        returns, factors = stream(BLOCK, 5, seed=block)
        rows = list(zip(returns, factors.tolist(), strict=True))
        start = time.perf_counter()
        for row, factor in rows:
            engine.update(row, factor)
        seconds.append(time.perf_counter() - start)
        if block in (10, 100):
            cells += [f"{sum(seconds[-10:]) / BLOCK * 1e5:.1f} µs", f"{megabytes() - base:.1f} MB"]
    return f"| {model.name} | {' | '.join(cells)} |"


def across_assets(model: Adaptive | Paper, size: int) -> str:
    returns, factors = stream(FULL, size)
    base, engine = loaded(model), Engine(asset_names(size), model)
    start = time.perf_counter()
    for row, factor in zip(returns, factors.tolist(), strict=True):
        engine.update(row, factor)
    cost, held = (time.perf_counter() - start) / FULL * 1e3, megabytes() - base
    matrices = held * 1e6 / 8 / size**2
    return f"| {model.name} | {size} | {held:,.0f} MB | {matrices:.0f} | {cost:.1f} ms |"


def apart(measure: Callable[..., str], *arguments: object) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(measure, *arguments).result(), flush=True)


if __name__ == "__main__":
    print("| model | a step at 100,000 | memory | a step at 1,000,000 | memory |")
    for model in (Paper(), Adaptive()):
        apart(along_the_stream, model)
    print("\n| model | assets | memory | in matrices | a step |")
    for model in (Paper(), Adaptive()):
        for size in (200, 500, 2000):
            apart(across_assets, model, size)

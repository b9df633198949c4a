"""What one live book costs, by its number of assets: the figures for a sizing table.

python -m benchmarks.service_sizing [--assets 5 50 200 500] [--periods 1500]

Each book is durable, has the default model and one subscriber, and gets a row of returns at a time.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from stream_volagg.service import Client, Producer, Subscriber
from tests.service import rig

WARM_UP = 60
COLUMNS = (
    "Assets",
    "CPU a period (ms)",
    "Event to matrix, median (ms)",
    "99th percentile (ms)",
    "Memory (MiB)",
    "Snapshot (MiB)",
    "Snapshot pause (s)",
    "Restart (s)",
)


def drive(service, events):
    """CPU milliseconds a period, and the median and 99th percentile of the latency."""
    at, process, times = service.endpoints, psutil.Process(service.process.pid), []
    with Producer(at["ingest"]) as producer, Client(at["query"]) as client:
        producer.send(events[:WARM_UP])
        assert client.latest() is not None
        with Subscriber(at["publish"]) as subscriber:
            before = sum(process.cpu_times()[:2])
            for event in events[WARM_UP:]:
                start = time.perf_counter()
                producer.send(event, wait=False)
                subscriber.receive()
                times.append(time.perf_counter() - start)
    cpu = (sum(process.cpu_times()[:2]) - before) / len(times)
    return 1e3 * cpu, *(1e3 * np.percentile(times, [50, 99]))


def measure(size, periods, folder):
    assets = rig.names(size)
    flags = {"input": "returns", "assets": assets, "state": folder / "state"}
    with rig.ServeProcess(folder / "log", **flags) as service:
        speed = drive(service, rig.take(rig.return_stream(assets), periods))
        memory = psutil.Process(service.process.pid).memory_info().rss / 2**20
        service.process.terminate()
        service.process.wait(rig.PATIENCE)
        snapshot = [line for line in service.log() if line["event"] == "snapshot"][-1]
    start = time.perf_counter()
    with rig.ServeProcess(folder / "log", **flags):
        restart = time.perf_counter() - start
    return size, *speed, memory, snapshot["bytes"] / 2**20, snapshot["seconds"], restart


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, nargs="+", default=[5, 50, 200, 500])
    parser.add_argument("--periods", type=int, default=1500)
    arguments = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n|{'---:|' * len(COLUMNS)}")
    for size in arguments.assets:
        with tempfile.TemporaryDirectory() as folder:
            figures = measure(size, arguments.periods, Path(folder))
        cells = (f"{figure:.3g}" if figure < 1000 else f"{figure:,.0f}" for figure in figures)
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

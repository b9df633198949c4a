"""A subscriber that never reads, beside one that does: memory stays level, and nothing is missed.

python -m benchmarks.service_stall [--events 1000000]

The reader has no query endpoint, so it cannot fill a gap: all it counts came straight from PUB.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import psutil
import zmq

from stream_volagg.market.times import MINUTE
from stream_volagg.service import Client, Producer, Subscriber
from tests.service import rig

ASSETS = rig.names(5)
BATCH = 200
REPORTS = 10
# The producer waits for the reader: one that falls a whole queue behind is a stalled one too.
MOST_LAG = 20_000
LEVEL_WITHIN = 1.05


def run(service, events):
    """The service's resident MiB along the way, the forecasts it made, and those received."""
    at, memory, received = service.endpoints, [], 0
    sent = newest = 0
    stream = rig.return_stream(ASSETS, step=MINUTE)
    with (
        rig.plain_socket(zmq.SUB, at["publish"], rcvhwm=1) as stalled,
        Subscriber(at["publish"]) as reader,
        Producer(at["ingest"]) as producer,
        Client(at["query"]) as client,
    ):
        stalled.subscribe(b"forecast/")
        stalled.subscribe(b"heartbeat/")
        stalled.recv_multipart()
        for report in range(1, REPORTS + 1):
            for _ in range(events // REPORTS // BATCH):
                producer.send(rig.take(stream, BATCH))
                sent += BATCH
                while update := reader.receive(rig.PATIENCE if sent - newest > MOST_LAG else 0):
                    received, newest = received + 1, update.seq
            memory.append(psutil.Process(service.process.pid).memory_info().rss / 2**20)
            print(f"{report * events // REPORTS:>10,} events: {memory[-1]:.0f} MiB", flush=True)
        producer.flush()
        while reader.receive(3):
            received += 1
        return memory, client.status()["seq"], received


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    events = parser.parse_args().events
    with tempfile.TemporaryDirectory() as name:
        flags = {"input": "returns", "assets": ASSETS, "state": Path(name) / "state"}
        with rig.ServeProcess(Path(name) / "log", **flags) as service:
            memory, published, received = run(service, events)
    # The first reports are left out: the stalled queue and the history are still filling.
    growth = max(memory[REPORTS // 2 :]) / max(memory[: REPORTS // 2])
    print(f"Peak memory in the second half is {growth:.3f} of that in the first.")
    print(f"The reader received {received:,} of {published:,} forecasts.")
    return 0 if received == published and growth <= LEVEL_WITHIN else 1


if __name__ == "__main__":
    sys.exit(main())

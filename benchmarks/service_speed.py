"""The service beside bare pyzmq loops: ticks a second with --state, and latency without it.

python -m benchmarks.service_speed [--ticks 1000000] [--events 5000] [--rounds 3]

Every server is a process of its own on loopback TCP, driven by the same plain client.
"""

import argparse
import json
import multiprocessing
import sqlite3
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
import zmq

from stream_volagg.market.times import MINUTE, SECOND
from tests.service import rig

ASSETS = rig.names(5)
WINDOW = 64


def bare_journal(report, folder, row_per_tick):
    """Receive, decode, commit as a group, acknowledge; nothing else."""
    socket = zmq.Context().socket(zmq.ROUTER)
    socket.bind(rig.ANY_PORT)
    database = sqlite3.connect(Path(folder) / "bare.sqlite")
    database.executescript(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
        "CREATE TABLE ticks (time, symbol, price); CREATE TABLE messages (body)"
    )
    insert = "ticks VALUES (:time, :symbol, :price)" if row_per_tick else "messages VALUES (?)"
    report.send({"ingest": socket.last_endpoint.decode()})
    while socket.poll(1000 * rig.PATIENCE):
        rows, replies = [], []
        while len(replies) < WINDOW:
            try:
                address, body = socket.recv(zmq.NOBLOCK), socket.recv()
            except zmq.Again:
                break
            message = msgspec.json.decode(body)
            rows += message["events"] if row_per_tick else [(body,)]
            replies.append([address, b'{"seq":%d,"ok":true}' % message["seq"]])
        with database:
            database.executemany(f"INSERT INTO {insert}", rows)
        for reply in replies:
            socket.send_multipart(reply)


def bare_relay(report):
    """Publish a fixed matrix for each message, and acknowledge it, without even decoding."""
    context = zmq.Context()
    ingest, publish = context.socket(zmq.ROUTER), context.socket(zmq.XPUB)
    ingest.bind(rig.ANY_PORT)
    publish.bind(rig.ANY_PORT)
    report.send(
        {"ingest": ingest.last_endpoint.decode(), "publish": publish.last_endpoint.decode()}
    )
    ingest.rcvtimeo = publish.rcvtimeo = 1000 * rig.PATIENCE
    while not publish.recv().startswith(b"\x01heartbeat"):
        pass
    publish.send_multipart([b"heartbeat/default/", b"{}"])
    matrix = bytes(8 * len(ASSETS) ** 2)
    while True:
        address, body = ingest.recv_multipart()
        publish.send_multipart([b"forecast/default/", body, matrix])
        ingest.send_multipart([address, b'{"ok":true}'])


@contextmanager
def bare(loop, *arguments):
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=loop, args=(theirs, *arguments))
    process.start()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def encode(events, size):
    batches = (events[start : start + size] for start in range(0, len(events), size))
    messages = ({"producer": "p", "seq": seq, "events": b} for seq, b in enumerate(batches, 1))
    return list(map(msgspec.json.encode, messages))


def seconds_to_send(endpoint, bodies):
    with rig.plain_socket(zmq.DEALER, endpoint) as socket:
        start = time.perf_counter()
        for sent in range(len(bodies) + WINDOW):
            if sent >= WINDOW and b'"ok":true' not in (reply := socket.recv()):
                raise RuntimeError(reply)
            if sent < len(bodies):
                socket.send(bodies[sent])
        return time.perf_counter() - start


def tick_rates(ticks, size):
    """Ticks a second: the service, a bare loop with a row a message, and one with a row a tick."""
    bodies, seconds = encode(ticks, size), []
    flags = {"input": "ticks", "assets": ASSETS, "every": "1min"}
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.ServeProcess(Path(folder) / "log", state=Path(folder) / "state", **flags) as service,
    ):
        seconds.append(seconds_to_send(service.endpoints["ingest"], bodies))
    for row_per_tick in (False, True):
        with (
            tempfile.TemporaryDirectory() as folder,
            bare(bare_journal, folder, row_per_tick) as at,
        ):
            seconds.append(seconds_to_send(at["ingest"], bodies))
    return len(ticks) / np.array(seconds)


def latencies(at, bodies, warm_up=100):
    """Microseconds from sending each event to holding its matrix, one event at a time."""
    times = []
    with (
        rig.plain_socket(zmq.DEALER, at["ingest"]) as producer,
        rig.plain_socket(zmq.SUB, at["publish"]) as subscriber,
    ):
        subscriber.subscribe(b"forecast/")
        subscriber.subscribe(b"heartbeat/")
        subscriber.recv_multipart()
        for body in bodies[:warm_up]:
            producer.send(body)
            producer.recv()
        while subscriber.poll(200) and subscriber.recv_multipart()[0].startswith(b"forecast"):
            pass
        for body in bodies[warm_up:]:
            start = time.perf_counter()
            producer.send(body)
            while not subscriber.recv_multipart()[0].startswith(b"forecast"):
                pass
            times.append(time.perf_counter() - start)
            if not json.loads(producer.recv())["ok"]:
                raise RuntimeError("an event was refused")
    return 1e6 * np.array(times)


def latency_percentiles(bodies):
    """Median and 99th percentile: the service, then the relay."""
    flags = {"input": "returns", "assets": ASSETS, "heartbeat": "1h"}
    with (
        tempfile.TemporaryDirectory() as folder,
        rig.ServeProcess(Path(folder) / "log", **flags) as service,
    ):
        ours = latencies(service.endpoints, bodies)
    with bare(bare_relay) as at:
        return np.percentile([ours, latencies(at, bodies)], [50, 99], axis=1).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    parser.add_argument("--events", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rounds = range(arguments.rounds)

    # About 25 ticks a second, as in a few liquid stocks.
    ticks = rig.take(rig.tick_stream(ASSETS, gap=SECOND // 25), arguments.ticks)
    print(
        "Ticks a second, durable, 5 assets (median of the rounds; the service's share in brackets)"
    )
    print(f"{'a message':>10} {'service':>10} {'bare, row a message':>22} {'bare, row a tick':>22}")
    for size in (1, 10, 100, 1000):
        some = ticks[: arguments.ticks * size // 40]
        ours, *others = np.median([tick_rates(some, size) for _ in rounds], axis=0)
        cells = (f"{rate:,.0f} ({ours / rate:.2f})".rjust(22) for rate in others)
        print(f"{size:>10} {ours:>10,.0f}", *cells, flush=True)

    bodies = encode(rig.take(rig.return_stream(ASSETS, step=MINUTE), arguments.events), 1)
    ours, relay = np.median([latency_percentiles(bodies) for _ in rounds], axis=0)
    print("\nMicroseconds from event to matrix, no --state, 5 assets")
    for row, name in enumerate(("median", "99th percentile")):
        ratio = ours[row] / relay[row]
        print(f"{name:>16}: service {ours[row]:,.0f}, bare relay {relay[row]:,.0f} ({ratio:.2f}x)")


if __name__ == "__main__":
    main()

"""The service's own sockets: who may connect, and how much may queue up."""

import os
import time
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from stream_volagg.service import sockets, wire
from stream_volagg.service.endpoints import spelled_out
from stream_volagg.service.keys import AllowList, read_key_pair
from stream_volagg.service.locks import try_lock
from stream_volagg.service.options import ServiceOptions
from stream_volagg.service.queries import PAGE_BYTES

INGEST_QUEUE = 64
REPLY_QUEUE = 100_000
FEED_QUEUE = 100_000
RECONNECT_SECONDS = 0.1


class Ports:
    """Binds `ingest`, `publish` and `query`, and connects the `feeds`."""

    def __init__(self, options: ServiceOptions, forecast_bytes: int) -> None:
        self._options = options
        self._lists: dict[str, AllowList] = {}
        self.endpoints: dict[str, str] = {}
        with ExitStack() as self._cleanup:
            self._context = zmq.Context()
            self._cleanup.callback(self._context.term)
            self._open(forecast_bytes)
            self._cleanup = self._cleanup.pop_all()

    @property
    def denied(self) -> int:
        return sum(allowed.denied for allowed in self._lists.values())

    def fit_queues(self, forecast_bytes: int) -> None:
        """ZeroMQ counts a queue in messages, so turn the byte budget into a count."""
        budget = self._options.buffer_mb << 20
        self.publish.sndhwm = max(2, budget // forecast_bytes)
        self.query.sndhwm = max(2, budget // max(forecast_bytes, PAGE_BYTES))

    def close(self) -> None:
        self._cleanup.close()

    def _open(self, forecast_bytes: int) -> None:
        options, bound = self._options, self._options.bound
        if options.guarded:
            self._start_authenticator()
        self.publish = self._socket("publish", zmq.XPUB, "consumers")
        self.publish.xpub_verbose = 1
        self.publish.maxmsgsize = 4096
        self.query = self._socket("query", zmq.ROUTER, "consumers")
        self.fit_queues(forecast_bytes)
        self.ingest = None
        if "ingest" in bound:
            self.ingest = self._socket("ingest", zmq.ROUTER, "producers")
            self.ingest.sndhwm = REPLY_QUEUE
        for name, endpoint in bound.items():
            self._bind(name, getattr(self, name), spelled_out(endpoint))
        own_key = options.key if options.feed_key else None
        connector = sockets.Connector(self._context, own_key, options.feed_key)
        self.feeds: list[Feed] = []
        for endpoint in options.subscribe:
            self.feeds.append(Feed(connector, endpoint, options.topic))
            self._cleanup.callback(self.feeds[-1].close)

    def _start_authenticator(self) -> None:
        # Without one, CURVE encrypts but admits any key.
        options = self._options
        self._lists = {
            "producers": AllowList(options.producers),
            "consumers": AllowList(options.consumers),
        }
        authenticator = ThreadAuthenticator(self._context)
        for domain, allowed in self._lists.items():
            authenticator.configure_curve_callback(domain, allowed)
        authenticator.start()
        self._cleanup.callback(authenticator.stop)

    def _socket(self, name: str, kind: int, domain: str) -> zmq.Socket:
        socket = sockets.new_socket(self._context, kind, self._options.bound[name])
        # The last forecasts and acknowledgements get a moment to leave.
        self._cleanup.callback(socket.close, linger=1000)
        if kind == zmq.ROUTER:
            socket.router_mandatory = 1  # so that a lost reply can be counted
            socket.maxmsgsize = wire.MAX_FRAME_BYTES
            socket.rcvhwm = INGEST_QUEUE
        if self._options.guarded and self._options.key:
            socket.curve_secretkey = read_key_pair(self._options.key).secret
            socket.curve_server = True
            socket.zap_domain = domain.encode()
        return socket

    def _bind(self, name: str, socket: zmq.Socket, endpoint: str) -> None:
        path = endpoint.removeprefix("ipc://")
        if path != endpoint and path[0] not in "@*":
            # A second bind would take the path over in silence.
            lock = try_lock(Path(f"{path}.lock"))
            if lock is None:
                raise ValueError(f"--{name} {endpoint} is in use by another service")
            self._cleanup.callback(os.close, lock)
            if Path(path).exists() and not Path(path).is_socket():
                raise ValueError(f"--{name} {endpoint} would replace a file that is no socket")
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            cause = zmq.strerror(error.errno or 0)
            raise ValueError(f"cannot bind --{name} {endpoint}: {cause}") from None
        self.endpoints[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)


class Feed:
    """A subscription to someone else's PUB socket.

    After an oversized frame ZeroMQ never reconnects, so the socket is made anew whenever its
    connection is lost. `monitor` becomes readable then. Renewing on mere silence instead would
    lose the first events of a market that wakes up.
    """

    def __init__(self, connector: sockets.Connector, endpoint: str, topics: tuple[str, ...]):
        self.endpoint = endpoint
        self._connector, self._topics = connector, topics
        self._open()

    def renew(self) -> None:
        self.close()
        # A feed that turns us away at once must not make the loop spin.
        time.sleep(max(0.0, self._opened + RECONNECT_SECONDS - time.monotonic()))
        self._open()

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close()

    def _open(self) -> None:
        self.socket = self._connector.socket(
            zmq.SUB, self.endpoint, maxmsgsize=wire.MAX_FRAME_BYTES, rcvhwm=FEED_QUEUE
        )
        for topic in self._topics or ("",):
            self.socket.subscribe(topic)
        address = f"inproc://feed-{id(self)}-{time.monotonic_ns()}"
        self.monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED, address)
        self._opened = time.monotonic()
        try:
            sockets.connect(self.socket, self.endpoint)
        except ValueError:
            self.close()
            raise

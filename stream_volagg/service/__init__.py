"""The live service, and its clients. The clients load no numba and no engine."""

from stream_volagg.service.client import Client
from stream_volagg.service.producer import Producer
from stream_volagg.service.subscriber import Subscriber
from stream_volagg.service.wire import Refused, Update

__all__ = ["Client", "Producer", "Refused", "Subscriber", "Update"]

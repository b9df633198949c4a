"""The header that goes out with each matrix. A new figure for consumers is added here."""

from typing import Any

from stream_volagg.pipeline import Step
from stream_volagg.service import wire


def forecast_header(step: Step, *, book: str, stream: str, seq: int) -> dict[str, Any]:
    """Use only what the events determine: recovery builds each header again and must match."""
    forecast, time = step.forecast, int(step.time)
    return {
        "version": wire.VERSION,
        "book": book,
        "stream": stream,
        "seq": seq,
        "time": wire.iso_time(time),
        "time_ns": time,
        "assets": forecast.assets,
        "state_weight": float(forecast.state_weight),
        "repaired": bool(forecast.repaired),
        "warming_up": forecast.warming_up,
        "silent": forecast.silent,
        "degenerate": forecast.degenerate,
        "returns": step.returns,
        "factors": step.factors,
    }

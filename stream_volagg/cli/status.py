"""`volagg status`: how a running service is doing."""

import json as jsonlib
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from stream_volagg.cli import display
from stream_volagg.cli.connection import NO_KEYS, KeyFlags, require_positive
from stream_volagg.cli.options import ConfigFile


def status(
    endpoint: str = "tcp://127.0.0.1:7703",
    *,
    json: bool = False,
    timeout: float = 5.0,
    config: ConfigFile = None,
    keys: KeyFlags = NO_KEYS,
) -> int:
    """Show how a running service is doing.

    The exit status is 0 if it is well, 1 if it is stalled, and 2 if it does not answer.

    Parameters
    ----------
    endpoint
        The service's --query endpoint.
    json
        Print the whole answer as JSON.
    timeout
        Seconds to wait for the answer.
    """
    from stream_volagg.service import Client

    require_positive(timeout=timeout)
    with Client(endpoint, timeout=timeout, **keys.given()) as client:
        answer = client.status()
    if json:
        print(jsonlib.dumps(answer))
    else:
        display.results.print(display.facts_table(fact for fact in _facts(answer) if fact[1]))
    return 1 if answer["stalled"] else 0


def _facts(answer: dict[str, Any]) -> Iterator[tuple[str, object]]:
    settings, state, counters = answer["settings"], answer["state"], dict(answer["counters"])
    yield "Book", answer["book"]
    yield "Health", f"STALLED: {answer['stalled']}" if answer["stalled"] else "running"
    yield "Alarm", {True: "RAISED: returns are not stationary", False: "clear"}.get(answer["alarm"])
    yield "Up for", f"{_span(answer['uptime'])}, release {answer['release']}"
    yield "Input", f"{settings['input']}, every {settings['every'] or 'row'}"
    yield "Model", settings["model"]["name"]
    for field in ("assets", "warming_up", "silent"):
        yield field.replace("_", " ").capitalize(), display.list_names(answer[field])
    age = "" if answer["forecast_age"] is None else f", {_span(answer['forecast_age'])} ago"
    yield "Last forecast", f"#{answer['seq']} at {answer['time']}{age}" if answer["seq"] else "none"
    yield "Newest event", answer["newest"] and answer["newest"] + " (live)" * answer["live"]
    yield "Held event", answer["held"] and f"{answer['held']}, until the next one confirms it"
    taken = {name: answer[name] for name in ("messages", "producers", "repeats")}
    yield "Taken", _counts({"events": counters.pop("events"), **taken}) or "nothing"
    yield "Sampled", _counts({**counters, "repairs": answer["repairs"]})
    refused = {
        f"{code} on {socket}": count
        for socket, codes in answer["refusals"].items()
        for code, count in codes.items()
    }
    yield "Refused", _counts({**refused, "unlisted keys": answer["denied"]})
    troubles = ("write_failures", "feed_disconnects", "lost_replies")
    yield "Trouble", _counts({name.replace("_", " "): answer[name] for name in troubles})
    if state:
        since = state["records"] - state["snapshot"]
        yield "State", f"{state['folder']}, {since:,} records since the last snapshot"
    else:
        yield "State", "in memory only: a restart loses it"
    yield "Advice", answer["advice"]


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items() if count)


def _span(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))

"""Risk figures in the header, in answers to queries, and on the alarm's topic."""

import json

import msgspec
import numpy as np
import pytest
import zmq

from stream_volagg import Engine, Paper
from stream_volagg.service import Client, Producer, Refused, Subscriber
from tests.service.rig import ASSETS, RETURNS, plain_socket, return_stream, serving, take

PAIR = {"A": 0.5, "B": -0.25}
BOOK = RETURNS | {"model": "paper", "portfolios": ("pair=A:0.5,B:-0.25",)}


def engine_after(events, **options):
    engine = Engine(ASSETS, Paper(), portfolios={"pair": PAIR}, **options)
    for event in events:
        engine.update(event["returns"], event["factor"])
    return engine


def send(endpoints, events):
    with Producer(endpoints["ingest"], "desk") as producer:
        producer.send(events)


def as_json(figures):
    return msgspec.json.decode(msgspec.json.encode(figures))


def test_the_header_has_the_librarys_figures_and_null_for_a_missing_holding():
    events = take(return_stream(), 150)
    forecast = engine_after(events, level=0.95, horizon=10, alarm=0.01).forecast
    flags = BOOK | {"level": 0.95, "horizon": 10, "alarm": 0.01, "annualise": 256}
    with serving(**flags) as endpoints, Client(endpoints["query"]) as client:
        send(endpoints, events)
        header = client.latest().header
        send(endpoints, [{"time": events[-1]["time"] + 1, "retire": ["B"], "returns": {"A": 0.0}}])
        later = client.latest().portfolios["pair"]
    pair, gain = forecast.portfolios["pair"], forecast.portfolio_returns["pair"]
    assert header["portfolios"] == {"pair": as_json(pair) | {"return": gain}}
    assert header["horizon"]["portfolios"] == as_json(forecast.horizon.portfolios)
    assert header["annualised"]["portfolios"]["pair"] == {"volatility": 16 * pair.volatility}
    assert header["stationarity"] == as_json(forecast.stationarity)
    assert (later["missing"], later["value_at_risk"]) == (["B"], None)


def test_queries_give_the_librarys_answers_and_change_no_forecast():
    events = take(return_stream(), 201)
    engine = engine_after(events[:200])
    with serving(**BOOK) as endpoints, Subscriber(endpoints["publish"], endpoints["query"]) as sub:
        with pytest.raises(Refused, match="warming up"):
            sub.price("pair")
        send(endpoints, events[:200])
        priced = sub.price({"C": np.float64(2)}, level=0.9, horizon=4, annualise=400)
        expected = engine.price({"C": 2}, level=0.9, horizon=4)
        assert as_json(expected).items() <= priced.items() and priced["seq"] == 181
        assert priced["annualised_volatility"] == pytest.approx(10 * expected.volatility)
        assert sub.price("pair")["uncertainty"] == as_json(engine.uncertainty("pair"))
        assert (sub.horizon(5)["covariance"] == engine.horizon(5).covariance).all()
        scenario, supposed = sub.scenario(0.2), engine.scenario(0.2)
        assert (scenario["covariance"] == supposed.covariance).all()
        assert scenario["support"] == supposed.support
        parts = vars(engine.components())
        np.testing.assert_equal({name: sub.components()[name] for name in parts}, parts)
        assert sub.weights()["weights"] == engine.weights()
        assert sub.stationarity()["p_value"] == engine.stationarity().p_value
        for op, arguments, code in [
            ("price", {"portfolio": {"Z": 1}}, "invalid"),
            ("price", {"portfolio": {"A": None}}, "malformed"),
            ("price", {"portfolio": "pair", "levl": 0.9}, "malformed"),
            ("price", {"portfolio": "pair", "annualise": 0}, "invalid"),
            ("horizon", {"periods": 10**12}, "invalid"),
            ("horizon", {}, "malformed"),
            ("scenario", {"factor": 1e300}, "invalid"),
            ("scenario", {"factor": {}}, "invalid"),
        ]:
            with pytest.raises(Refused) as refusal:
                sub.ask(op, **arguments)
            assert refusal.value.code == code
        send(endpoints, events[200:])
        last = next(update for update in sub if update.seq == 182)
    assert (last.covariance == engine_after(events).forecast.covariance).all()


def test_the_alarm_is_published_when_it_is_raised_and_when_it_clears(tmp_path):
    events = take(return_stream(), 400)
    for event in events[300:320]:
        event["returns"] = {asset: 10 * value for asset, value in event["returns"].items()}
    flags, messages = BOOK | {"alarm": 1e-4, "state": tmp_path / "state"}, []
    # With a restart while it is raised, which must neither clear nor repeat it.
    for part, before, after in [(events[:320], False, True), (events[320:], True, False)]:
        with serving(**flags) as endpoints, plain_socket(zmq.SUB, endpoints["publish"]) as socket:
            socket.subscribe("alarm/default/")
            socket.subscribe("heartbeat/")
            assert json.loads(socket.recv_multipart()[1])["alarm"] is before
            socket.unsubscribe("heartbeat/")
            send(endpoints, part)
            frames = next(own for own in iter(socket.recv_multipart, None) if b"alarm" in own[0])
            messages.append(json.loads(frames[1]))
            with Client(endpoints["query"]) as client:
                assert client.status()["alarm"] is client.latest().alarm is after
    raised, cleared = messages
    assert (
        raised["alarm"] and raised["stationarity"]["p_value"] < 1e-4 and 281 < raised["seq"] < 302
    )
    assert not cleared["alarm"] and cleared["seq"] > 301


def test_portfolios_can_change_at_a_restart_and_are_then_remembered(tmp_path):
    events, folder = take(return_stream(), 202), tmp_path / "state"
    with serving(**BOOK, state=folder) as endpoints:
        send(endpoints, events[:200])
    with pytest.raises(ValueError, match="'bad' holds 'Z'"):
        serving(portfolios=("bad=Z:1",), state=folder)
    with serving(portfolios=(*BOOK["portfolios"], "equal"), state=folder):
        pass
    with serving(state=folder) as endpoints, Client(endpoints["query"]) as client:
        send(endpoints, events[200:])
        portfolios = client.latest().portfolios
    expected = engine_after(events).forecast.portfolios["pair"]
    assert portfolios["pair"]["value_at_risk"] == expected.value_at_risk
    assert portfolios["equal"]["observations"] > 150

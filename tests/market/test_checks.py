from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from stream_volagg import snapshot
from stream_volagg.market.events import Event
from tests.market.helpers import Sampled, as_table, as_ticks, at, random_ticks

DAY = "2024-01-05"


def assert_refused_whole(run, data, message):
    before = snapshot.dumps({"market": run.stream.state()})
    with pytest.raises(ValueError, match=message):
        run.push(data)
    assert snapshot.dumps({"market": run.stream.state()}) == before


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Event(DAY, levels={"B": 0.0}), "2024-01-05.*B is 0, but a price must be positive"),
        (Event(DAY, levels={"B": np.inf}), "B is infinite"),
        (Event(DAY, levels={"B": 1e200}), "B is beyond.*overflow"),
        (Event(DAY, levels={"B": 10**400}), "B is beyond"),
        (Event(DAY, levels={"B": "1"}), "B is '1', which is not a number"),
        (Event(DAY, levels={"Z": 1.0}), "unknown asset 'Z'"),
        (Event(DAY, returns={"B": 1.0}), 'input is prices: send only "levels"'),
        (Event(DAY, symbol="B", price=1.0), "input is prices"),
        (Event(DAY), 'holds no "levels"'),
        (Event(DAY, factor=-np.inf), "factor is infinite"),
        (Event(DAY, factor={"VIX": 1.0}), "unknown factor 'VIX'"),
        (Event("2024-01-04", levels={"B": 1.0}), "2024-01-04 is repeated"),
        (Event("2024-01-03", levels={"B": 1.0}), "backwards, from 2024-01-04 to 2024-01-03"),
        (Event("soon", levels={"B": 1.0}), "not ISO 8601"),
        (Event(2**63, levels={"B": 1.0}), "between the years"),
        (Event(1.5, levels={"B": 1.0}), "neither ISO 8601 nor integer"),
        (Event(DAY, add=["A"]), "cannot add A"),
        (Event(DAY, add=[""]), "not a name"),
        (Event(DAY, retire=["Z"]), "cannot retire Z"),
        (Event(DAY, retire=["A", "B", "C"]), "last asset"),
    ],
)
def test_a_bad_row_refuses_its_whole_message(event, message):
    run = Sampled("prices").push([Event("2024-01-02", levels={"A": 1.0, "B": 1.0})])
    good = Event("2024-01-04", levels={"A": 2.0, "C": 1.0}, add=["C"], factor=1.0)
    assert_refused_whole(run, [good, event], f"event 2 .*{message}")


@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"symbol": "A", "price": -1.0}, "price of A is -1"),
        ({"symbol": "A", "price": np.nan}, "A needs a price"),
        ({"symbol": "A", "price": "1"}, "not a number"),
        ({"symbol": "A", "bid": 1.0}, "A needs a price, or a bid and an ask"),
        ({"symbol": "A", "bid": 0.0, "ask": 2.0}, "bid of A is 0"),
        ({"symbol": "A", "bid": 1.0, "ask": np.inf}, "ask of A is infinite"),
        ({"symbol": "A", "price": 1.0, "time": 2**62 * 2 - 1}, "between the years"),
        ({"symbol": "A", "price": 1.0, "time": 2**80}, "between the years"),
        ({"price": 1.0}, "no symbol"),
        ({"levels": {"A": 1.0}}, "not a row"),
    ],
)
def test_a_bad_tick_refuses_its_whole_message(fields, message, count):
    events = [*random_ticks(0, count), Event(**{"time": at(999)} | fields)]
    assert_refused_whole(Sampled(), events, f"event {count + 1} .*{message}")


@pytest.mark.parametrize("value", [0.0, -36.98, np.inf, 1e200])
def test_a_bad_value_in_columns_names_its_asset_and_row(value):
    frame = pd.DataFrame(1.0, pd.date_range("2020-04-18", periods=4), ["other", "A", "B"])
    frame.iloc[0, 0] = frame.iloc[2, 2] = value
    assert_refused_whole(Sampled("prices"), as_table(frame), r"row 3 \(2020-04-20\): B is")
    ticks = as_ticks(random_ticks(0, 9, symbols="B"))
    ticks.price[6] = value
    assert_refused_whole(Sampled(), ticks, "row 7 .*price of B is")


def test_disorder_in_a_table_names_its_row():
    table = as_table(pd.DataFrame(1.0, pd.date_range("2020-04-18", periods=4), ["A", "B"]))
    repeated = replace(table, time=table.time[[0, 1, 1, 2]])
    assert_refused_whole(Sampled("levels"), repeated, "row 3: the time 2020-04-19 is repeated")
    assert_refused_whole(Sampled("levels").push(table), table, "row 1: time runs backwards")


def test_unknown_names_can_be_let_through():
    run = Sampled("returns", "A", ignore_unknown=True)
    run.push([Event(DAY, returns={"A": 1.0, "Z": 2.0})]).finish()
    assert (run.counters.periods, run.counters.ignored) == (1, 1)

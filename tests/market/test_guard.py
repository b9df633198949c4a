import pandas as pd
import pytest
from msgspec.structs import replace

from stream_volagg.market.events import Event
from stream_volagg.market.times import DAY, parse_time
from tests.market.helpers import Sampled, as_ticks, random_ticks

FUTURE = parse_time("2099-01-01")
ROWS = [
    Event(day.value, levels={"A": float(k), "B": float(k * k)})
    for k, day in enumerate(pd.bdate_range("2024-01-01", periods=60))
]
STREAMS = [
    ({"input": "levels"}, ROWS),
    ({"input": "levels", "every": "1w"}, ROWS),
    ({"every": "1min"}, random_ticks(0, 60)),
    ({"every": "refresh", "lateness": "5s"}, random_ticks(0, 60)),
]


@pytest.mark.parametrize(("settings", "events"), STREAMS)
@pytest.mark.parametrize("position", [0, 1, 30])
@pytest.mark.parametrize("clock", [False, True])
def test_an_event_from_the_future_leaves_no_trace(settings, events, position, clock):
    stray = Event(FUTURE, clock=True) if clock else replace(events[position], time=FUTURE)
    run = Sampled(**settings).push(events[:position], [stray], events[position:]).finish()
    assert run.returns.equals(Sampled(**settings).push(events).finish().returns)
    assert (run.counters.future, run.counters.late) == (1, 0)


def test_a_tick_from_the_future_in_a_file_is_dropped_too():
    events = random_ticks(0, 200)
    strayed = [*events[:99], replace(events[99], time=events[99].time + DAY), *events[99:]]
    run = Sampled().push(as_ticks(strayed))
    assert run.returns.equals(Sampled().push(events).returns)
    assert run.counters.future == 1


@pytest.mark.parametrize(("settings", "events"), STREAMS)
def test_a_real_gap_passes(settings, events):
    later = [replace(event, time=event.time + 700 * DAY) for event in events]
    run = Sampled(**settings).push(events, later[:1], [Event(events[-1].time, clock=True)])
    run.push(later[1:]).finish()
    assert run.returns.index[-1].year >= 2025
    assert (run.counters.future, run.counters.late) == (0, 0)


def test_monthly_rows_do_not_wait_for_each_other():
    run = Sampled("returns", "A")
    for count, month in enumerate(pd.date_range("2020-01-31", periods=12, freq="ME"), 1):
        run.push([Event(month.value, returns={"A": 1.0})])
        assert count < 3 or run.counters.periods == count


def test_the_end_of_the_data_releases_a_held_row():
    run = Sampled("levels").push([*ROWS, replace(ROWS[0], time="2025-01-01")])
    assert run.counters.periods == 59
    assert run.finish().counters.periods == 60

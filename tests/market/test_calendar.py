from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from stream_volagg.market.calendar import to_local, to_utc, zone_offsets
from stream_volagg.market.times import SECOND, format_time, parse_time

ZONES = ["America/New_York", "America/Santiago", "Australia/Lord_Howe", "Africa/Casablanca"]


@pytest.mark.parametrize("name", ZONES)
def test_conversions_equal_zoneinfo_through_a_year(name):
    zone, offsets = ZoneInfo(name), zone_offsets(name)
    for step in range(366 * 48):
        second = 1_704_067_200 + 1800 * step
        offset = datetime.fromtimestamp(second, zone).utcoffset().total_seconds()
        assert to_local(offsets, second * SECOND) == (second + int(offset)) * SECOND
        wall = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=second)
        assert to_utc(offsets, second * SECOND) == int(wall.timestamp()) * SECOND


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2024-07-05", "2024-07-05"),
        ("2024-07-05T09:30", "2024-07-05 13:30"),
        ("2024-01-05 09:30:00.1234567", "2024-01-05 14:30:00.1234567"),
        ("1962-01-05T09:30:00.000000001+01:00", "1962-01-05 08:30:00.000000001"),
    ],
)
def test_times_are_read_to_the_nanosecond_and_written_back(text, utc):
    time = parse_time(text, ZoneInfo("America/New_York"))
    assert time == pd.Timestamp(utc).value == parse_time(format_time(time))

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stream_volagg import Engine, Paper
from tests.risk.helpers import ASSETS, market, trained


def test_a_matrix_carries_the_names_of_the_covered_assets():
    engine = trained()
    engine.add_assets(["new"])
    for result in (engine.forecast, engine.horizon(5), engine.scenario(0.5)):
        frame, other = result.to_pandas(), result.to_polars()
        assert frame.loc["A", "C"] == other.filter(asset="A")["C"].item() == result.covariance[0, 2]
        assert tuple(frame.index) == tuple(frame.columns) == tuple(other["asset"]) == ASSETS
        frame.iloc[0, 0] = -1
        assert result.covariance[0, 0] > 0


def test_many_matrices_are_laid_out_as_pandas_lays_out_its_own():
    returns = pd.DataFrame(market(50)[0], pd.date_range("2024-01-01", periods=50), ASSETS)
    forecasts = Engine(ASSETS, Paper()).update_many(returns)
    frame = forecasts.to_pandas(returns.index)
    assert frame.index.equals(returns.ewm(alpha=0.06).cov().index)
    np.testing.assert_array_equal(frame.loc["2024-02-01"], forecasts.covariance[31])
    other = forecasts.to_polars(returns.index.to_numpy())
    assert other["time"].dtype == pl.Datetime and other["asset"][:4].to_list() == [*ASSETS, "A"]
    np.testing.assert_array_equal(other.select(ASSETS), frame)
    assert forecasts.to_polars()["time"][-1] == 49
    with pytest.raises(ValueError, match="50 forecasts and 2 times"):
        forecasts.to_pandas([1, 2])


def dated(layout, zone=None):
    days = pd.date_range("2024-01-01", periods=50, tz=zone, name="day")
    frame = pd.DataFrame(market(50)[0], days, ASSETS)
    if layout == "index":
        return frame
    return frame.reset_index() if layout == "column" else pl.from_pandas(frame.reset_index())


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("layout", ["index", "column", "polars"])
def test_a_frame_that_runs_newest_first_is_refused(layout, zone):
    engine, frame = Engine(ASSETS, Paper()), dated(layout, zone)
    with pytest.raises(ValueError, match=r"row 1 \(2024-02-18\) is not later"):
        engine.update_many(frame[::-1])
    assert engine.periods == 0
    assert len(engine.update_many(frame)) == 50


@pytest.mark.parametrize("layout", ["index", "column", "polars"])
def test_a_factor_of_other_dates_is_refused(layout):
    engine, level = Engine(ASSETS, Paper()), dated("index")["A"].cumsum()
    ahead = level.shift(1, freq="D")
    for factor in (ahead, {"level": ahead}, ahead.to_frame()):
        with pytest.raises(ValueError, match="align them"):
            engine.update_many(dated(layout), factor)
    assert len(engine.update_many(dated(layout), level)) == 50


def test_a_forecast_that_is_not_ready_is_an_empty_frame():
    forecast = Engine(ASSETS, Paper()).forecast
    assert forecast.to_pandas().empty and forecast.to_polars().is_empty()


def test_an_asset_never_replaces_a_column_of_labels():
    with pytest.raises(ValueError, match="'time' has the name of a column"):
        Engine(["time"], Paper()).update_many([0.1]).to_polars()

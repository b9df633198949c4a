import math

import numpy as np
import pytest

from stream_volagg import Engine, Paper
from stream_volagg.risk.stationarity import stationarity
from tests.risk.helpers import ASSETS, market

NO_FACTOR = np.empty((600, 0))


def share_rejected(simulate, runs=200):
    tests = [stationarity(*simulate(np.random.default_rng(seed))) for seed in range(runs)]
    return np.mean([test.p_value < 0.05 for test in tests])


def cauchy(random):
    return random.standard_cauchy((600, 3)), NO_FACTOR


def rounded(random):
    return random.normal(0, 0.7, (600, 2)).round(), NO_FACTOR


def gappy(random):
    returns = random.normal(size=(600, 6)) + random.normal(size=(600, 1))
    returns[random.random((600, 6)) < 0.2] = returns[:570, 3:] = np.nan
    return returns, NO_FACTOR


def explained(random):
    """Volatility triples at the end, as it did whenever the factor was as high."""
    states = (np.arange(600) % 100 >= 80) + 0.05 * random.normal(size=600)
    return random.normal(size=(600, 3)) * 3 ** states[:, None], states[:, None]


def new_territory(random):
    """The state domain knows the latest states from the latest periods alone."""
    return random.standard_t(5, (600, 3)), np.exp(np.arange(600.0) / 15)[:, None]


@pytest.mark.parametrize("simulate", [cauchy, rounded, gappy, explained, new_territory])
def test_stationary_markets_are_rejected_at_about_the_level(simulate):
    assert 0.01 <= share_rejected(simulate) <= 0.1


def test_without_the_factor_its_effect_is_a_change():
    assert share_rejected(lambda random: (explained(random)[0], NO_FACTOR), 20) == 1


def test_the_scores_say_what_changed():
    random = np.random.default_rng(0)
    returns = (random.normal(size=(600, 8)) + random.normal(size=(600, 1))) / math.sqrt(2)
    halved = stationarity(np.vstack([returns[:-20], returns[-20:] / 2]), NO_FACTOR)
    assert halved.p_value < 0.001 and halved.volatility_score < -3
    apart = stationarity(np.vstack([returns[:-20], random.normal(size=(20, 8))]), NO_FACTOR)
    assert apart.p_value < 0.05 and apart.correlation_score < -2.5 < apart.volatility_score


def test_one_outlier_is_no_change_of_regime():
    returns = np.random.default_rng(1).normal(size=(600, 3))
    returns[-1] = 1e6
    assert stationarity(returns, NO_FACTOR).p_value > 0.05


def test_the_alarm_waits_for_history_and_follows_the_level():
    returns, factor = market(500)
    returns[480:] *= 4
    forecasts = Engine(ASSETS, Paper(), alarm=0.0001).update_many(returns, factor)
    p_values, alarms = (forecasts.columns[f"stationarity.{own}"] for own in ("p_value", "alarm"))
    assert np.isnan(p_values[:100]).all() and not np.isnan(p_values[100:]).any()
    assert (alarms == (p_values < 0.0001)).all()
    assert forecasts[-1].alarm and not alarms[:480].any()

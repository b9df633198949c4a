"""Horizons, intervals and scenarios."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_volagg import Adaptive, Engine, Ewma, Paper
from tests.risk.helpers import ASSETS, MODELS, PORTFOLIOS, bits, market, trained


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("with_factor", [True, False])
def test_no_question_changes_the_engine(model, with_factor):
    returns, factor = market(300, gaps=0.02)
    engine, twin = (Engine(ASSETS, model, portfolios=PORTFOLIOS) for _ in range(2))
    for rows in np.split(np.arange(300), [40, 41, 170]):
        forecasts = [
            own.update_many(returns[rows], factor[rows] if with_factor else None)
            for own in (engine, twin)
        ]
        np.testing.assert_array_equal(*(own.covariance for own in forecasts))
        if with_factor and not isinstance(model, Ewma):
            engine.scenario(-0.8), engine.scenario(1e9)
        assert engine.weights() == twin.weights()
        engine.price([1, 2, 3]), engine.horizon(7), engine.uncertainty("equal")
        engine.stationarity(), engine.components()
        assert bits(engine) == bits(twin)


@pytest.mark.parametrize("model", MODELS[:2], ids=str)
def test_a_scenario_is_the_forecast_that_the_factor_would_have_given(model):
    returns, factor = market(800)
    engine, other = trained(model, 800, portfolios=PORTFOLIOS), Engine(ASSETS, model)
    factor[-1] = 0.9
    expected = other.update_many(returns, factor)[-1]
    scenario = engine.scenario(0.9)
    np.testing.assert_array_equal(scenario.covariance, expected.covariance)
    assert (scenario.state_weight, scenario.factors) == (expected.state_weight, {"factor": 0.9})
    calm = engine.scenario({"factor": -0.9})
    assert calm.portfolios["equal"].volatility < scenario.portfolios["equal"].volatility
    assert scenario.support > 20 and engine.scenario(50).support < 1


def test_support_counts_the_periods_under_the_kernel():
    engine, states = trained(Paper(bandwidth=0.5)), market()[1][:-1]
    expected = np.maximum(1 - ((states - 0.3) / 0.5) ** 2, 0).sum()
    assert engine.scenario(0.3).support == pytest.approx(expected, rel=0.01)


def test_a_scenario_that_means_nothing_is_refused():
    without = Engine(ASSETS, Paper())
    without.update_many(market()[0])
    for engine, factor, message in [
        (trained(), math.nan, "needs a factor that is finite"),
        (trained(), math.inf, "needs a factor that is finite"),
        (trained(), {"vix": 1}, "unknown factor 'vix'"),
        (trained(Ewma()), 1, "no state domain"),
        (trained(Adaptive(state_domain=False)), 1, "no state domain"),
        (trained(periods=5), 1, "warmed up"),
        (without, 4.2, "has no factor"),
    ]:
        with pytest.raises(ValueError, match=message):
            engine.scenario(factor)
    assert without.scenario({"derived": 0.1}).support > 0


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("shock", [0.3, 3])
def test_a_horizon_starts_at_the_forecast_and_reverts_to_the_mean(model, shock):
    returns = np.random.default_rng(0).normal(size=(1000, 3))
    returns[-15:] *= shock
    engine = Engine(ASSETS, model)
    engine.update_many(returns)
    np.testing.assert_array_equal(engine.horizon(1).covariance, engine.forecast.covariance)
    rates = [engine.horizon(h).covariance.trace() / h / 3 for h in (1, 2, 10, 100, 10_000)]
    assert (np.diff(np.abs(np.log(rates))) < 0).all()


def test_a_horizon_is_the_sum_of_its_periods():
    engine = trained(periods=300)
    today, returns = engine.forecast.covariance, market(300)[0][1:]
    weights = 0.5 ** (np.arange(299)[::-1] / 250)
    mean = ((returns.T * weights) @ returns + 20 * today) / (weights.sum() + 20)
    kept = [(1 + ahead / 3) ** -0.25 for ahead in range(10)]
    expected = sum(share * today + (1 - share) * mean for share in kept)
    np.testing.assert_allclose(engine.horizon(10).covariance, expected, rtol=1e-9)


def test_neither_an_old_bad_value_nor_long_spans_inflate_a_horizon():
    returns = np.random.default_rng(0).normal(size=(1000, 3))
    spans = np.ones_like(returns)
    returns[600, 0], spans[:, 1] = 1e9, 5
    returns[:, 1] = np.where(np.arange(1000) % 5, np.nan, returns[:, 1] * math.sqrt(5))
    engine = Engine(ASSETS, Paper(window=104, history=200))
    engine.update_many(returns, spans=spans)
    assert (engine.horizon(1000).covariance.diagonal() < 1500).all()


@given(st.integers(0, 10**6), st.floats(0, 0.6), st.sampled_from(["twin", "zero", "late", "peg"]))
def test_awkward_data_gives_valid_answers(seed, gaps, trouble):
    returns, factor = market(180, seed, gaps)
    late, pegged = np.arange(180) < 130, np.arange(180) > 40
    returns[:, 2] = {
        "twin": returns[:, 0],
        "zero": 0,
        "late": np.where(late, np.nan, returns[:, 2]),
        "peg": np.where(pegged, 0, returns[:, 2]),
    }[trouble]
    engine = Engine(ASSETS, Paper())
    engine.update_many(returns, factor.round())
    matrix = engine.horizon(20).covariance
    assert (matrix == matrix.T).all() and np.linalg.cholesky(matrix).trace() > 0
    with np.errstate(divide="raise", invalid="raise"):
        for weights in ([1, 0, -1], [0, 0, 1]):
            risk, doubt = engine.price(weights), engine.uncertainty(weights)
            assert risk.missing or 0 < risk.value_at_risk <= risk.expected_shortfall < math.inf
            assert risk.missing or 0 < doubt.lower < doubt.upper
        test = engine.stationarity()
    assert test.periods < 100 or 0 <= test.p_value <= 1


def test_annualised_figures_follow_the_square_root_rule():
    forecast = trained(portfolios=PORTFOLIOS).forecast
    yearly = forecast.annualised(256)
    np.testing.assert_array_equal(yearly.covariance, 256 * forecast.covariance)
    assert yearly.volatilities["B"] == 16 * math.sqrt(forecast.covariance[1, 1])
    assert yearly.portfolios["equal"].volatility == 16 * forecast.portfolios["equal"].volatility
    with pytest.raises(ValueError, match="periods in a year"):
        forecast.annualised(0)


def test_the_interval_of_a_moving_average_is_the_textbooks():
    from scipy import stats

    engine = Engine(["A"], Ewma(decay=1, window=50))
    engine.update_many(np.random.default_rng(0).uniform(-1, 1, 2000))
    doubt = engine.uncertainty([1], confidence=0.95)
    ends = doubt.volatility * np.sqrt(50 / stats.chi2(50).ppf([0.975, 0.025]))
    assert [doubt.lower, doubt.upper] == pytest.approx(ends, rel=0.002)
    assert doubt.standard_error == pytest.approx(doubt.volatility / 10, rel=0.005)


def test_the_error_tends_to_theorem_3_as_the_bandwidth_narrows():
    random = np.random.default_rng(0)
    engine = Engine(["A"], Paper(bandwidth=0.1))
    engine.update_many(random.normal(size=1000), np.append(random.uniform(-1, 1, 999), 0))
    limit = 2 / engine.components().relative_variance
    assert engine.uncertainty([1]).effective_periods == pytest.approx(limit, rel=0.2)


def test_heavy_tails_widen_the_interval():
    random, sizes = np.random.default_rng(0), []
    for returns in (random.normal(size=1000), random.standard_t(4, 1000)):
        engine = Engine(["A"], Ewma())
        engine.update_many(returns)
        sizes.append(engine.uncertainty([1]).effective_periods)
    assert sizes[0] > 2 * sizes[1]

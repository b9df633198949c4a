import numpy as np
import pytest
from scipy import stats

from stream_volagg.risk import value_at_risk_path
from stream_volagg.risk.tails import WINDOW, Tail

STUDENT = stats.t(4, scale=0.5**0.5)


@pytest.mark.parametrize("level", [0.6, 0.95, 0.99, 0.9999])
def test_with_no_history_the_tail_is_students(level):
    quantile = STUDENT.ppf(level)
    shortfall = STUDENT.expect(lb=quantile, conditional=True)
    assert Tail().multiples(level) == pytest.approx((quantile, shortfall), rel=1e-6)


def test_the_quantile_is_numpys_over_the_last_window():
    returns = np.random.default_rng(0).standard_t(5, 2500)
    path = value_at_risk_path(returns, np.full(2500, 2.0))
    for row in (400, 1000, 1001, 2499):
        losses = -returns[max(0, row - WINDOW) : row] / 2
        own, trust = np.quantile(losses, 0.99, method="weibull"), len(losses) / (len(losses) + 100)
        assert path[row] == pytest.approx(2 * (trust * own + (1 - trust) * STUDENT.ppf(0.99)))


@pytest.mark.parametrize("level", [0.95, 0.99])
@pytest.mark.parametrize("law", [stats.norm(), stats.t(3, scale=0.6), stats.gumbel_l(0.5, 0.8)])
def test_any_law_is_exceeded_at_the_level_and_by_the_shortfall(law, level):
    tail, ratios, count = Tail(), [], 40_000
    for gain in law.rvs(count, random_state=1).tolist():
        quantile, shortfall = tail.multiples(level)
        assert 0 < quantile <= shortfall
        if -gain > quantile:
            ratios.append(-gain / shortfall)
        tail.add(gain, 1.0)
    assert len(ratios) / count == pytest.approx(1 - level, rel=0.15)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("count", [0, 29, 30, 150, 1000])
def test_a_higher_level_never_gives_less(count):
    tail = Tail(np.random.default_rng(count).standard_t(4, count).tolist())
    quantiles = [tail.multiples(1 - chance)[0] for chance in np.geomspace(0.499, 1e-9, 300)]
    assert (np.diff(quantiles) >= 0).all()
    assert quantiles[-1] > max(tail.losses, default=0)


def test_no_row_sees_its_own_return_and_gaps_teach_nothing():
    returns, ones = np.random.default_rng(0).normal(size=300), np.ones(300)
    path = value_at_risk_path(returns, ones)
    shocked = value_at_risk_path(np.where(np.arange(300) == 200, -9, returns), ones)
    assert (shocked[:201] == path[:201]).all() and shocked[201] > path[201]
    holed = value_at_risk_path(
        np.insert(returns, [50, 50], [np.nan, 5]), np.insert(ones, [50, 50], [1, np.nan])
    )
    assert (np.delete(holed, [50, 51]) == path).all()


def test_neither_a_standstill_nor_a_run_of_gains_empties_the_tail():
    returns = np.random.default_rng(0).normal(size=1000)
    still = value_at_risk_path(np.append(returns, np.zeros(2000)), np.ones(3000))
    assert still[-1] == pytest.approx(still[1000], rel=0.02)
    assert value_at_risk_path(np.ones(1000), np.ones(1000))[-1] > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1]), "one length"),
        (([1, 2], [1, -1]), "row 1"),
        (([np.inf], [1]), "row 0"),
        (([1], [1], 99), "level"),
    ],
)
def test_bad_series_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        value_at_risk_path(*arguments)

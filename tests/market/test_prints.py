import numpy as np
import pytest

from tests.market.helpers import Sampled, assert_close, tick

WALK = np.cumsum(np.random.default_rng(0).normal(0, 1e-4, 600))


def sample(log_prices, extra=(), filter=True):
    events = [tick(second, "A", price) for second, price in enumerate(log_prices)]
    events = sorted([*events, *extra], key=lambda event: event.time)
    return Sampled(assets="A", filter=filter).push(events).finish()


@pytest.mark.parametrize("level", [-14, 0, 14])
@pytest.mark.parametrize("error", [0.005, -0.05, 5])
@pytest.mark.parametrize("pieces", [1, 3])
def test_a_bad_print_at_the_end_of_a_period_leaves_no_trace(level, error, pieces):
    run = sample(WALK + level, [tick(299.5, "A", WALK[299] + level + error)] * pieces)
    assert run.returns.equals(sample(WALK + level, filter=False).returns)
    assert run.counters.filtered == pieces


def test_the_filter_can_be_switched_off():
    run = sample(WALK, [tick(299.5, "A", 0.5)], filter=False)
    assert run.returns["A"].max() > 0.4
    assert run.counters.filtered == 0


def test_two_bad_prints_on_opposite_sides_do_not_confirm_each_other():
    run = sample(WALK, [tick(299.1, "A", 0.5), tick(299.2, "A", -0.5)])
    assert run.counters.filtered == 2
    assert run.returns.equals(sample(WALK).returns)


def test_a_real_jump_passes_in_its_own_period():
    prices = WALK + 0.1 * (np.arange(600) >= 270)
    run = sample(prices)
    assert run.returns.equals(sample(prices, filter=False).returns)
    assert run.counters.filtered == 0


def test_a_jump_on_the_last_tick_of_a_period_counts_in_the_next():
    returns = sample(WALK + 0.1 * (np.arange(600) >= 299)).returns["A"]
    assert list(np.flatnonzero(returns > 0.05)) == [4]
    assert_close(returns.sum(), WALK[-1] + 0.1 - WALK[59])


def test_the_filter_follows_a_lasting_rise_in_volatility():
    steps = np.random.default_rng(1).normal(0, 1e-4, 3000) * np.repeat([1, 50], [600, 2400])
    prices = np.cumsum(steps)
    assert sample(prices).returns[-30:].equals(sample(prices, filter=False).returns[-30:])


def test_a_price_that_never_moved_is_guarded_too():
    run = sample(np.zeros(600), [tick(299.5, "A", 0.5)])
    assert (run.returns["A"] == 0).all()

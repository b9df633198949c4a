import numpy as np
import pytest
from scipy import integrate, stats

from stream_volagg.evaluation import AffineModel


def test_bond_coefficients_solve_the_papers_equations():
    def slopes(_, values):
        return [-0.5 * values[1] - 0.0110, -0.0137 * values[1] - values[1] ** 2 / 2 + 0.0074]

    years = [1 / 12, 2, 8, 30]
    solved = integrate.solve_ivp(slopes, (0, 30), [0, 0], t_eval=years, rtol=1e-11, atol=1e-14)
    assert np.array(AffineModel().bond_coefficients(years)) == pytest.approx(solved.y, rel=1e-8)


def test_steps_follow_the_exact_transition_law():
    # A long step, over which an Euler scheme would be far off.
    state = AffineModel(reversion=0.8, step=1.0).simulate(200, seed=0).state
    c = 2 * -0.8 / np.expm1(-0.8)
    ranks = stats.ncx2.cdf(2 * c * state[1:], 2, 2 * c * state[:-1] * np.exp(-0.8))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    variance = stats.ncx2.var(2, 2 * c * state * np.exp(-0.8)) / (2 * c) ** 2
    assert AffineModel(reversion=0.8, step=1.0).state_variance(state) == pytest.approx(variance)


def test_the_first_state_is_invariant():
    states = [AffineModel().simulate(1, seed).state[0] for seed in range(500)]
    assert stats.kstest(states, stats.gamma(1, scale=1 / 0.0274).cdf).pvalue > 0.01


def test_the_truth_whitens_the_next_returns():
    path = AffineModel().simulate(10_000, seed=1)
    roots = np.linalg.cholesky(path.truth[:-1])
    shocks = np.linalg.solve(roots, path.periods.returns[1:, :, None])[..., 0]
    assert np.abs(np.cov(shocks.T) - np.eye(5)).max() < 0.06


def test_the_factor_and_the_truth_are_as_of_the_end_of_their_row():
    path = AffineModel().simulate(50, seed=2)
    factor = path.periods.factors["1M"]
    assert np.diff(factor) == pytest.approx(path.periods.returns[1:, 0])
    assert np.corrcoef(factor, path.truth[:, 0, 0])[0, 1] == pytest.approx(1)


def test_the_seed_decides_the_path():
    first, again, other = (AffineModel().simulate(20, seed).yields for seed in (1, 1, (1, 1)))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reversion": 0}, "reversion must be positive"),
        ({"maturities": (1, 2)}, "need 1 values of noise"),
        ({"maturities": (5, 4, 3, 2, 1)}, "ascend"),
        ({"noise_correlation": (0.9, -0.9, 0, 0.9, 0, 0)}, "positive definite"),
    ],
)
def test_bad_parameters_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        AffineModel(**changes)


def test_a_path_cannot_run_past_the_last_time_that_can_be_held():
    with pytest.raises(ValueError, match="periods must be from 1 to"):
        AffineModel().simulate(1_000_000)

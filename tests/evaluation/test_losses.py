import numpy as np
import pytest
from scipy import stats

from stream_volagg.evaluation import losses


def random_matrices(rng, count=6, size=4):
    roots = rng.normal(size=(count, size, 3 * size))
    return roots @ roots.mT


def test_inverse_scores_match_their_definitions():
    rng = np.random.default_rng(0)
    matrices, returns = random_matrices(rng), rng.normal(size=(6, 4))
    scores = losses.inverse_scores(matrices, returns)
    for row, (matrix, values) in enumerate(zip(matrices, returns, strict=True)):
        weights = np.linalg.inv(matrix).sum(axis=1) / np.linalg.inv(matrix).sum()
        expected = stats.multivariate_normal(cov=matrix).logpdf(values)
        assert scores["loglik"][row] == pytest.approx(expected)
        assert scores["minvar_return"][row] == pytest.approx(weights @ values)
        assert scores["minvar_volatility"][row] ** 2 == pytest.approx(weights @ matrix @ weights)


def test_entropy_and_quadratic_losses_match_the_paper():
    rng = np.random.default_rng(1)
    matrices, truths = random_matrices(rng), random_matrices(rng)
    ratios = np.linalg.inv(truths) @ matrices
    entropy = np.trace(ratios, axis1=1, axis2=2) - np.log(np.linalg.det(ratios)) - 4
    quadratic = [np.trace(error @ error) for error in matrices - truths]
    assert losses.entropy_loss(matrices, truths) == pytest.approx(entropy)
    assert losses.quadratic_loss(matrices, truths) == pytest.approx(quadratic)


@pytest.mark.parametrize("spoiled", [-1.0, np.nan])
def test_only_the_matrix_without_an_inverse_gives_nan(spoiled):
    rng = np.random.default_rng(2)
    truths = random_matrices(rng)
    matrices = truths.copy()
    matrices[2, 1, 1] = spoiled
    loglik = losses.inverse_scores(matrices, rng.normal(size=(6, 4)))["loglik"]
    for values in (loglik, losses.entropy_loss(matrices, truths)):
        assert np.flatnonzero(np.isnan(values)).tolist() == [2]


def test_realised_covariance_averages_what_was_observed():
    returns = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, np.nan]])
    realised = losses.realised_covariance(returns, np.arange(3), 1)
    assert realised[1] == pytest.approx(np.array([[35 / 3, 7], [7, 10]]))
    assert np.isnan(realised[[0, 2]]).all()

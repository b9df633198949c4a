"""Simulated markets, and the checks that every forecast must pass."""

import numpy as np
import polars as pl

from stream_volagg import Adaptive, Ewma, Paper

MODELS = {
    "adaptive": Adaptive(),
    "adaptive-time": Adaptive(state_domain=False),
    "paper": Paper(),
    "paper-fixed": Paper(bandwidth=0.8, window=30, history=120),
    "paper-unlimited": Paper(decay="auto", window=None, history=None, kernel="gaussian"),
    "ewma": Ewma(),
    "moving-average": Ewma(decay=1, window=50),
}


def names(size):
    return [f"A{i}" for i in range(size)]


def wandering_factor(periods, rng, persistence=0.97):
    shocks = rng.normal(size=periods) * np.sqrt(1 - persistence**2)
    factor = np.zeros(periods)
    for t in range(1, periods):
        factor[t] = persistence * factor[t - 1] + shocks[t]
    return factor


def market(periods, size, seed=0, correlation=0.5, slope=0.0, persistence=0.97):
    """Returns with a volatility of 1% × exp(slope × the factor at their start), and the factor."""
    rng = np.random.default_rng(seed)
    factor = wandering_factor(periods, rng, persistence)
    common, own = rng.normal(size=(periods, 1)), rng.normal(size=(periods, size))
    noise = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    return 0.01 * np.exp(slope * np.r_[0, factor[:-1]])[:, None] * noise, factor


def panel(folder, name):
    values = pl.read_csv(next(folder.glob(f"panels/{name}.*")), infer_schema_length=None)[:, 1:]
    values = values.to_numpy().astype(float)
    return values[:, :-1], values[:, -1]


def correlations(matrices):
    scales = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return matrices / scales[..., :, None] / scales[..., None, :]


def log_likelihood(matrices, returns):
    distances = (np.linalg.solve(matrices, returns[..., None])[..., 0] * returns).sum(axis=1)
    constant = returns.shape[1] * np.log(2 * np.pi)
    return -0.5 * np.mean(constant + np.linalg.slogdet(matrices)[1] + distances)


def assert_valid(forecast):
    matrix = forecast.covariance
    assert matrix.shape == (len(forecast.assets),) * 2
    assert matrix.dtype == np.float64
    assert np.isfinite(matrix).all()
    assert (matrix == matrix.T).all()
    assert 0 <= forecast.state_weight <= 1
    np.linalg.cholesky(matrix)


def assert_same(left, right):
    """Equal to the last bit."""
    np.testing.assert_array_equal(left.covariance, right.covariance)
    np.testing.assert_array_equal(left.state_weight, right.state_weight)
    np.testing.assert_array_equal(left.repaired, right.repaired)

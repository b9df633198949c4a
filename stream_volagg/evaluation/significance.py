"""Tests of significance: is one forecaster better than another, and is a value at risk right?"""

import math

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stream_volagg.market.events import Floats

# With fewer periods a long-run variance means nothing.
MIN_PERIODS = 10


class Significance(msgspec.Struct, frozen=True):
    """A test's statistic, and the chance of one as extreme if the null hypothesis holds."""

    statistic: float
    p_value: float


class Difference(Significance, frozen=True):
    """A difference of mean losses, with its standard error and the lags that this allows for."""

    mean: float
    standard_error: float
    lags: int


def diebold_mariano(losses: ArrayLike, others: ArrayLike, *, lags: int | None = None) -> Difference:
    """Test that two series of losses have the same mean, against either being lower.

    A negative statistic favours `losses`. The standard error is Newey and West's, so it holds under
    heteroskedasticity and autocorrelation; `lags` is by default chosen from the persistence of the
    differences. The p-value is Student's. Periods where either loss is NaN are left out.

    >>> rng = np.random.default_rng(0)
    >>> diebold_mariano(rng.normal(0, 1, 500), rng.normal(1, 1, 500)).p_value < 0.001
    True
    """
    gaps = _differences(losses, others)
    count = len(gaps)
    if lags is not None and not 0 <= lags < count:
        raise ValueError(f"lags must be from 0 to {count - 1}, not {lags}")
    mean = float(gaps.mean())
    spread = float(np.ptp(gaps))
    if spread == 0:
        statistic = math.copysign(math.inf, mean) if mean else 0.0
        return Difference(statistic, 0.0 if mean else 1.0, mean, 0.0, lags or 0)
    # Losses are fourth powers of returns, whose squares can leave the range of a float.
    centred = (gaps - mean) / spread
    lags = _plug_in_lags(centred) if lags is None else lags
    error = spread * math.sqrt(_long_run_variance(centred, lags) / (count - 1))
    p_value = 2 * float(special.stdtr(count - 1, -abs(mean / error)))
    return Difference(mean / error, p_value, mean, error, lags)


def _differences(losses: ArrayLike, others: ArrayLike) -> Floats:
    first, second = np.asarray(losses, dtype=float), np.asarray(others, dtype=float)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(
            f"the losses must be two series of one length, not {first.shape} and {second.shape}"
        )
    if np.isinf(first).any() or np.isinf(second).any():
        raise ValueError("the losses hold an infinite value")
    gaps = first - second
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < MIN_PERIODS:
        raise ValueError(f"the test needs {MIN_PERIODS} periods with both losses, not {len(gaps)}")
    return gaps


def _plug_in_lags(centred: Floats) -> int:
    """`1.1447 (α T)^(1/3)` with `α = (2ρ / (1 - ρ²))²`, and at least `4 (T/100)^(2/9)`."""
    count = len(centred)
    persistence = np.clip(centred[1:] @ centred[:-1] / (centred @ centred), -0.99, 0.99)
    plug_in = 1.1447 * ((2 * persistence / (1 - persistence**2)) ** 2 * count) ** (1 / 3)
    return int(min(max(plug_in, 4 * (count / 100) ** (2 / 9)), count / 4))


def _long_run_variance(centred: Floats, lags: int) -> float:
    """`γ0 + 2 Σ (1 - k/(lags+1)) γk`, as the mean square of moving sums, so never negative."""
    sums = np.convolve(centred, np.ones(lags + 1))
    return float(sums @ sums) / ((lags + 1) * len(centred))


def kupiec(exceeded: ArrayLike, level: float = 0.99) -> Significance:
    """Test that a value at risk at `level` is exceeded as often as it should be, and no more.

    `exceeded` says for each period whether the loss went beyond it.

    >>> round(kupiec([True] * 8 + [False] * 242).p_value, 4)
    0.0054
    """
    hits = _flags(exceeded)
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.99, not {level}")
    over, under = int(hits.sum()), int((~hits).sum())
    promised = over * math.log1p(-level) + under * math.log(level)
    return _likelihood_ratio(2 * (_best_loglik(over, under) - promised), 1)


def christoffersen(exceeded: ArrayLike, level: float | None = None) -> Significance:
    """Test that an exceedance is no likelier straight after another.

    With `level` it is the test of conditional coverage, which adds Kupiec's statistic and so asks
    that the rate be right as well.

    >>> christoffersen([True] * 5 + [False] * 495).p_value < 0.001
    True
    """
    hits = _flags(exceeded)
    calm, calm_hit, hit_calm, hit_hit = np.bincount(2 * hits[:-1] + hits[1:], minlength=4)
    markov = _best_loglik(calm_hit, calm) + _best_loglik(hit_hit, hit_calm)
    ratio = 2 * (markov - _best_loglik(calm_hit + hit_hit, calm + hit_calm))
    if level is None:
        return _likelihood_ratio(ratio, 1)
    return _likelihood_ratio(ratio + kupiec(hits, level).statistic, 2)


def _flags(exceeded: ArrayLike) -> np.ndarray:
    values = np.asarray(exceeded)
    if values.ndim != 1 or not len(values) or not np.isin(values, (0, 1)).all():
        raise ValueError("exceeded must be a series of true and false, one for each period")
    return values.astype(bool)


def _best_loglik(hits: int, misses: int) -> float:
    """The Bernoulli log-likelihood at the observed rate."""
    total = max(hits + misses, 1)
    return float(special.xlogy(hits, hits / total) + special.xlogy(misses, misses / total))


def _likelihood_ratio(statistic: float, freedom: int) -> Significance:
    statistic = max(statistic, 0.0)
    return Significance(statistic, float(special.chdtrc(freedom, statistic)))

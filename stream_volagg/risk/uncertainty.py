"""Standard errors and intervals for a portfolio's volatility."""

import math

import numpy as np

from ..estimators.arrays import Vector
from . import history
from .figures import PortfolioRisk, Uncertainty

# Gaussian returns over a RiskMetrics volatility are about t(32), with this var(z²) / E[z²]².
_GAUSSIAN_SPREAD = 2.2
# The Gaussian value counts as this many periods of history.
_PRIOR_PERIODS = 100
_CAP = 8.0


def uncertainty(
    risk: PortfolioRisk, relative_variance: float, past: Vector, confidence: float
) -> Uncertainty:
    """The estimated variance is taken as σ² χ²(n) / n, with n set by its relative variance."""
    from scipy import special

    periods = math.nan if risk.missing else 2 / (relative_variance * _heaviness(past))
    outside = (1 - confidence) / 2
    high, low = special.chdtri(periods, [outside, 1 - outside]).tolist()
    return Uncertainty(
        volatility=risk.volatility,
        standard_error=risk.volatility / math.sqrt(2 * periods),
        lower=risk.volatility * math.sqrt(periods / high),
        upper=risk.volatility * math.sqrt(periods / low) if low else math.inf,
        confidence=confidence,
        effective_periods=periods,
        missing=risk.missing,
    )


def _heaviness(past: Vector) -> float:
    """How many times more its squared returns vary than Gaussian ones: (kurtosis − 1) / 2."""
    squares = np.square(
        [min(abs(gain) / scale, _CAP) for gain, scale in history.filtered(past) if scale]
    )
    if not squares.any():
        return 1.0
    own = squares.var() / squares.mean() ** 2 / _GAUSSIAN_SPREAD
    return 1 + max(float(own) - 1, 0.0) * len(squares) / (len(squares) + _PRIOR_PERIODS)

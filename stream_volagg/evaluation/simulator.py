"""Bond yields from a one-state affine term structure, whose true covariance is known."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stream_volagg.market.events import Floats, Periods

_FIRST_FRIDAY = int(np.datetime64("2000-01-07", "ns").astype(np.int64))
_YEAR = 52 * 7 * 86_400 * 10**9


@dataclass(frozen=True)
class SimulatedPath:
    """One history of yields.

    `periods` has their changes, with the shortest yield as the factor. `truth[t]` is the covariance
    of the changes in row `t + 1` given the state at the end of row `t`, and nothing else: earlier
    observation errors are unknown to it. `state` and `yields` have one row more, as they begin
    before the first change.
    """

    periods: Periods
    truth: Floats
    state: Floats
    yields: Floats


@dataclass(frozen=True)
class AffineModel:
    """The simulation of Fan, Fan and Lv (2006), whose parameters are the defaults.

    The state follows `ds = (drift - reversion s) dt + sqrt(s) dW`, and the short rate is
    `base_rate + rate_loading s`. Yields are affine in the state. All but the first are observed
    with Gaussian errors, correlated across maturities and independent over time. Maturities and
    `step` are in years.

    >>> path = AffineModel().simulate(1200, seed=1)
    >>> path.periods.assets, path.truth.shape
    (('1M', '2Y', '4Y', '6Y', '8Y'), (1200, 5, 5))
    """

    drift: float = 0.5
    reversion: float = 0.0137
    base_rate: float = 0.0110
    rate_loading: float = 0.0074
    maturities: tuple[float, ...] = (1 / 12, 2, 4, 6, 8)
    noise: tuple[float, ...] = (0.0119, 0.0144, 0.0155, 0.0159)
    # The upper triangle, row by row.
    noise_correlation: tuple[float, ...] = (0.9727, 0.9511, 0.9371, 0.9950, 0.9877, 0.9978)
    step: float = 1 / 52

    def __post_init__(self) -> None:
        for name in ("drift", "reversion", "rate_loading", "step", "maturities", "noise"):
            value = np.asarray(getattr(self, name))
            if not (np.isfinite(value) & (value > 0)).all():
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        if not math.isfinite(self.base_rate):
            raise ValueError(f"base_rate must be finite, not {self.base_rate}")
        if not self.maturities or (np.diff(self.maturities) <= 0).any():
            raise ValueError(f"maturities must ascend, not {self.maturities}")
        noisy = len(self.maturities) - 1
        if (len(self.noise), len(self.noise_correlation)) != (noisy, math.comb(noisy, 2)):
            raise ValueError(
                f"{noisy + 1} maturities need {noisy} values of noise and "
                f"{math.comb(noisy, 2)} of noise_correlation"
            )
        if not (np.linalg.eigvalsh(self.noise_covariance()[1:, 1:]) > 0).all():
            raise ValueError("noise_correlation is not positive definite")

    def noise_covariance(self) -> Floats:
        """The covariance of the observation errors; the first yield has none."""
        upper = np.zeros((len(self.noise),) * 2)
        upper[np.triu_indices(len(upper), 1)] = self.noise_correlation
        correlation = upper + upper.T + np.eye(len(upper))
        return np.pad(correlation * np.outer(self.noise, self.noise), (1, 0))

    def bond_coefficients(self, maturities: ArrayLike) -> tuple[Floats, Floats]:
        """`A` and `B` in a bond's price `exp(A - B s)`, at each maturity.

        They solve `A' = -drift B - base_rate` and `B' = rate_loading - reversion B - B²/2` from
        zero. That is a Riccati equation with constant coefficients, so the solution is exact.
        """
        years = np.asarray(maturities, dtype=float)
        root = math.sqrt(self.reversion**2 + 2 * self.rate_loading)
        decayed = -np.expm1(-root * years)
        shortfall = (self.reversion - root) * decayed / (2 * root)
        slope = self.rate_loading * decayed / (root * (1 + shortfall))
        area = (root - self.reversion) * years + 2 * np.log1p(shortfall)
        return -self.drift * area - self.base_rate * years, slope

    def state_variance(self, state: Floats) -> Floats:
        """`Var(s[t+1] | s[t])`."""
        kept = math.exp(-self.reversion * self.step)
        elapsed = -math.expm1(-self.reversion * self.step) / self.reversion
        return state * kept * elapsed + self.drift * elapsed**2 / 2

    def simulate(self, periods: int = 1200, seed: int | tuple[int, ...] = 0) -> SimulatedPath:
        """Draw `periods` changes of the yields. The same seed gives the same path."""
        spacing = max(round(self.step * _YEAR), 1)
        most = (np.iinfo(np.int64).max - _FIRST_FRIDAY) // spacing
        if not 1 <= periods <= most:
            raise ValueError(f"periods must be from 1 to {most:,}, as times end in 2262: {periods}")
        rng = np.random.default_rng(seed)
        state = self._draw_states(rng, periods)
        years = np.array(self.maturities)
        intercept, slope = self.bond_coefficients(years)
        noise = self.noise_covariance()
        yields = (np.outer(state, slope) - intercept) / years
        shocks = rng.standard_normal((periods + 1, len(self.noise)))
        yields[:, 1:] += shocks @ np.linalg.cholesky(noise[1:, 1:]).T
        exposure = np.outer(slope / years, slope / years)
        # A change holds two errors: its own and the one before.
        truth = self.state_variance(state[1:])[:, None, None] * exposure + 2 * noise
        time = _FIRST_FRIDAY + spacing * np.arange(periods)
        names = tuple(f"{m * 12:g}M" if m < 1 else f"{m:g}Y" for m in self.maturities)
        changes = Periods(time, names, np.diff(yields, axis=0), factors={names[0]: yields[1:, 0]})
        return SimulatedPath(changes, truth, state, yields)

    def _draw_states(self, rng: np.random.Generator, periods: int) -> Floats:
        """Start from the invariant gamma law, then take exact noncentral chi-squared steps."""
        scale = -math.expm1(-self.reversion * self.step) / (4 * self.reversion)
        pull = math.exp(-self.reversion * self.step) / scale
        draw = functools.partial(rng.noncentral_chisquare, 4 * self.drift)
        states = [rng.gamma(2 * self.drift, 1 / (2 * self.reversion))]
        for _ in range(periods):
            states.append(scale * draw(pull * states[-1]))
        return np.array(states)

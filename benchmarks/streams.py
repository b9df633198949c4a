"""The simulated stream on which the engine's benchmarks run."""

import numpy as np
from scipy.signal import lfilter


def asset_names(size: int) -> list[str]:
    return [f"A{i}" for i in range(size)]


def stream(periods: int, size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Returns correlated at 0.5, whose volatility follows a persistent factor; and the factor."""
    rng = np.random.default_rng(seed)
    factor = lfilter([0.2], [1, -0.98], rng.normal(size=periods + 1))
    noise = rng.normal(size=(periods, size)) + rng.normal(size=(periods, 1))
    return 0.007 * np.exp(0.4 * factor[:-1, None]) * noise, factor[1:]

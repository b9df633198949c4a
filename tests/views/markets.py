"""Simulated markets with sectors, a factor that moves volatility, listings and gaps."""

import numpy as np
import polars as pl

from stream_volagg.market.events import Periods
from stream_volagg.market.times import DAY, parse_time

SCRIPT = "<script>alert(1)</script>"
ODD_NAMES = (
    SCRIPT,
    "<b>bold</b> &amp; <br>",
    '<a href="#x">%{z}</a>',
    "$x^2$ ${data}",
    "<!--<script>",
    "__proto__",
)


def names(size):
    return tuple(f"S{index:03d}" for index in range(size))


def market(rows, assets, *, gaps=False, seed=0, step=DAY, start="2015-01-01"):
    """With `gaps`, the second asset lists late, the third leaves, and the fourth has a hole."""
    random, size = np.random.default_rng(seed), len(assets)
    factor = np.zeros(rows + 1)
    for row, shock in enumerate(random.standard_normal(rows)):
        factor[row + 1] = 0.98 * factor[row] + 0.15 * shock
    sectors = random.standard_normal((rows, 7))[:, random.integers(7, size=size)]
    common = random.standard_t(6, (rows, 1)) * random.uniform(0.3, 1, size)
    shocks = common + 0.8 * sectors + random.standard_normal((rows, size))
    returns = 0.006 * random.uniform(0.6, 1.8, size) * np.exp(factor[:-1, None] / 2) * shocks
    if gaps:
        returns[: rows // 2, 1::10] = np.nan
        returns[2 * rows // 3 :, 2::25] = np.nan
        returns[rows // 4 : rows // 2, 3::25] = np.nan
        returns[:, 1:][random.random((rows, size - 1)) < 0.01] = np.nan
    time = parse_time(start) + step * np.arange(rows)
    return Periods(time, tuple(assets), returns, None, {"stress": factor[1:]})


def write_csv(path, periods):
    columns = dict(zip(periods.assets, periods.returns.T, strict=True)) | periods.factors
    frame = pl.DataFrame({"time": periods.time.astype("datetime64[ns]"), **columns})
    frame.fill_nan(None).write_csv(path)
    return path


def events(periods):
    for row, time in enumerate(periods.time.tolist()):
        values = zip(periods.assets, periods.returns[row].tolist(), strict=True)
        returns = {name: value for name, value in values if not np.isnan(value)}
        factor = {name: own[row].item() for name, own in periods.factors.items()}
        yield {"time": time, "returns": returns, "factor": factor}

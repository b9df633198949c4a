"""The paper's Table 1: its bonds and currencies on the Federal Reserve's series."""

from pathlib import Path

import numpy as np
import pages
from simulation import PUBLISHED_PE, TO_PAPER_UNITS, Study

from stream_volagg import Adaptive, Paper
from stream_volagg.evaluation import Evaluation, evaluate
from stream_volagg.market.events import Periods
from stream_volagg.replay import read_periods
from stream_volagg.settings import Settings

BONDS = ("DTB3", "DGS2", "DGS5", "DGS7", "DGS10", "DGS30")
CURRENCIES = ("CAD", "AUD", "EUR", "GBP", "CHF")
LABELS = ("paper/time", "paper/state", "paper", "adaptive")
# Time, state and aggregated, for k = 0, 1 and 2.
PUBLISHED = {
    "Bonds": [
        (3.837e-3, 3.767e-3, 3.756e-3),
        (1.643e-3, 1.557e-3, 1.555e-3),
        (1.013e-3, 1.011e-3, 9.933e-4),
    ],
    "Currencies": [
        (4.795e-3, 4.913e-3, 4.755e-3),
        (1.681e-3, 1.855e-3, 1.652e-3),
        (8.979e-4, 1.184e-3, 8.937e-4),
    ],
}


def between(periods: Periods, first: str, last: str) -> Periods:
    days = periods.time.astype("datetime64[ns]").astype("datetime64[D]")
    kept = (days >= np.datetime64(first)) & (days <= np.datetime64(last))
    spans = None if periods.spans is None else periods.spans[kept]
    factors = {name: values[kept] for name, values in periods.factors.items()}
    return Periods(periods.time[kept], periods.assets, periods.returns[kept], spans, factors)


def _score(periods: Periods, weeks: int) -> Evaluation:
    models = {"paper": Paper(), "adaptive": Adaptive()}
    return evaluate(periods, models, warm_up=len(periods) - weeks, components=True)


def bonds(data: Path) -> Evaluation:
    files = [data / "levels" / name for name in ("treasury_daily.csv", "tbill3m_daily.csv")]
    settings = Settings(input="levels", assets=BONDS, factor=("DGS5",), every="1w")
    return _score(between(read_periods(files, settings), "1977-03-01", "2002-02-16"), 150)


def currencies(data: Path, factor: str) -> Evaluation:
    settings = Settings(input="prices", assets=CURRENCIES, factor=(factor,), every="1w")
    periods = read_periods(data / "levels" / "fx_daily.csv", settings)
    return _score(between(periods, "1985-09-08", "2005-08-20"), 142)


def _errors(result: Evaluation, k: int) -> np.ndarray:
    scores = [result.scores[label] for label in LABELS]
    return np.array([one.ape[k] if k else one.pe for one in scores])


def _row(label: str, ours: np.ndarray, published: tuple[float, ...]) -> list[str]:
    def cells(values: tuple[float, ...]) -> list[str]:
        return [*(f"{value:.3e}" for value in values), f"{values[2] / values[0] - 1:+.1%}"]

    return [label, *cells(published), *cells(tuple(ours[:3])), f"{ours[3]:.3e}"]


def table_one(data: Path, study: Study) -> str:
    by_factor = {factor: currencies(data, factor) for factor in CURRENCIES}
    results = {"Bonds": (bonds(data), 1.0), "Currencies": (by_factor["EUR"], TO_PAPER_UNITS)}
    rows = [
        _row(f"{block}, k = {k}", scale * _errors(result, k), PUBLISHED[block][k])
        for block, (result, scale) in results.items()
        for k in range(3)
    ]
    simulated = np.array([study.mean("pe", name) for name in (*PUBLISHED_PE, "Adaptive")])
    rows.append(_row("Simulation, k = 0", simulated, tuple(PUBLISHED_PE.values())))
    columns = ["state", "aggregated", "against time"]
    headings = ["", "Published: time", *columns, "Here: time", *columns, "Adaptive"]

    gaps = {
        factor: _errors(result, 0)[2] / _errors(result, 0)[0] - 1
        for factor, result in by_factor.items()
    }
    shown = ", ".join(f"{name} {gap:+.1%}" for name, gap in gaps.items())
    tests = [
        f"{block.lower()} {result.scores['paper/time'].versus_reference['pe'].p_value:.2f}"
        for block, (result, _) in results.items()
    ]
    return (
        f"{pages.table(headings, rows)}\n\n"
        f"Diebold–Mariano p-values of the aggregate against the time domain, at k = 0: "
        f"{', '.join(tests)}.\nWith each currency as the factor in turn, the aggregate's PE "
        f"against the time domain's is\n{shown}."
    )

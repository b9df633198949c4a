"""Answers that follow from a forecast: portfolios, horizons, intervals, scenarios, stationarity."""

from .figures import Horizon, PortfolioRisk, Scenario, Stationarity, Uncertainty
from .options import RiskOptions
from .tails import value_at_risk_path

__all__ = [
    "Horizon",
    "PortfolioRisk",
    "RiskOptions",
    "Scenario",
    "Stationarity",
    "Uncertainty",
    "value_at_risk_path",
]

"""Scoring forecasts: walk-forward comparisons, tests of significance, simulation and sweeps."""

from stream_volagg.evaluation.backtest import evaluate
from stream_volagg.evaluation.scores import Evaluation, Exceedances, Scores
from stream_volagg.evaluation.significance import (
    Difference,
    Significance,
    christoffersen,
    diebold_mariano,
    kupiec,
)
from stream_volagg.evaluation.simulator import AffineModel, SimulatedPath
from stream_volagg.evaluation.sweeps import SweepProgress, sweep

__all__ = [
    "AffineModel",
    "Difference",
    "Evaluation",
    "Exceedances",
    "Scores",
    "Significance",
    "SimulatedPath",
    "SweepProgress",
    "christoffersen",
    "diebold_mariano",
    "evaluate",
    "kupiec",
    "sweep",
]

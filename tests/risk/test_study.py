"""Short versions of the figures in docs/risk.md."""

import importlib
from pathlib import Path

import pytest

from stream_volagg import Adaptive, Paper

ROOT = Path(__file__).parents[2]


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "replay")
    return importlib.import_module("risk")


def test_the_value_at_risk_is_exceeded_on_about_one_day_in_a_hundred(study, market_data):
    tests = [study.Backtest.of(panel, Adaptive()) for panel in study.daily_panels(market_data)]
    assert len(tests) == 6
    assert 0.008 <= study.Backtest.pooled(tests).exceeded.mean() <= 0.013


def test_reversion_beats_scaling_on_most_panels(study, market_data):
    panels = study.daily_panels(market_data)
    gains = [study.horizon_gains(panel, Adaptive(), step=20)[0] for panel in panels]
    assert sum(gain > 0 for gain in gains) >= 4


def test_the_papers_intervals_cover_the_truth(study):
    assert 0.85 <= study.coverage(study.markov, Paper(), paths=200) <= 0.95


@pytest.mark.parametrize("name", ["5 assets, Gaussian", "5 assets, t(5)"])
def test_the_stationarity_test_keeps_its_level_and_catches_a_doubling(study, name):
    stationary, caught, _ = study.rejections(study.SIMULATIONS[name], paths=80)
    assert stationary <= 0.1 and caught >= 0.9

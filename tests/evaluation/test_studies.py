"""The scripts in replay/, on little enough data to be quick."""

import csv
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "replay")
    return importlib.import_module


def test_the_simulation_gives_the_papers_ordering_and_table(script, market_data):
    study = script("simulation").run(paths=12)
    assert study.series["pe"]["State"].shape == study.true_variance.shape == (12, 150)
    assert study.mean("quadratic", "Aggregated") < study.mean("quadratic", "Time") / 2
    assert 0.012 < study.mean("pe", "Aggregated") < 0.026
    blocks = script("simulation").blocks(study)
    blocks["table-1"] = script("empirical").table_one(market_data, study)
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    assert all(f"<!-- /{name} -->" in page for name in blocks)
    assert "nan" not in "".join(blocks.values())


def test_the_real_samples_are_the_papers(script, market_data):
    empirical = script("empirical")
    spans = [empirical.bonds(market_data), empirical.currencies(market_data, "EUR")]
    days = [result.time[[0, -1]].astype("datetime64[D]").astype(str).tolist() for result in spans]
    assert days == [["1999-04-09", "2002-02-15"], ["2002-12-06", "2005-08-19"]]


def test_our_scoring_of_riskmetrics_matches_the_reference(script, market_data, tmp_path):
    accuracy = script("accuracy")
    settings = accuracy.Settings(input="returns", factor=("factor",))
    periods = accuracy.read_periods(market_data / "panels" / "fx_weekly.csv", settings)
    scores = accuracy.run_peer("ewma94", "fx_weekly", periods, tmp_path)
    rows = csv.DictReader((market_data / "peer_scores.csv").read_text().splitlines())
    (row,) = (row for row in rows if (row["panel"], row["peer"]) == ("fx_weekly", "ewma94"))
    for key in accuracy.SCORES:
        assert scores[key] / float(row[key]) == pytest.approx(1, rel=1e-6)


def test_the_comparison_owns_up_to_a_defeat(script, tmp_path, monkeypatch, capsys):
    (tmp_path / "panels").mkdir()
    values = np.random.default_rng(0).normal(size=(700, 3))
    days = np.datetime64("2020-01-01") + np.arange(700)
    lines = [f"{day},{a},{b},{x}" for day, (a, b, x) in zip(days, values, strict=True)]
    (tmp_path / "panels" / "noise.csv").write_text("\n".join(["date,A,B,factor", *lines]))
    peers = [f"noise,{peer},{0 if peer == 'dcc' else -9},9,99" for peer in script("peers").PEERS]
    (tmp_path / "peers.csv").write_text("\n".join(["panel,peer,loglik,minvar,pe", *peers]))
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "--peer-scores", f"{tmp_path}/peers.csv"])
    script("accuracy").main()
    out = capsys.readouterr().out
    assert "on **0 of 1** panels" in out
    assert "Log-likelihood: noise to `dcc` by 2." in out
    assert "Minimum-variance volatility: on no panel" in out


def test_publishing_replaces_only_its_block(script, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- one -->old<!-- /one -->\nafter")
    script("pages").publish({"one": "new"}, page)
    assert page.read_text() == "before\n<!-- one -->\n\nnew\n\n<!-- /one -->\nafter"

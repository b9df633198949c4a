import json

import numpy as np
import polars as pl
import pytest

from stream_volagg.cli.main import main
from stream_volagg.evaluation import AffineModel, evaluate

PATH = AffineModel().simulate(300, seed=0)


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = PATH.periods.time.astype("datetime64[ns]")
    columns = dict(zip(PATH.periods.assets, PATH.periods.returns.T, strict=True))
    frame = pl.DataFrame({"date": time.astype("datetime64[D]")} | columns)
    frame.with_columns(rate=PATH.periods.factors["1M"]).write_csv("yields.csv")
    np.savez("truth.npz", time=time, assets=PATH.periods.assets, covariance=PATH.truth)
    return ["yields.csv", "--input", "returns", "--factor", "rate"]


def test_json_is_what_python_gives(data, capsys):
    assert main(["evaluate", *data, "--truth", "truth.npz", "--ape", "3", "--json"]) == 0
    expected = evaluate(PATH.periods, truth=PATH.truth, ape=[3]).to_dict()
    assert json.loads(capsys.readouterr().out) == expected


def test_a_replays_file_scores_as_its_model_does(data, capsys):
    assert main(["replay", *data, "--model", "paper", "--out", "saved.npz"]) == 0
    capsys.readouterr()
    assert main(["evaluate", *data, "--model", "paper", "--forecasts", "saved.npz", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)["scores"]
    assert scores["saved"]["loglik"] == scores["paper"]["loglik"]
    assert scores["saved"]["value_at_risk"] == scores["paper"]["value_at_risk"]


def test_the_tables_give_a_verdict_against_the_reference(data, capsys):
    options = ["--models", "ewma:decay=0.7,sample", "--forecasts", "truth.npz"]
    assert main(["evaluate", *data, *options, "--reference", "sample"]) == 0
    out = capsys.readouterr().out
    assert out.startswith("150 periods from 2002-11-22 to 2005-09-30, 5 assets")
    against = out.split("Against sample")[1].splitlines()
    assert against[2].split()[:2] == ["ewma:decay=0.7", "worse"]
    assert against[3].split()[:2] == ["truth", "better"]
    assert "Kupiec" in out


def test_options_come_from_a_config_file(data, tmp_path, capsys):
    (tmp_path / "e.toml").write_text('models = ["ewma"]\nwarm_up = 290\nape = [4]\njson = true')
    assert main(["evaluate", *data, "--config", "e.toml"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["periods"], list(result["scores"]["ewma"]["ape"])) == (10, ["4"])


def test_the_readers_notes_are_passed_on(data, tmp_path, capsys):
    file = tmp_path / "yields.csv"
    file.write_text(file.read_text().replace("rate", "factor"))
    assert main(["evaluate", *data[:3], "--models", "ewma"]) == 0
    assert "--factor factor" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--models", "garch"], "not a model"),
        (["--models", "none"], "no model"),
        (["--reference", "theirs"], "not among"),
        (["--forecasts", "absent.npz"], "absent.npz"),
        (["--forecasts", "yields.csv"], "not an .npz"),
        (["--warm-up", "300"], "warm-up"),
        (["--ape", "x"], "whole numbers"),
    ],
)
def test_bad_input_exits_2(data, capsys, options, message):
    assert main(["evaluate", *data, *options]) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert not captured.out

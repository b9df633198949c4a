from pathlib import Path

import polars as pl

from stream_volagg.cli.main import main

CONFIG = Path(__file__).parents[2] / "configs" / "sweep.toml"


def test_the_example_grid_runs_as_it_stands_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["sweep", str(CONFIG), "--workers", "1"]) == 0
    first, written = capsys.readouterr(), Path("sweep-scores.csv").read_bytes()
    assert pl.read_csv(written)["entropy"].is_finite().sum() == 48
    assert "mean of 8" in first.out
    assert "48 of 48 done" in first.err

    assert main(["sweep", "--config", str(CONFIG)]) == 0
    assert "48 are done already" in capsys.readouterr().err
    assert Path("sweep-scores.csv").read_bytes() == written


def test_a_failed_job_is_reported_and_exits_1(tmp_path, capsys):
    grid = tmp_path / "grid.toml"
    grid.write_text(
        '[[models]]\nname = "ewma"\n[books.lost]\nfiles = "lost.csv"\ninput = "prices"\n'
        "[simulation]\npaths = 1\nperiods = 100\n"
    )
    assert main(["sweep", str(grid), "--out", str(tmp_path / "s.jsonl"), "--workers", "1"]) == 1
    captured = capsys.readouterr()
    assert "failed: ewma on lost" in captured.err
    assert "lost.csv" in captured.err
    assert "path-1" in captured.out
    assert pl.read_ndjson(tmp_path / "s.jsonl")["error"].is_null().to_list() == [False, True]


def test_a_bad_grid_exits_2_and_names_its_line(tmp_path, capsys):
    (tmp_path / "grid.toml").write_text("version = 1\nmodels = = 1")
    assert main(["sweep", str(tmp_path / "grid.toml")]) == 2
    assert "line 2" in capsys.readouterr().err

import re
from pathlib import Path

import pytest

from stream_volagg import Ewma, Paper
from stream_volagg.evaluation.grid import load_jobs
from stream_volagg.evaluation.presets import parse_model

CONFIGS = Path(__file__).parents[2] / "configs"
BOOK = {"files": "a.csv", "input": "levels"}


def test_the_configs_load():
    assert len(load_jobs(CONFIGS / "sweep.toml")) == 8 * 6
    study = load_jobs(CONFIGS / "sweep-paper.toml")
    assert len(study) == 500 * 2
    assert (study[0].model, study[0].components) == (Paper(history=1050), True)


def test_the_commented_book_loads_with_paths_from_its_own_folder(tmp_path):
    head, book = (CONFIGS / "sweep.toml").read_text().split("# [books")
    (tmp_path / "grid.toml").write_text(head + "[books" + re.sub("(?m)^# ", "", book))
    jobs = load_jobs(tmp_path / "grid.toml")
    assert [job.data_label for job in jobs[:12:6]] == ["treasury:every=1d", "treasury:every=1w"]
    assert jobs[0].data.files == (str(tmp_path / "yields.csv"),)
    assert jobs[0].data.settings.factor == ("5Y",)


def test_lists_multiply_and_labels_read_back():
    models = [{"name": "ewma", "decay": [0.9, "auto"], "window": [50, "none"]}]
    book = BOOK | {"assets": [["A"], ["A", "B"]], "date-order": "dmy"}
    jobs = load_jobs({"models": models, "books": {"../b": book}})
    assert len({job.name for job in jobs}) == len(jobs) == 8
    assert (jobs[-1].data_label, jobs[-1].model) == ("../b:assets=A+B", Ewma("auto", None))
    assert jobs[-1].data.reading.date_order == "dmy"
    assert all(parse_model(job.model_label) == job.model for job in jobs)
    assert all(re.fullmatch(r"\w[\w.-]+", job.name) for job in jobs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"warmup": 3}, "warmup"),
        ({"models": []}, "models"),
        ({"models": [{"decay": 1}]}, "needs a name"),
        ({"models": [{"name": "ewma", "decay": []}]}, "decay is an empty list"),
        ({"models": [{"name": "ewma", "decay": [0.9, 0.9]}]}, "twice"),
        ({"books": {}}, "no data"),
        ({"books": {"b": {"input": "levels"}}}, r"\[books.b\]: it needs files"),
        ({"books": {"b": {"files": "a.csv"}}}, r"\[books.b\].*input"),
        ({"books": {"b": BOOK | {"evry": "1w"}}}, "evry"),
        ({"books": {"b": BOOK | {"model": "paper"}}}, "models belong"),
        ({"simulation": {"paths": 0}}, "paths"),
        ({"simulation": {"paths": 1, "reversion": -1}}, "reversion"),
    ],
)
def test_a_bad_grid_is_refused_before_any_job(changes, message):
    with pytest.raises(ValueError, match=message):
        load_jobs({"models": [{"name": "ewma"}], "books": {"b": BOOK}} | changes)

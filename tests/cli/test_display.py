import io

import pytest
from rich.console import Console

from stream_volagg.cli import display
from stream_volagg.cli.watch import forecast_view


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_note_does_not_run_into_the_live_view(monkeypatch, on_terminal):
    screen = io.StringIO()
    errors = screen if on_terminal else io.StringIO()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(display, "results", Console(file=screen, force_terminal=True))
    monkeypatch.setattr(display, "messages", Console(file=errors, force_terminal=on_terminal))
    with forecast_view():
        display.print_note("Hello.")
    assert "Hello." in errors.getvalue()
    assert "forecast.Hello." not in screen.getvalue()


def test_a_pipe_gets_each_row_of_a_table_on_one_line(capsys):
    display.print_whole(display.facts_table([("model", "m" * 150)]))
    assert capsys.readouterr().out == f"model  {'m' * 150}\n"

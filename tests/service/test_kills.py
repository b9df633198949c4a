import pytest

from benchmarks.service_kills import killed_and_undisturbed


@pytest.mark.parametrize("kind", ["returns", "ticks"])
def test_sigkill_loses_nothing_and_repeats_nothing(kind):
    killed, undisturbed = killed_and_undisturbed(kind, kills=2)
    assert killed.applied == killed.sent == undisturbed.applied
    assert [seq for seq, *_ in killed.forecasts] == list(range(1, len(killed.forecasts) + 1))
    assert killed.forecasts == undisturbed.forecasts != []
    assert killed.mid_period > 0

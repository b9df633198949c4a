from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stream_volagg.views.states import Sample, profile
from stream_volagg.views.timeline import Timeline


@given(rows=st.integers(1, 300), cuts=st.sets(st.integers(1, 299)), sliding=st.booleans())
def test_buckets_match_brute_force_however_the_rows_are_cut(rows, cuts, sliding):
    random = np.random.default_rng(rows)
    values = np.where(random.random((rows, 2)) < 0.4, np.nan, random.normal(size=(rows, 2)))
    time = np.arange(rows) * 7 - 100
    timeline = Timeline(10, sliding=sliding)
    for start, stop in pairwise(sorted({0, rows, *(cut for cut in cuts if cut < rows)})):
        timeline.add(time[start:stop], {"x": values[start:stop]})

    width = 1 if sliding else next(2**power for power in range(9) if 10 * 2**power >= rows)
    starts = range(0, rows, width)[-10:]
    assert timeline.width == width
    assert timeline.time.tolist() == [time[start : start + width][-1] for start in starts]
    buckets = timeline["x"]
    for bucket, start in enumerate(starts):
        for column in range(2):
            own = [value for value in values[start : start + width, column] if value == value]
            wanted = len(own), sum(own), min(own, default=np.nan), max(own, default=np.nan)
            np.testing.assert_allclose([field[bucket, column] for field in buckets], wanted)


def test_a_sample_is_bounded_and_draws_from_the_whole_run():
    whole, last = Sample(2000), Sample(2000, sliding=True)
    for block in np.arange(100_000.0).reshape(50, -1):
        for sample in (whole, last):
            sample.add(np.column_stack([block, block, block]))
    assert len(whole.rows) == 2000
    assert np.histogram(whole.rows[:, 0], 4, (0, 100_000))[0] == pytest.approx(500, abs=70)
    assert last.rows[:, 0].tolist() == list(range(98_000, 100_000))


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
def test_a_profile_recovers_volatility_and_density(unit):
    state, shocks = np.random.default_rng(0).standard_normal((2, 20_000))
    volatility = unit * np.exp(state / 4)
    bands = profile(np.column_stack([state, volatility, 2 * volatility * shocks]))
    assert bands.forecast / unit == pytest.approx(np.exp(bands.state / 4), rel=0.02)
    misses = (bands.realised - 2 * bands.forecast) / bands.error
    assert 0.5 < misses.std() < 1.5
    assert bands.density == pytest.approx(stats.gaussian_kde(state)(bands.grid), abs=0.002)


def test_a_profile_of_few_states_has_few_bands():
    rows = np.ones((200, 3))
    assert profile(rows) is None
    rows[::2, 0] = 3
    assert profile(rows).state.tolist() == [1, 3]
    assert profile(rows[:40]) is None

"""Whatever happens to a file, the reader gives rows in order or a ValueError."""

from contextlib import suppress

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream_volagg.files import read_table, read_ticks

SAMPLES = [
    "Title\ndate,A,B\n2024-01-12,1.5,2\n2024-01-15,2.5,\n2024-01-16,3.5,4\nEnd\n",
    "Date;Time;Open;High;Close\n13.01.24;10:00;1,5;2;3\n14.01.24;10:00;1,5;2;3\n",
    "time,symbol,price\n2024-01-05T10:00:00Z,A,1.5\n2024-01-05T10:00:00Z,B,2\n",
    "Price,Close,Low\nTicker,X,X\nDate,,\n1704488400,1.5,2\n1704488460,1.5,2\n",
]
EDITS = st.tuples(
    st.integers(0, 80), st.integers(0, 12), st.text(',;"\n\r\t #-.:%09aé٣²', max_size=3)
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, min_size=1, max_size=3))
def test_edits_never_crash_it(save, text, edits):
    for at, cut, insert in edits:
        text = text[:at] + insert + text[at + cut :]
    with suppress(ValueError):
        table = read_table(save(text)).table
        assert (np.diff(table.time) > 0).all()
        assert np.isfinite(table.values).any(axis=1).all()
    with suppress(ValueError):
        assert all(np.isfinite(chunk.price).all() for chunk in read_ticks(save(text)))

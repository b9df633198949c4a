import hashlib
import math

import numpy as np
import pytest

from stream_volagg import snapshot

SECTIONS = {
    "a": {"version": 1, "names": ["x", "é"], "none": math.nan, "grid": np.eye(3)[::-1]},
    "b": {"flags": np.array([True, False]), "empty": np.zeros((2, 0), np.int64)},
}


def test_sections_come_back_as_they_were(tmp_path):
    snapshot.write(tmp_path / "state", SECTIONS)
    np.testing.assert_equal(snapshot.read(tmp_path / "state"), SECTIONS)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_every_flipped_byte_and_every_cut_is_found():
    data = snapshot.dumps(SECTIONS)
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(snapshot.SnapshotError, match="damaged"):
                snapshot.loads(damaged)


def test_a_later_format_is_refused():
    body = bytearray(snapshot.dumps(SECTIONS)[:-32])
    body[8] = snapshot.VERSION + 1
    with pytest.raises(snapshot.SnapshotError, match="upgrade"):
        snapshot.loads(bytes(body) + hashlib.sha256(body).digest())


def test_a_failed_write_keeps_the_old_file(tmp_path):
    snapshot.write(tmp_path / "state", SECTIONS)
    with pytest.raises(TypeError, match=r"a\.objects"):
        snapshot.write(tmp_path / "state", {"a": {"objects": np.array([object()])}})
    np.testing.assert_equal(snapshot.read(tmp_path / "state"), SECTIONS)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]

import pytest

from stream_volagg.files import ReadOptions, read_table


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    """Read text or bytes as a table."""

    def read(content, *, columns=None, factors=(), **options):
        return read_table(save(content), ReadOptions(**options), columns=columns, factors=factors)

    return read

import tempfile

import pytest

from tests.service.rig import ipc_endpoints


@pytest.fixture
def fixed_endpoints():
    # pytest's own folders can be longer than a socket's path may be.
    with tempfile.TemporaryDirectory() as folder:
        yield ipc_endpoints(folder)

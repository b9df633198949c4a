import os

import pytest

from tests.views.browser import CHROMIUM, chromium


# Not for the session: playwright keeps an event loop running, which would upset other tests.
@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        verdict = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        verdict("the pages are tested in Chromium, which is not on the PATH")
    with chromium() as running:
        yield running

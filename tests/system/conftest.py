from contextlib import ExitStack

import pytest

from tests.support.labs import RealLab


@pytest.fixture
def start(tmp_path):
    """Starts a lab of real daemons, which ends with the test."""
    with ExitStack() as labs:
        yield lambda *links, **keys: labs.enter_context(RealLab.of(tmp_path, *links, **keys))

from contextlib import ExitStack

import pytest

from tests.support.frr import SUITES, IgpLab
from tests.support.labs import DATAPLANES, RealLab, need_data_plane


@pytest.fixture
def start(tmp_path):
    """Starts a lab of real daemons, which ends with the test."""
    with ExitStack() as labs:
        yield lambda *links, **keys: labs.enter_context(RealLab.of(tmp_path, *links, **keys))


@pytest.fixture(params=SUITES)
def suite(request):
    """Each of Debian's releases of FRR."""
    return request.param


@pytest.fixture
def start_igp(tmp_path, suite):
    """Starts a lab with FRR beside each daemon."""
    with ExitStack() as labs:
        yield lambda *links, **keys: labs.enter_context(
            IgpLab.of(tmp_path, *links, suite=suite, **keys)
        )


@pytest.fixture(scope="module", params=DATAPLANES)
def dataplane(request):
    need_data_plane(request.param)
    return request.param

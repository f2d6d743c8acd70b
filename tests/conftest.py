import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the public {name} are not in {SHARED / name}")
    return SHARED / name


@pytest.fixture(scope="session")
def captures():
    return shared("captures")


@pytest.fixture(scope="session")
def cases():
    return shared("cases")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped in CI: {report.longrepr[2]}"
    return report

"""The kernel data plane, in a real kernel."""

import re
import shlex
import sys

from tests.support.command import ROOT
from tests.support.qemu import run_in_guest


def test_the_forwarding_suite_passes_on_kernel_mpls(tmp_path):
    settings = "CI=true HOME=/run TMPDIR=/run PATH=/usr/bin:/usr/sbin RSVPD_TEST_DATAPLANE=kernel RSVPD_TEST_PATIENCE=120"
    pytest = f"{shlex.quote(sys.executable)} -m pytest -p no:cacheprovider --color=no --assert=plain --tb=short"
    suite = (
        "tests/system/test_forwarding.py tests/system/test_stacks.py tests/system/kernel_only.py"
    )
    console = run_in_guest(
        tmp_path, f"cd {shlex.quote(str(ROOT))} && {settings} {pytest} {suite}", 780
    )
    print(console)
    assert "guest status 0" in console and re.search(r"\b\d+ passed", console)

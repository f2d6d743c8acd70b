"""The kernel data plane, in a real kernel."""

import re
import shlex
import sys

from tests.support.command import ROOT
from tests.support.qemu import run_in_guest

SUITE = "tests/system/test_forwarding.py tests/system/kernel_only.py"
SLOW = "a_thousand or kernel_and_ebpf or ends_with_label_0"  # `make test-kernel-traffic` runs these


def in_guest(folder, dataplane, tests):
    settings = f"CI=true HOME=/run TMPDIR=/run PATH=/usr/bin:/usr/sbin RSVPD_TEST_DATAPLANE={dataplane} RSVPD_TEST_PATIENCE=120"
    pytest = f"{shlex.quote(sys.executable)} -m pytest -p no:cacheprovider --color=no --assert=plain --tb=short --durations=9"
    console = run_in_guest(
        folder, f"cd {shlex.quote(str(ROOT))} && {settings} {pytest} {tests}", 900
    )
    print(console)
    return console


def test_the_forwarding_suite_passes_on_kernel_mpls(tmp_path):
    console = in_guest(tmp_path, "kernel", f"{SUITE} -k 'not ({SLOW})'")
    assert "guest status 0" in console and re.search(r"\b\d+ passed", console)

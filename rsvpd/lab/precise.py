"""Keeping a lab's processors awake, as the kernel's idle=poll would.

A virtual processor that has gone idle can take milliseconds to be given back by its host, and
every link of the lab would seem that much slower. These loops run only when nothing else wants to.
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from rsvpd.lab.namespaces import die_with_parent

_MOST_PROCESSORS = 4


@contextmanager
def kept_awake() -> Iterator[None]:
    """This process, and those that it starts, stay on the processors that are kept awake."""
    processors = [] if _has_quota() else sorted(os.sched_getaffinity(0))[:_MOST_PROCESSORS]
    with ExitStack() as loops:
        for processor in processors:
            loop = subprocess.Popen(
                ["/bin/sh", "-c", "while :; do :; done"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                preexec_fn=partial(_idle_on, processor),
            )
            loops.callback(loop.wait)
            loops.callback(loop.kill)
        if processors:
            os.sched_setaffinity(0, processors)
        yield


def _idle_on(processor: int) -> None:
    die_with_parent()
    os.sched_setaffinity(0, [processor])
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _has_quota() -> bool:
    """In a container with a CPU limit the loops would use up the lab's share."""
    for name in "cpu.max", "cpu/cpu.cfs_quota_us":
        with suppress(OSError):
            return not Path("/sys/fs/cgroup", name).read_text().startswith(("max", "-1"))
    return False

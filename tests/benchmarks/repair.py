"""Fast reroute, by packets lost (RFC 6894), and label writes. `kernel` runs both under QEMU."""

import logging
import shlex
import socket
import sys
import time
from pathlib import Path
from statistics import median

from rsvpd.daemon.sysctl import ProcSysctls
from rsvpd.plugin import Context, HostInterface, LabelRoute, NextHop
from rsvpd_kernel import KernelDataPlane
from tests.benchmarks.load import cpu, rewire
from tests.benchmarks.promise import quiet_lab
from tests.support.command import ROOT
from tests.support.labs import DATAPLANES, Probe, until
from tests.support.networks import link
from tests.support.qemu import run_in_guest

COUNTS = {"ebpf": (1, 10_000), "userspace": (1, 1000), "kernel": (1, 1000)}


def reroute(folder):
    """From loss of carrier, in the LSP that is repaired last. The aim is 10 ms for ebpf, else 50."""
    links = [link(ends, "0ms", jitter=None) for ends in ("a-b", "b-c", "c-d", "b-e", "e-c")]
    for plane, count in ((it, count) for it in DATAPLANES for count in COUNTS[it]):
        interval, trials = (0.01, 1) if plane == "kernel" else (0.001, 5)
        aim = 10 if plane == "ebpf" else 50
        outages = []
        for _ in range(trials):
            with quiet_lab(folder, *links, dataplane=plane) as lab:
                rewire(lab, "b", "c")
                lab.sh("d", "ip addr add 203.0.113.1 dev lo")
                keys = {"to": "d", "path": list("bcd"), "protect": "link"}
                lab.edit("a", tunnels={f"t{n}": keys for n in range(count - 1)})
                lab.ask("a", "reload")
                protected = lambda: sum(it["lsps"] for it in lab.show("b", "bypasses"))  # noqa: E731
                until(lambda: protected() == count - 1)  # noqa: B023
                lab.add("a", **keys, prefixes="203.0.113.1")
                until(lambda: protected() == count)  # noqa: B023
                time.sleep(2)
                with Probe(lab, "a", "d", "203.0.113.1", interval) as probe:
                    lab.sh("c", "sleep 0.5; ip link set eth1 down; sleep 1.5")
                outages.append(probe.lost * interval * 1000)
        yield f"{plane}, {count} LSPs: median {median(outages):.0f} ms, worst {max(outages):.0f} ms, {'met' if median(outages) < aim else 'MISSED'}"


def label_writes(folder):
    """Kernel label writes beside the signalling of as many LSPs. It needs a kernel with MPLS."""
    if "kernel" not in DATAPLANES:
        yield "see `kernel`"
        return
    with quiet_lab(folder, link("a-b"), link("b-c"), dataplane="none") as lab:
        lab.edit("a", tunnels={f"t{n}": {"to": "c"} for n in range(500)})
        script = "import asyncio, tests.benchmarks.repair as r; print(asyncio.run(r.write_labels(10000)))"
        writing = float(lab.sh("b", f"cd {ROOT}; {sys.executable} -c '{script}'"))
        before = cpu(lab.router("b")["pid"])
        lab.ask("a", "reload")
        until(lambda: sum(it["state"] == "up" for it in lab.show("a", "sessions")) == 500)
        signalling = (cpu(lab.router("b")["pid"]) - before) / 500
        yield f"{writing * 1e6:.0f} µs for a label, which is {writing / signalling:.0%} of signalling's {signalling * 1e6:.0f} µs"


async def write_labels(count):
    plane = KernelDataPlane(
        Context(0, range(100_000, 200_000), Path(), logging.getLogger(), ProcSysctls())
    )
    await plane.start()
    await plane.attach([HostInterface("eth2", socket.if_nametoindex("eth2"), True, 1500, ())])
    entries = [
        LabelRoute(100_000 + n, NextHop("eth2", 0xC6330202, (16 + n,))) for n in range(count)
    ]
    began = time.process_time()
    for start in range(0, count, 64):
        assert not any(await plane.install_all(entries[start : start + 64]))
    return (time.process_time() - began) / count


def kernel(folder):
    """`reroute` and `label_writes` in Debian's kernel, on an emulated CPU that is many times slower."""
    settings = "HOME=/run TMPDIR=/run PATH=/usr/bin:/usr/sbin RSVPD_TEST_DATAPLANE=kernel RSVPD_TEST_PATIENCE=300"
    console = run_in_guest(
        folder,
        f"cd {shlex.quote(str(ROOT))} && {settings} {sys.executable} -m tests.benchmarks reroute label_writes",
        1200,
    )
    yield from (
        line.strip() for line in console.splitlines() if line.startswith("  ") or "Error" in line
    )

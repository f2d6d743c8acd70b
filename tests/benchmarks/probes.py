"""Probes: what they cost, and how soon they get traffic out of a black hole."""

import time
from statistics import median

from tests.benchmarks.load import cpu, rewire
from tests.benchmarks.promise import quiet_lab
from tests.support.labs import Probe, until
from tests.support.networks import link


def probes(folder):
    """1,000 tunnels, each probed once a second. The aim is under 10 % of a core."""
    links = [link(ends, "0ms", jitter=None) for ends in ("a-b", "b-c")]
    with quiet_lab(folder, *links, dataplane="ebpf") as lab:
        rewire(lab, "a", "b")
        rewire(lab, "b", "c")
        for router, to, by in ("a", 3, "1.2"), ("b", 1, "1.1"), ("b", 3, "2.2"), ("c", 1, "2.1"):
            lab.sh(router, f"ip route replace 192.0.2.{to} via 198.51.{by}")
        lab.edit("a", tunnels={f"t{n}": {"to": "c", "probe": True} for n in range(1000)})
        lab.ask("a", "reload")
        verified = lambda: sum(it["forwarding"] == "verified" for it in lab.show("a", "tunnels"))  # noqa: E731
        until(lambda: verified() == 1000)
        time.sleep(10)
        pids = [lab.router(it)["pid"] for it in "ac"]
        before = list(map(cpu, pids))
        time.sleep(20)
        head, egress = ((cpu(pid) - was) / 20 for pid, was in zip(pids, before, strict=True))
        moved = sum(len(it["history"]) > 1 for it in lab.show("a", "tunnels"))
        verdict = "met" if head < 0.1 else "MISSED"
        yield f"head end {head:.1%} ({verdict}), egress {egress:.1%}; {moved} tunnels had an event"


def black_hole(folder):
    """The outage, with 150 ms of detection time and 1 ms links. The aim is 350 ms."""
    links = [link(ends) for ends in ("a-b", "b-c", "c-d")]
    links += link("a-e", te=50), link("e-d", te=50)
    for standby in [], ["link"]:
        outages = []
        for _ in range(5):
            with quiet_lab(folder, *links, dataplane="ebpf") as lab:
                lab.sh("d", "ip addr add 203.0.113.1 dev lo")
                keys = {"prefixes": "203.0.113.1", "probe": {"interval": "50ms"}}
                lab.add("a", to="d", standby=standby, **keys)
                time.sleep(1)
                with Probe(lab, "a", "d", "203.0.113.1", 0.001) as stream:
                    lab.set_link("b", "c", black_hole=True)
                    time.sleep(1)
                outages.append(stream.lost)
        verdict = "met" if max(outages) <= 350 else "MISSED"
        how = "to a standby" if standby else "to a new LSP"
        yield f"{how}: median {median(outages)} ms, worst {max(outages)} ms, {verdict}"

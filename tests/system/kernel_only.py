"""What only a kernel with MPLS and netem can show. tests/kernel runs it."""

import os
import re
import signal
from threading import Thread

from tests.support.labs import Probe, until
from tests.support.networks import link


def test_auto_takes_the_kernel_and_shares_it_with_other_programs(start):
    lab = start(link("a-b", "20ms"), link("b-c"), dataplane="auto")
    assert "data plane: kernel" in lab.log("b")
    lab.sh("b", "ip -M route add 100000 via inet 198.51.2.2 proto 193")
    theirs = lab.sh("b", "ip -M route")
    assert lab.add("a", to="c", prefixes="192.0.2.3")["out_label"] == 100_001

    assert lab.status()["delay_by"] == "netem"
    lab.set_link("a", "b", latency="150ms")
    assert (
        min(map(float, re.findall(r"time=([\d.]+)", lab.sh("a", "ping -c3 -W9 192.0.2.3")))) >= 295
    )
    until(
        lambda: (
            lab.sh("a", "ping -c3 -i0.1 -s1400 192.0.2.3")
            and lab.show("a", "interfaces")[0]["sources"]["reserved_utilization"]["source"]
        )
    )

    os.kill(lab.router("b")["pid"], signal.SIGTERM)
    until(lambda: not lab.router("b")["pid"])
    assert lab.sh("b", "ip -M route") == theirs


def test_traffic_goes_on_while_daemons_are_killed_and_stale_routes_are_removed(start):
    brief = {"restart": {"recovery-time": "15s", "restart-time": "10min"}}
    lab = start(link("a-b"), link("b-c"), dataplane="kernel", a=brief, b=brief)
    lab.sh("c", "ip addr add 203.0.113.1 dev lo")
    lab.add("a", to="c", prefixes="203.0.113.1")
    before = [lab.sh(router, "ip route show proto 46; ip -M route") for router in "ab"]
    with Probe(lab, "a", "c", "203.0.113.1") as probe:
        for router, number in ("b", signal.SIGKILL), ("a", signal.SIGUSR1):
            lab.kill(router, number)
            lab.sh(
                router,
                "ip route add 203.0.113.99 dev eth1 proto 46; ip -M route add 100077 dev lo proto 46",
            )
            lab.revive(router)
            until(lambda: [it["state"] for it in lab.show(router, "sessions")] == ["up"])  # noqa: B023
        until(
            lambda: (
                [lab.sh(router, "ip route show proto 46; ip -M route") for router in "ab"] == before
            )
        )
    assert probe.sent > 100 and not probe.lost


def test_tcp_crosses_kernel_and_ebpf_routers_in_turn_both_ways(start):
    planes = {name: {"dataplane": "ebpf"} for name in "bd"}
    lab = start(
        link("a-b", "0ms"), link("b-c", "0ms"), link("c-d", "0ms"), dataplane="kernel", **planes
    )
    for router, own, to, far in ("a", 1, "d", 4), ("d", 4, "a", 1):
        lab.sh(router, f"ip addr add 203.0.113.{own} dev lo")
        assert lab.add(router, to=to, prefixes=f"203.0.113.{far}")["state"] == "up"
    data = os.urandom(2**19)
    with lab.socket("d") as server, lab.socket("a") as client:
        server.bind(("203.0.113.4", 0))
        server.listen()
        client.bind(("203.0.113.1", 0))
        client.connect(server.getsockname())
        with server.accept()[0] as accepted:
            for out, into in (client, accepted), (accepted, client):
                Thread(target=out.sendall, args=[data]).start()
                with into.makefile("rb") as stream:
                    assert stream.read(len(data)) == data

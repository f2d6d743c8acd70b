"""The longer tests of kernel MPLS. `make test-kernel-traffic` runs them under QEMU."""

import re

from tests.kernel.test_under_qemu import SLOW, SUITE, in_guest
from tests.support.bgp import L3VPN
from tests.support.frr import Frr, need_frr
from tests.support.labs import RealLab, until
from tests.support.networks import link
from tests.system.test_forwarding import stack


def test_tunnels_carry_traffic_as_on_the_other_data_planes(tmp_path):
    console = in_guest(
        tmp_path, "kernel", "tests/system/test_carrying.py tests/system/test_verifying.py"
    )
    assert "guest status 0" in console and re.search(r"\b\d+ passed", console)


def test_the_slow_part_of_the_forwarding_suite_passes(tmp_path):
    console = in_guest(tmp_path, "kernel", f"{SUITE} -k '{SLOW}'")
    named = len(SLOW.split(" or "))
    assert "guest status 0" in console and re.search(rf"\b{named} passed", console)


def test_ipv6_nested_and_protected_lsps_pass_and_the_host_is_repaired(tmp_path):
    console = in_guest(tmp_path, "kernel", "tests/system/test_stacks.py tests/system/test_host.py")
    assert "guest status 0" in console and re.search(r"\b\d+ passed", console)


def test_an_l3vpn_crosses_the_core(tmp_path):
    need_frr("trixie")
    console = in_guest(
        tmp_path, "kernel", "tests/kernel/traffic.py::carry_a_vpn -o python_functions=carry_*"
    )
    assert "guest status 0" in console and re.search(r"\b1 passed", console)


def carry_a_vpn(tmp_path_factory):
    core = link("a-b"), link("b-d"), link("a-c"), link("c-d", te=20)
    with RealLab.of(tmp_path_factory.mktemp("lab"), *core, dataplane="kernel") as lab:

        def tunnels(by):
            for edge, far in "ad", "da":
                lab.edit(edge, tunnels={"t": {"to": far, "path": [by], "autoroute": "egress"}})
                lab.ask(edge, "reload")
            until(lambda: lab.route("a")[:1] == lab.route("d")[:1] == [by])

        def ping():
            said = lab.sh("a", "ping -c1 -W3 -I red 10.4.0.1", None)
            return " 0% packet loss" in said

        tunnels("b")
        for edge, own, far in ("a", 1, 4), ("d", 4, 1):
            lab.sh(
                edge,
                "ip link add red up type vrf table 10 && ip link add site up master red type veth peer name host",
            )
            lab.sh(edge, f"ip link set host up && ip addr add 10.{own}.0.1/24 dev site")
            frr = Frr(lab, edge, tmp_path_factory.mktemp(edge), "trixie")
            frr.start_zebra()
            frr.start("bgpd", L3VPN.format(own=own, far=far))
        until(ping)

        def crosses(core_router):
            tunnels(core_router)
            wire, labels = lab.capture(core_router, "eth1"), [lab.tunnel("a")["out_label"], 1004]
            return until(
                lambda: ping() and labels in ([it for it, _ in stack(f)] for f in wire.frames)
            )

        assert crosses("b") and crosses("c")

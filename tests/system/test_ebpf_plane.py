"""What only the `ebpf` data plane does, and what happens where it cannot."""

import os
import signal
import socket

import pytest

from tests.support.labs import Probe, need_ebpf, until
from tests.support.networks import link

FAR = "203.0.113.4"
CHAIN = link("a-b"), link("b-c"), link("c-d")
pytestmark = pytest.mark.usefixtures("ebpf")


@pytest.fixture
def ebpf():
    need_ebpf()


def test_traffic_goes_on_while_daemons_are_dead_and_a_restart_adopts_the_entries(start):
    brief = {"restart": {"recovery-time": "3s", "restart-time": "10min"}}
    lab = start(*CHAIN, dataplane="ebpf", a=brief, b=brief)
    lab.sh("d", f"ip addr add {FAR} dev lo")
    lab.add("a", to="d", prefixes=FAR)
    with Probe(lab, "a", "d", FAR, 0.002) as probe:
        for router in "ba":
            lab.kill(router)
            sent = probe.sent
            until(lambda sent=sent: max(probe.arrived) > sent + 100)
            lab.revive(router)
            until(lambda router=router: "recovery has ended" in lab.log(router))
    assert not probe.lost
    assert lab.tunnel("a")["traffic"]["packets"] >= len(probe.arrived)
    assert lab.show("b", "sessions")[0]["traffic"]["packets"] >= len(probe.arrived)


def test_packets_take_the_bypass_with_no_word_from_the_merge_point(start):
    lab = start(*CHAIN, link("b-e"), link("e-c"), dataplane="ebpf")
    lab.sh("d", f"ip addr add {FAR} dev lo")
    lab.add("a", to="d", path=list("bcd"), protect="link", prefixes=FAR)
    until(lambda: lab.tunnel("a")["hops"][1]["protection"])
    os.kill(lab.router("c")["pid"], signal.SIGSTOP)
    try:
        wire = lab.capture("e", "eth1")
        with Probe(lab, "a", "d", FAR):
            lab.set_link("b", "c", up=False)
    finally:
        os.kill(lab.router("c")["pid"], signal.SIGCONT)
    assert any(it[12:14] == b"\x88\x47" for it in wire.frames)


@pytest.mark.parametrize("planes", [("ebpf", "userspace"), ("userspace", "ebpf")])
def test_it_interworks_with_userspace_and_both_take_explicit_nulls(start, planes):
    routers = {name: {"dataplane": plane} for name, plane in zip("abcd", planes * 2, strict=True)}
    lab = start(*CHAIN, **routers)
    lab.sh("d", f"ip addr add {FAR} dev lo")
    lab.add("a", to="d", prefixes=FAR)
    wire = lab.capture("c", "eth2")
    with Probe(lab, "a", "d", FAR) as probe:
        pass
    assert not probe.lost
    frame = next(it for it in wire.frames if it[12:14] == b"\x08\x00" and b"\xcb\x00\x71\x04" in it)
    with lab.socket("d", socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind((FAR, int.from_bytes(frame[36:38])))
        wire.socket.send(
            frame[:12]
            + bytes.fromhex("8847 00000040 00000140")
            + frame[14:40]
            + bytes(2)
            + frame[42:]
        )
        assert sink.recv(9) == frame[42:]


def test_a_next_hop_that_changes_its_mac_is_followed(start):
    lab = start(*CHAIN, dataplane="ebpf")
    lab.add("a", to="d", prefixes="192.0.2.4")
    lab.sh(
        "c",
        "sysctl -qw net.ipv4.conf.eth1.arp_notify=1; ip link set eth1 address 02:00:00:00:00:77",
    )
    until(lambda: " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.4", None))


def test_without_the_right_to_load_it_the_log_says_why_and_userspace_clears_its_filters(start):
    lab = start(*CHAIN, dataplane="auto")
    assert "data plane: ebpf; not kernel, since the kernel has no MPLS" in lab.log("b")
    lab.kill("b")
    lab.revive("b", "setpriv --bounding-set -bpf,-sys_admin")
    assert "data plane: userspace; not kernel" in lab.log("b")
    assert "not ebpf, since loading eBPF needs CAP_BPF" in lab.log("b")
    lab.add("a", to="d", prefixes="192.0.2.4")
    until(lambda: " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.4", None))
    assert lab.show("b", "sessions")[0]["traffic"]["packets"]


def test_the_units_capabilities_load_it_and_a_restart_says_what_it_cannot_adopt(start):
    lab = start(*CHAIN, dataplane="ebpf")
    lab.kill("b")
    lab.revive("b", "setpriv --bounding-set -all,+net_admin,+net_raw,+bpf")
    assert "cannot adopt the eBPF maps; that needs CAP_SYS_ADMIN" in lab.log("b")
    lab.add("a", to="d", prefixes="192.0.2.4")
    until(lambda: " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.4", None))

"""One suite for every data plane. tests/kernel runs it again, in a kernel that has MPLS."""

import os
import re
import socket
import struct
from threading import Thread

import dpkt
import pytest

from rsvpd.daemon.client import ask
from tests.support.labs import RealLab, need, until
from tests.support.networks import link

NEAR, FAR = "203.0.113.1", "203.0.113.4"  # no IP route leads to either
MPLS = b"\x88\x47"


@pytest.fixture(scope="module")
def lab(tmp_path_factory, dataplane):
    need("ping")
    links = link("a-b"), link("b-c", mtu=1400), link("c-d")
    with RealLab.of(tmp_path_factory.mktemp("lab"), *links, dataplane=dataplane) as lab:
        for router, address, to, prefix in ("a", NEAR, "d", FAR), ("d", FAR, "a", NEAR):
            lab.sh(router, f"ip addr add {address} dev lo")
            assert lab.add(router, to=to, prefixes=prefix)["state"] == "up"
        until(lambda: " 0% packet loss" in ping(lab, "-c1", None))
        yield lab


def ping(lab, options, status=0):
    return lab.sh("a", f"ping -I {NEAR} -W3 -i0.05 {options} {FAR}", status)


def stack(frame):
    """(label, TTL) from the top."""
    entries = []
    for (word,) in struct.iter_unpack("!I", frame[14:30]) if frame[12:14] == MPLS else ():
        entries.append((word >> 12, word & 0xFF))
        if word & 0x100:
            break
    return entries


def test_labels_are_pushed_swapped_and_popped_and_the_ttl_falls_at_each_hop(lab):
    wires = [lab.capture(router, "eth1") for router in "bcd"]
    labels = [hop["label"] for hop in lab.tunnel("a")["hops"][1:]]
    ping(lab, "-c1 -t9 -p feedface")
    first, second, last = (
        next(it for it in wire.frames if b"\xfe\xed\xfa\xce" in it) for wire in wires
    )
    assert (stack(first), stack(second)) == ([(labels[0], 9)], [(labels[1], 8)])
    assert (labels[2], last[12:14], last[22]) == (3, b"\x08\x00", 7)


def test_a_packet_dies_when_its_ttl_runs_out(lab):
    ping(lab, "-c1 -t3")
    ping(lab, "-c1 -t2", status=1)


def test_the_mtu_is_the_narrowest_links_less_a_label(lab, dataplane):
    assert lab.tunnel("a")["mtu"] == 1396
    mtu = {"ebpf": 1396, "userspace": 1396, "kernel": 1392}[
        dataplane
    ]  # Linux takes the label off once more
    ping(lab, f"-c1 -M do -s{mtu - 28}")
    assert f"mtu={mtu}" in ping(lab, f"-c1 -M do -s{mtu - 27}", status=1)
    ping(lab, "-c1 -M dont -s4000")


def test_tcp_carries_a_megabyte(lab):
    data = os.urandom(2**20)
    with lab.socket("d") as server, lab.socket("a") as client:
        server.bind((FAR, 5001))
        server.listen()
        client.bind((NEAR, 0))
        client.connect((FAR, 5001))
        sender = Thread(target=client.sendall, args=[data])
        sender.start()
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            assert stream.read(len(data)) == data
        sender.join()


def test_an_inner_label_rides_under_ours(lab, dataplane):
    first, last = lab.capture("a", "eth1"), lab.capture("d", "eth1")
    ping(lab, "-c1")
    frame = next(it for it in first.frames if stack(it))
    outer = lab.tunnel("a")["out_label"]
    first.socket.send(
        frame[:14] + struct.pack("!II", outer << 12 | 20, 777 << 12 | 0x100 | 20) + frame[18:]
    )
    ttl = {"ebpf": 18, "userspace": 18, "kernel": 20}[
        dataplane
    ]  # Linux copies a TTL only into an IP header
    until(lambda: [(777, ttl)] in map(stack, last.frames))


def test_a_change_of_bandwidth_loses_no_packet(lab):
    tunnel = {"to": "d", "prefixes": "203.0.113.44"}
    lab.sh("d", "ip addr add 203.0.113.44 dev lo")
    lab.edit("a", tunnels={"resized": tunnel})
    lab.ask("a", "reload")
    until(lambda: lab.tunnel("a", "resized")["state"] == "up")
    with (
        lab.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as out,
        lab.socket("d", socket.AF_INET, socket.SOCK_DGRAM) as into,
    ):
        into.bind(("203.0.113.44", 5002))
        lab.edit("a", tunnels={"resized": tunnel | {"bandwidth": "5Mbps"}})
        reload = Thread(target=lab.ask, args=["a", "reload"])
        reload.start()

        def passes_until_the_old_lsp_has_gone():
            for _ in range(20):
                out.sendto(b"x", ("203.0.113.44", 5002))
                assert into.recv(9) == b"x"
            return [it["bandwidth_bps"] for it in lab.show("c", "sessions", "resized")] == [
                5_000_000
            ]

        until(passes_until_the_old_lsp_has_gone)
        reload.join()


def test_another_programs_route_is_left_alone(lab):
    lab.sh("a", "ip route add 203.0.113.128/25 via 198.51.1.2 proto 188")
    theirs = lab.sh("a", "ip route show 203.0.113.128/25")
    lab.add("a", "guest", to="d", prefixes="203.0.113.128/25")
    assert re.match(
        r".*proto 46.*\n" + re.escape(theirs), lab.sh("a", "ip route show 203.0.113.128/25")
    )
    lab.ask("a", "tunnel-delete", name="guest")
    until(lambda: lab.sh("a", "ip route show 203.0.113.128/25") == theirs)


def test_a_route_that_has_taken_the_place_of_ours_outlives_a_move(lab):
    lab.add("a", "guest", to="d", prefixes="203.0.113.64/26")
    lab.sh("a", "ip route replace 203.0.113.64/26 via 198.51.1.2 proto 188")
    lab.edit("a", tunnels={"guest": {"to": "c", "prefixes": "203.0.113.64/26"}})
    lab.ask("a", "reload")
    until(lambda: lab.route("a", "guest") == ["b", "c"])
    assert re.findall(r"proto (\w+)", lab.sh("a", "ip route show 203.0.113.64/26")) == [
        "46",
        "ospf",
    ]
    lab.ask("a", "tunnel-delete", name="guest")
    until(lambda: not lab.show("c", "sessions", "guest"))


def test_a_thousand_quick_adds_and_deletes_leave_no_route_or_label(lab):
    def state():
        tables = [lab.sh(router, "ip route; ip -M route", None) for router in "abc"]
        return tables, [len(lab.show(router, "sessions")) for router in "abcd"]

    before, head = state(), lab.router("a")["socket"]
    doomed = lab.add("a", "doomed", to="d")["out_label"]
    lab.ask("a", "tunnel-delete", name="doomed")
    for index in range(1020):
        if index < 1000:
            list(
                ask(
                    head,
                    "tunnel-add",
                    name=f"t{index}",
                    tunnel={"to": "d", "prefixes": f"10.{index // 250}.{index % 250}.0/24"},
                )
            )
        if index >= 20:
            list(ask(head, "tunnel-delete", name=f"t{index - 20}"))
    until(lambda: state() == before)

    wire, beyond = lab.capture("a", "eth1"), lab.capture("c", "eth1")
    ping(lab, "-c1")
    frame = next(it for it in wire.frames if stack(it))
    wire.socket.send(frame[:14] + struct.pack("!I", doomed << 12 | 0x100 | 200) + frame[18:])
    ping(lab, "-c2")
    assert not any(ttl == 199 for it in beyond.frames for _, ttl in stack(it))


def test_label_0_arrives_and_a_packet_under_it_from_our_own_address_returns(lab):
    """As a self-ping does (RFC 7746)."""
    lab.edit("d", **{"egress-label": "explicit-null"})
    lab.ask("d", "reload")
    until(lambda: lab.tunnel("a")["hops"][-1]["label"] == 0)
    last = lab.capture("d", "eth1")
    with (
        lab.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as into,
        lab.socket("c", socket.AF_PACKET, socket.SOCK_RAW, 0) as wire,
    ):
        into.bind(("192.0.2.1", 8504))
        labelled = lambda: [it for it in last.frames if [*dict(stack(it))] == [0]]  # noqa: E731
        frame, *_ = until(lambda: ping(lab, "-c1") and labelled())
        udp = dpkt.udp.UDP(sport=8504, dport=8504, ulen=12, data=b"self")
        ends = {"src": socket.inet_aton("192.0.2.4"), "dst": socket.inet_aton("192.0.2.1")}
        wire.sendto(frame[:18] + bytes(dpkt.ip.IP(p=17, ttl=64, data=udp, **ends)), ("eth2", 0))
        assert into.recv(9) == b"self"
    lab.edit("d", **{"egress-label": "implicit-null"})
    lab.ask("d", "reload")


def test_an_lsp_stays_on_a_bypass_that_ends_with_label_0(start, dataplane):
    quick, null = {"refresh-interval": "1s"}, {"egress-label": "explicit-null"}
    links = link("a-b"), link("b-c"), link("a-d"), link("d-c")
    lab = start(*links, dataplane=dataplane, a=quick, c=quick | null)
    lab.add("a", to="c", path=["b", "c"], protect="node", prefixes="192.0.2.3")
    until(lambda: lab.tunnel("a")["hops"][0]["protection"] == ["available", "node"])
    lab.set_link("a", "b", up=False)
    until(lambda: [it["previous_hop"] for it in lab.show("c", "sessions", "t")] == ["192.0.2.1"])
    assert "wrong-interface" not in lab.log("c") and lab.sh("a", "ping -c1 -W5 192.0.2.3")

"""LSP ping, traceroute, ICMP and probes, between real daemons on each data plane."""

import os
import re
import signal
import time

import pytest

from tests.support.labs import Probe, RealLab, need, tshark, until
from tests.support.networks import ipv6, link

# A customer's addresses, which the core has no route to.
NEAR, FAR, NEAR6, FAR6 = "203.0.113.1", "203.0.113.4", "2001:db8:ff::1", "2001:db8:ff::4"


@pytest.fixture(scope="module")
def lab(tmp_path_factory, dataplane):
    """a - b - c - d, and b - e - c for when that fails. One tunnel each way in each family."""
    links = [link("a-b"), link("b-c"), link("c-d"), link("b-e", te=50), link("e-c", te=50)]
    there = {"t": {"to": "d", "prefixes": FAR, "record": "latency"}}
    there["six"] = {"to": "d", "prefixes": FAR6, "ipv6": True}
    back = {"t": {"to": "a", "prefixes": NEAR}, "six": {"to": "a", "prefixes": NEAR6, "ipv6": True}}
    links, routers = ipv6(links, True, a={"tunnels": there}, d={"tunnels": back})
    routers["a"]["egress-label"] = "explicit-null"
    with RealLab.of(tmp_path_factory.mktemp("lab"), *links, dataplane=dataplane, **routers) as lab:
        for router, addresses in ("a", (NEAR, NEAR6)), ("d", (FAR, FAR6)):
            lab.sh(router, "; ".join(f"ip addr add {it} dev lo" for it in addresses))
        for near, far in (NEAR, FAR), (NEAR6, FAR6):
            until(lambda: " 0% packet loss" in lab.sh("a", f"ping -c1 -W3 -I {near} {far}", None))  # noqa: B023
        yield lab


def test_ping_and_traceroute(lab, tmp_path, dataplane):
    wire = lab.capture("b", "eth1")
    said = lab.cli("a", "ping", "t", "--count", 2, "-i", "0.01", "--size", 1001)
    assert "reply from d (192.0.2.4): seq=2" in said and "2 sent, 2 answered by the egress" in said
    label = lab.tunnel("a")["out_label"]
    first = rf" 1  b \(198.51.1.2\)  label {label}  .* \(recorded 1 ms one way\)  label switched"
    assert re.match(first, lab.cli("a", "traceroute", "t"))
    for head, name, way in ("a", "six", "bcd"), ("d", "t", "cba"), ("d", "six", "cba"):
        hops = lab.ask(head, "traceroute", name=name)[-1]["hops"]
        assert [(it["router"], it["return_code"]) for it in hops] == [
            *zip(way, (8, 8, 3), strict=True)
        ]
    if dataplane == "userspace":  # tshark is too slow for an emulated machine
        file, checked = wire.save(tmp_path / "echo.pcap"), ("-o", "udp.check_checksum:TRUE")
        assert not tshark(file, "mpls-echo && _ws.expert.severity >= warning", options=checked)
        assert tshark(file, "mpls_echo.tlv.fec.rsvp_ipv4_ep == 192.0.2.4 && ip.len == 1001")
        assert tshark(
            file, "mpls_echo.tlv.fec.rsvp_ipv6_ep == 2001:db8::4 && ipv6.opt.router_alert == 69"
        )
        assert tshark(file, "mpls_echo.return_code == 8 && mpls_echo.subtlv.label == 3")
        echoes = tshark(file, "mpls-echo && !icmpv6")  # Linux quotes some in an error of its own
        assert lab.sh("a", f"rsvpd decode {file}").count("EchoRe") == len(echoes)


@pytest.mark.parametrize(
    ("near", "far", "core"),
    [(NEAR, FAR, "198.51.{}.2"), (NEAR6, FAR6, "2001:db8:{}::2")],
    ids=["ipv4", "ipv6"],
)
def test_plain_traceroute_shows_every_hop_of_a_core_with_no_route_to_the_sender(
    lab, near, far, core
):
    need("traceroute")
    assert "unreachable" in lab.sh("b", f"ip route get {near}", None)
    said = lab.sh("a", f"traceroute -e -n -q1 -N1 -w9 -m4 -s {near} {far}").splitlines()[1:]
    assert [it.split()[1] for it in said] == [core.format(1), core.format(2), far]
    label = lab.tunnel("a", "six" if ":" in far else "t")["out_label"]
    assert f"<MPLS:L={label},E=0,S=1,T=1>" in said[0]


def test_a_labelled_packet_that_is_too_big_draws_icmp_but_for_linuxs_own_mpls(lab, dataplane):
    lab.sh("b", "ip link set eth2 mtu 1400")
    until(lambda: lab.tunnel("a")["mtu"] == 1396)
    try:
        for far, near in (FAR, NEAR), (FAR6, NEAR6):  # as from a head end that knows no better
            route = lab.sh("a", f"ip -{4 + 2 * (':' in far)} route show {far} proto 46").strip()
            lab.sh("a", f"ip link set {re.search(r'dev (.+?) ', route)[1]} mtu 1500")
            lab.sh("a", f"ip route change {route.replace('mtu 1396', 'mtu 1500')} proto 46")
            said = lab.sh("a", f"ping -c1 -W2 -M do -s 1420 -I {near} {far}", 1)
            assert bool(re.search("mtu ?= ?1396", said)) == (dataplane != "kernel"), said
    finally:
        lab.sh("b", "ip link set eth2 mtu 1500")
        until(lambda: lab.tunnel("a")["mtu"] == 1496)


def test_probes_leave_a_black_hole_and_bear_a_stall_and_a_broken_way_back(lab, dataplane):
    slow = dataplane == "kernel"
    address, interval = "203.0.113.5", "300ms" if slow else "100ms"
    lab.sh("d", f"ip addr add {address} dev lo")
    lab.cli("a", "tunnel", "add", "p", "--to", "d", "--prefix", address, "--probe", interval)
    forwarding = lambda: lab.tunnel("a", "p")["forwarding"]  # noqa: E731
    until(lambda: (lab.tunnel("a", "p")["measured"] or {}).get("latency_us"))
    assert "probes: verified, one-way latency" in lab.cli("a", "show", "tunnels", "p")
    for router in "ad":
        os.kill(lab.router(router)["pid"], signal.SIGSTOP)
        time.sleep(1.5 if slow else 0.6)
        os.kill(lab.router(router)["pid"], signal.SIGCONT)
    lab.sh("c", "ip route add blackhole 192.0.2.1")
    until(lambda: forwarding() == "unverified")
    lab.sh("c", "ip route del blackhole 192.0.2.1")
    until(lambda: forwarding() == "verified")
    assert {it["kind"] for it in lab.tunnel("a", "p")["history"]} == {"up", "probe"}

    with Probe(lab, "a", "d", address):
        lab.set_link("b", "c", black_hole=True)
    assert lab.route("a", "p") == list("becd")
    assert "between it and c" in lab.cli("a", "traceroute", "t", "-W", "0.5", status=1)
    assert lab.json("a", "ping", "t", "-c", 1, "-W", "0.1", status=1)["received"] == 0
    lab.set_link("a", "b", black_hole=True)
    until(lambda: forwarding() == "broken" and not lab.sh("a", f"ip route show {address}"))
    samples = {
        it["name"]: it["value"] for it in lab.ask("a", "samples") if "p" in it["labels"].values()
    }
    assert samples["tunnel_up"] == samples["tunnel_forwarding"] == 0
    for ends in "ab", "bc":
        lab.set_link(*ends, black_hole=False)
    with Probe(lab, "a", "d", address):
        assert forwarding() == "verified"

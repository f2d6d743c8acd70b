"""IPv6, unnumbered links, both directions and label stacks, on every data plane."""

import pytest

from tests.support.labs import Probe, RealLab, assert_sound, tshark, until
from tests.support.networks import ipv6, link
from tests.system.test_forwarding import stack

NEAR, FAR, NEAR6, FAR6 = "203.0.113.1", "203.0.113.4", "2001:db8:ff::1", "2001:db8:ff::4"


@pytest.fixture(scope="module")
def lab(tmp_path_factory, dataplane):
    """a - b - c - d on both families, and b - e - c unnumbered."""
    incoming = {"both": {"from": "a", "prefixes": NEAR6}}
    links, routers = ipv6([link("a-b"), link("b-c"), link("c-d")], True, d={"incoming": incoming})
    links += link("b-e", te=50, unnumbered=True), link("e-c", te=50, unnumbered=True)
    with RealLab.of(tmp_path_factory.mktemp("lab"), *links, dataplane=dataplane, **routers) as lab:
        for router, addresses in ("a", (NEAR, NEAR6)), ("d", (FAR, FAR6)):
            lab.sh(router, "; ".join(f"ip addr add {it} dev lo" for it in addresses))
        yield lab


def test_an_ipv6_lsp_carries_pings_both_ways(lab, tmp_path, dataplane):
    wire = lab.capture("b", "eth2")
    said = lab.cli(
        "a",
        "tunnel",
        "add",
        "both",
        "--to",
        "d",
        "--ipv6",
        "--bidirectional",
        "--prefix",
        FAR6,
        "--objective",
        "latency",
        "--wait",
    )
    assert "a → b → c → d, 3 ms" in said and "Hop back" in lab.cli("a", "show", "tunnels", "both")
    until(lambda: " 0% packet loss" in lab.sh("a", f"ping -c1 -W3 -I {NEAR6} {FAR6}", None))
    (session,) = lab.show("b", "sessions", "both")
    if dataplane != "kernel":
        assert session["back_traffic"]["packets"] >= 1
    assert {stack(it)[0][0] for it in wire.frames if stack(it)} == {
        session["out_label"],
        session["back_in_label"],
    }
    if (
        dataplane == "userspace"
    ):  # tshark is too slow for an emulated machine, and signalling is the same
        file = wire.save(tmp_path / "six.pcap")
        assert_sound(file)
        assert tshark(file, "rsvp.msg == 1 && ipv6.opt.router_alert == 1 && rsvp.upstream_label")
        assert "2001:db8::4" in lab.sh("a", f"rsvpd decode {file}")


def test_an_lsp_rides_in_another_over_unnumbered_links(lab, tmp_path, dataplane):
    wire = lab.capture("e", "eth1")
    lab.cli(
        "b", "tunnel", "add", "fa", "--to", "c", "--hop", "e", "--hop", "c", "--te-link", "--wait"
    )
    (offered,) = [it for it in lab.show("b", "topology") if it["source"] == "tunnel"]
    assert (
        lab.add("a", "nested", to="d", path=["b", offered["remote"], "d"], prefixes=FAR)["state"]
        == "up"
    )
    with Probe(lab, "a", "d", FAR):
        pass
    outer, inner = (lab.show("b", "sessions", name)[0]["out_label"] for name in ("fa", "nested"))
    assert [outer, inner] in ([label for label, _ in stack(it)] for it in wire.frames)
    if dataplane == "userspace":
        assert_sound(wire.save(tmp_path / "unnumbered.pcap"))
    for router, name in ("a", "nested"), ("b", "fa"):
        lab.ask(router, "tunnel-delete", name=name)


def test_a_bypass_takes_the_traffic_of_a_link_that_fails(lab):
    lab.cli(
        "a",
        "tunnel",
        "add",
        "t",
        "--to",
        "d",
        *(f"--hop={it}" for it in "bcd"),
        "--protect",
        "link",
        "--prefix",
        FAR,
        "--wait",
    )
    until(lambda: lab.tunnel("a")["hops"][1]["protection"])
    wire = lab.capture("e", "eth1")
    with Probe(lab, "a", "d", FAR):
        lab.set_link("b", "c", up=False)
        until(lambda: "in-use" in lab.tunnel("a")["hops"][1]["protection"])
        until(lambda: lab.show("c", "sessions", "t")[0]["previous_hop"] == "192.0.2.2")
    assert any(len(stack(it)) == 2 for it in wire.frames) and lab.tunnel("a")["state"] == "up"
    assert "e c" in lab.cli("b", "show", "bypasses") and "using its bypass" in lab.cli(
        "a", "show", "tunnels", "t"
    )

"""A tunnel as an interface, shared prefixes, autoroute and counters, on every data plane."""

import json
import signal
import socket
from contextlib import ExitStack

import pytest

from tests.support.labs import Probe, RealLab, until
from tests.support.networks import ipv6, link

FAR, FAR6 = "203.0.113.4", "2001:db8:ff::4"
HOST = (
    "ip -o link; ip route show table all; ip -6 route show table all; ip rule; ip -6 rule; tc qdisc"
)
SETTINGS = (
    "grep . /proc/sys/net/ipv[46]/fib_multipath_hash_policy /proc/sys/net/ipv4/conf/*/accept_local"
)


@pytest.fixture(scope="module")
def lab(tmp_path_factory, dataplane):
    """Two ways from a to d, and e behind d."""
    cables = link("a-b"), link("b-d"), link("a-c"), link("c-d", te=20, mtu=1400), link("d-e")
    links, routers = ipv6(cables, True, a={"restart": {"restart-time": "10min"}})
    with RealLab.of(tmp_path_factory.mktemp("lab"), *links, dataplane=dataplane, **routers) as lab:
        lab.sh("d", f"ip addr add {FAR} dev lo; ip addr add {FAR6} dev lo")
        yield lab


@pytest.fixture
def tunnels(lab):
    """Sets a's tunnels, and waits until each is up as stated."""

    def configure(**tunnels):
        lab.edit("a", tunnels=tunnels)
        lab.ask("a", "reload")
        for name, keys in tunnels.items():
            until(lambda name=name, keys=keys: lab.route("a", name)[:1] == keys["path"][:1])

    yield configure
    configure()
    until(lambda: not lab.sh("a", "ip route show proto 46; ip -6 route show proto 46"))


def device(lab, name):
    found = lab.sh("a", f"ip -j -s link show {name}", None)
    return json.loads(found)[0] if found.startswith("[") else None


def pings(lab, address, options=""):
    return " 0% packet loss" in lab.sh("a", f"ping -c1 -W2 {options} {address}", None)


def test_an_interface_takes_the_users_routes_and_keeps_them_as_the_tunnel_moves(lab, tunnels):
    tunnels(te={"to": "d", "path": ["b"], "interface": True})
    first = device(lab, "te")
    assert first["mtu"] == 1496 and "LOWER_UP" in first["flags"]
    assert not pings(lab, FAR, "-W0.1")
    lab.sh("a", f"ip route add {FAR} dev te")
    tap = lab.capture("a", "te")
    until(lambda: pings(lab, FAR, "-p feedface"))
    assert any(b"\xfe\xed\xfa\xce" in it for it in tap.frames)
    with Probe(lab, "a", "d", FAR) as probe:
        tunnels(te={"to": "d", "path": ["c"], "interface": True})
        until(lambda: len(lab.show("a", "sessions")) == 1)
    now = device(lab, "te")
    assert (probe.lost, now["ifindex"], now["mtu"]) == (0, first["ifindex"], 1396)
    assert pings(lab, FAR, "-M do -s 1368") and not pings(lab, FAR, "-M do -s 1369")
    traffic = lab.tunnel("a", "te")["traffic"]
    assert traffic["packets"] > len(probe.arrived) and traffic["bytes"] > 1396
    assert f"traffic: {traffic['packets']:,} packets" in lab.cli("a", "show", "tunnels", "te")

    lab.kill("a", signal.SIGUSR1)
    lab.revive("a")
    until(lambda: pings(lab, FAR))
    assert device(lab, "te")["ifindex"] == first["ifindex"]

    lab.sh("a", f"ip route add {FAR} via 198.51.1.2 metric 50")
    lab.set_link("c", "d", up=False)
    until(lambda: "NO-CARRIER" in device(lab, "te")["flags"])
    until(lambda: "dev eth1" in lab.sh("a", f"ip route get {FAR}"))
    lab.sh("a", f"ip route del {FAR} metric 50")
    lab.set_link("c", "d", up=True)
    lab.ask("a", "tunnel-reoptimize", name="te")
    until(lambda: pings(lab, FAR))
    tunnels()
    until(lambda: not device(lab, "te"))


def test_a_name_that_is_taken_is_refused(lab):
    lab.sh("a", "ip link add mine type veth peer name too")
    until(
        lambda: (
            "mine"
            in lab.cli("a", "tunnel", "add", "t", "--to", "d", "--interface", "mine", status=2)
        )
    )
    lab.sh("a", "ip link del mine")
    assert not lab.show("a", "tunnels")


@pytest.mark.parametrize("far", [FAR, FAR6])
def test_flows_are_shared_by_weight_and_all_go_to_the_tunnel_that_is_left(lab, tunnels, far):
    keys = {"to": "d", "prefixes": far, "ipv6": ":" in far}
    tunnels(t=keys | {"path": ["b"], "weight": 3}, u=keys | {"path": ["c"], "interface": True})
    kind = socket.AF_INET6 if ":" in far else socket.AF_INET, socket.SOCK_DGRAM

    def spread():
        """How many of 200 flows go by b, and by c. Each sends twice, and must keep to its way."""
        with ExitStack() as sockets:
            out = sockets.enter_context(lab.socket("a", *kind))
            wires = [lab.capture("d", name) for name in ("eth1", "eth2")]
            for flow in [*range(200)] * 2:
                out.sendto(b"flow" + flow.to_bytes(2), (far, 7000 + flow))

            def seen():
                return [
                    [it[-2:] for it in wire.frames if it[-6:-2] == b"flow" and len(it) < 70]
                    for wire in wires
                ]

            until(lambda: sum(map(len, seen())) == 400)
            by_b, by_c = map(set, seen())
        assert not by_b & by_c
        return len(by_b), len(by_c)

    until(lambda: pings(lab, far))
    assert 120 < spread()[0] < 180
    lab.ask("a", "tunnel-delete", name="t")
    until(lambda: "weight" not in lab.sh("a", f"ip -{4 + 2 * (':' in far)} route show {far}"))
    assert spread() == (0, 200)


def test_autoroute_carries_what_is_behind_the_egress_and_each_hop_counts_it(
    lab, tunnels, dataplane
):
    tunnels(t={"to": "d", "path": ["c"], "autoroute": True})
    until(lambda: lab.sh("a", "ip route show 192.0.2.5 proto 46"))
    wire = lab.capture("c", "eth1")
    until(lambda: pings(lab, "192.0.2.5", "-s 972"))
    assert any(it[12:14] == b"\x88\x47" and len(it) == 1018 for it in wire.frames)
    (transit,) = lab.show("c", "sessions", "t")
    head = lab.tunnel("a")["traffic"]
    if dataplane == "kernel":
        assert head is transit["traffic"] is None
        assert "traffic: unknown" in lab.cli("a", "show", "tunnels", "t")
    else:
        assert head == {"packets": 1, "bytes": 1000}
        assert transit["traffic"] == {"packets": 1, "bytes": 1004}
        assert {"name": "tunnel_bytes_total", "labels": {"tunnel": "t"}, "value": 1000} in lab.ask(
            "a", "samples"
        )

    assert not pings(lab, "192.0.2.5", "-t 1 -W 0.2")
    (drop,) = lab.show("c", "counters", "forwarding-drops")
    assert (drop["reason"][:3], drop["count"]) == ("ttl", 1)


def test_a_tunnel_that_carries_nothing_says_how_to_change_that(lab, tunnels):
    tunnels(t={"to": "d", "path": ["b"]})
    assert "carries nothing: give it `prefixes`, `autoroute" in lab.cli("a", "show", "tunnels", "t")


@pytest.mark.parametrize("ending", [None, signal.SIGKILL])
def test_a_clean_stop_leaves_nothing_behind(start, dataplane, ending):
    lab = start(link("a-b"), link("b-c"), dataplane=dataplane)
    until(lambda: lab.sh("a", "ip -6 route show table all").count("local fe80"))
    lab.kill("a", signal.SIGTERM)
    before = lab.sh("a", f"{HOST}; {SETTINGS}")
    lab.revive("a")
    lab.add("a", "t", to="c", interface=True, autoroute=True)
    lab.add("a", "u", to="c", autoroute=True)
    until(lambda: "weight" in lab.sh("a", "ip route show proto 46"))
    if ending:
        lab.kill("a", ending)
        lab.revive("a")
        until(lambda: lab.route("a", "u"))
    lab.kill("a", signal.SIGTERM)
    assert lab.sh("a", f"{HOST}; {SETTINGS}") == before

"""Tunnels under a real FRR's routing: BGP over them, and autoroute from OSPF and IS-IS."""

import pytest

from tests.support.bgp import BGP
from tests.support.labs import Probe, until
from tests.support.networks import link

CORE = link("a-b"), link("b-d"), link("a-c"), link("c-d", te=20)


@pytest.mark.parametrize("suite", ["trixie"])
def test_customers_cross_a_core_with_no_bgp_routes_and_lose_nothing_in_a_move(start_igp, dataplane):
    lab = start_igp("isis", *CORE, dataplane=dataplane)
    for edge, own, far in ("a", 1, 4), ("d", 4, 1):
        lab.sh(
            edge,
            f"ip link add site up type veth peer name host && ip addr add 10.{own}.0.1/24 dev site",
        )
        lab.sh(edge, "ip link set host up")
        lab.frr(edge).start("bgpd", BGP.format(own=own, far=far))

    def tunnels(by):
        for edge, far in "ad", "da":
            lab.edit(edge, tunnels={"t": {"to": far, "path": [by], "autoroute": "egress"}})
            lab.ask(edge, "reload")
        until(lambda: lab.route("a")[:1] == lab.route("d")[:1] == [by])

    def ping(options):
        return lab.sh("a", f"ping -I 10.1.0.1 -W1 {options} 10.4.0.1", None)

    until(lambda: "proto bgp" in lab.sh("a", "ip route show 10.4.0.0/24"))
    assert " 0% packet loss" not in ping("-c1")
    tunnels("b")
    until(lambda: " 0% packet loss" in ping("-c1"))
    assert not any(lab.sh(core, "ip route show root 10.0.0.0/8") for core in "bc")
    assert " 0% packet loss" in ping("-c1 -M do -s 1468") and "mtu=1496" in ping(
        "-c1 -M do -s 1472"
    )

    with Probe(lab, "a", "d", "10.4.0.1", 0.002) as probe:
        tunnels("c")
        until(lambda: not lab.show("b", "sessions"))
    assert probe.sent > 200 and not probe.lost

    lab.ask("a", "tunnel-delete", name="t")
    until(lambda: "dev eth" in lab.sh("a", "ip route show 10.4.0.0/24"))


@pytest.mark.parametrize("igp", ["ospf", "isis"])
def test_autoroute_follows_the_igp_and_signalling_does_not_follow_autoroute(start_igp, igp):
    dear = {"igp-metric": 35}
    links = link("a-b"), link("b-c"), link("c-d"), link("a-d", **dear), link("d-e", area=1)
    lab = start_igp(igp, *links, dataplane="userspace")
    lab.sh("c", "ip addr add 203.0.113.3/32 dev lo")
    until(lambda: len(lab.links("a")) == 8)
    lab.add("a", to="c", autoroute=True)

    def autoroutes():
        return set(lab.tunnel("a")["autoroutes"])

    behind = {"192.0.2.3/32", "203.0.113.3/32", "198.51.3.0/30", "192.0.2.4/32", "198.51.5.0/30"}
    behind |= {"192.0.2.5/32"} if igp == "ospf" else set()  # isisd leaks nothing into level 2
    until(lambda: autoroutes() == behind)
    until(lambda: " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.4", None))
    assert lab.tunnel("a")["traffic"]["packets"]
    if igp == "ospf":  # zebra has taken the IGP's route out, and the topology has no such address
        until(lambda: "ospf" not in lab.sh("a", "ip route show 203.0.113.3"))
        assert lab.add("a", "u", to="203.0.113.3")["state"] == "up"
        assert lab.route("a", "u") == list("bc")

    lab.set_link("c", "d", up=False)
    until(lambda: autoroutes() == {"192.0.2.3/32", "203.0.113.3/32"})
    until(lambda: " 0% packet loss" in lab.sh("a", "ping -c1 -W1 192.0.2.4", None))


@pytest.mark.parametrize("suite", ["trixie"])
@pytest.mark.parametrize("igp", ["ospf", "isis"])
def test_a_tunnel_finds_the_fastest_borders_by_itself_and_leaves_one_that_fails(start_igp, igp):
    """The nearest border, b, leads to the slower way."""
    first = link("a-b", area=1), link("a-c", "2ms", area=1)
    backbone = link("b-d", "9ms"), link("c-d", "4ms"), link("c-e", "5ms"), link("b-e", "9ms")
    last = link("d-f", "6ms", area=2), link("e-f", area=2)
    lab = start_igp(igp, *first, *backbone, *last, dataplane="userspace")
    lab.sh("f", "ip addr add 203.0.113.6/32 dev lo")
    until(lambda: {it["to"] for it in lab.show("a", "topology") if it["reaches"]} == {"b", "c"})
    assert "Leads to" in lab.cli("a", "show", "topology")
    lab.add("a", to="f", objective="latency", prefixes="203.0.113.6")
    until(lambda: lab.route("a") == list("cef"))
    with Probe(lab, "a", "f", "203.0.113.6") as probe:
        lab.set_link("e", "f", up=False)
        until(lambda: lab.route("a") == list("cdf"))
    assert probe.arrived

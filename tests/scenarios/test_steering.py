"""Which traffic goes down which tunnel: shared prefixes, autoroute, interfaces and backups."""

from itertools import combinations, pairwise
from random import Random

import pytest

from rsvpd.address import Prefix, parse_address
from rsvpd.config.document import Invalid
from rsvpd.lab.plan import ip_routes
from rsvpd.paths.topology import Topology
from rsvpd.signaling.actions import PrefixRoute
from rsvpd.signaling.events import TopologyChanged
from tests.support.networks import BY_BORDER, Network, chain, ipv6, link, two_areas

FAR = "203.0.113.0/24"
DIAMOND = link("a-b"), link("b-d"), link("a-c"), link("c-d")


def shares(net, router="a"):
    return {
        str(it.prefix): {share.tunnel.name: share.weight for share in it.shares}
        for it in net[router].forwarding.values()
        if isinstance(it, PrefixRoute)
    }


def carried(net, router="a"):
    return {prefix: "+".join(names) for prefix, names in shares(net, router).items()}


@pytest.mark.parametrize(
    ("one", "other", "weights"),
    [
        ({}, {}, [1, 1]),
        ({"bandwidth": "3Mbps"}, {"bandwidth": "1Mbps"}, [3_000_000, 1_000_000]),
        ({"bandwidth": "3Mbps"}, {}, [1, 1]),
        ({"weight": 5, "bandwidth": "1Mbps"}, {"bandwidth": "9Mbps"}, [5, 1]),
    ],
)
def test_tunnels_share_a_prefix_and_one_takes_over_from_the_other(one, other, weights):
    net = Network(*DIAMOND)
    net["a"].add_tunnel("t", to="d", path=["b", "d"], prefixes=FAR, **one)
    net["a"].add_tunnel("u", to="d", path=["c", "d"], prefixes=FAR, **other)
    net.settle()
    assert shares(net) == {FAR: dict(zip("tu", weights, strict=True))}
    net.set_link("b", "d", up=False)
    net.run(0.1)
    assert carried(net) == {FAR: "u"} and net.follow("a", "203.0.113.1") == ["c", "d"]
    net.set_link("b", "d", up=True)
    net.run(40)
    assert carried(net) == {FAR: "t+u"}
    for name in "tu":
        net["a"].ask("tunnel-delete", name=name)
    assert not net["a"].forwarding and not net["a"].tunnel_routes


def test_a_change_of_what_it_carries_needs_no_new_lsp():
    net = chain(a={"tunnels": {"t": {"to": "c"}}})
    net.settle()
    lsp_id = net["a"].tunnel("t")["lsp_id"]
    net["a"].reload(
        tunnels={"t": {"to": "c", "autoroute": "egress", "interface": True, "weight": 2}}
    )
    net.settle()
    assert (
        shares(net) == {"192.0.2.3/32": {"t": 2}} and net["a"].tunnel_routes["t"].interface == "t"
    )
    net["a"].reload(tunnels={"t": {"to": "c"}})
    net.settle()
    assert net["a"].tunnel("t")["lsp_id"] == lsp_id
    assert not net["a"].forwarding and not net["a"].tunnel_routes


def test_autoroute_takes_what_lies_behind_the_nearest_tail_end():
    net = chain()
    net["a"].add_tunnel("near", to="b", autoroute=True)
    net["a"].add_tunnel("far", to="c", autoroute=True)
    net["a"].add_tunnel("listed", to="c", prefixes="192.0.2.4")
    net.settle()
    near = {"192.0.2.2/32": "near", "198.51.2.0/30": "near"}  # and not a's own link to b
    assert carried(net) == near | {
        "192.0.2.3/32": "far",
        "198.51.3.0/30": "far",
        "192.0.2.4/32": "listed",
    }
    assert net["a"].tunnel("far")["autoroutes"] == ["192.0.2.3/32", "198.51.3.0/30"]
    for name in "far", "listed":
        net["a"].ask("tunnel-delete", name=name)
    net.settle()
    assert set(carried(net).values()) == {"near"} and len(carried(net)) == 5


def test_autoroute_follows_the_igp_round_a_distant_failure():
    net = Network(link("a-b"), link("b-d"), link("a-c"), link("c-d", **{"igp-metric": 15}))
    net["a"].add_tunnel("t", to="b", autoroute=True)
    net.settle()
    assert "192.0.2.4/32" in carried(net)
    net.set_link("b", "d", up=False)  # now b reaches d by a
    net.run(0.1)
    assert carried(net) == {"192.0.2.2/32": "t"}


def test_autoroute_keeps_to_its_family_and_reaches_into_another_area():
    links, routers = ipv6([link("a-b"), link("b-c"), link("c-d")], True)
    net = Network(*links, **routers)
    net["a"].add_tunnel("t", to="c", ipv6=True, autoroute=True)
    net.settle()
    assert carried(net).keys() == {"2001:db8::3/128", "2001:db8::4/128", "2001:db8:3::/64"}

    net = two_areas()
    net["a"].add_tunnel("t", to="f", path=BY_BORDER, autoroute="egress")
    net.settle()
    assert carried(net) == {"192.0.2.6/32": "t"}


@pytest.mark.parametrize("seed", range(12))
def test_autoroute_makes_no_loop_whatever_tunnels_every_router_has(seed):
    dice, names = Random(seed), "abcdefg"
    pairs = {*pairwise(names), *dice.sample(list(combinations(names, 2)), 5)}
    links = [
        link("-".join(it), te=dice.randint(1, 30), **{"igp-metric": dice.randint(1, 3)})
        for it in sorted(pairs)
    ]
    net = Network(*links)
    for head in names:
        for tail in dice.sample(names.replace(head, ""), 2):
            net[head].add_tunnel(tail, to=tail, autoroute=True)
    net.settle()
    net.set_link(*dice.choice(sorted(pairs)), up=False)
    net.run(3)

    routes = {name: ip_routes(net.network, name, net.down) for name in names}
    tunnelled = 0
    for source, (number, sink) in ((a, b) for a in names for b in enumerate(names, 1)):
        address, passed = f"192.0.2.{number}", [source]
        host = Prefix.host(parse_address(address))
        while passed[-1] != sink and host in routes[passed[-1]]:
            by_tunnel = net.follow(passed[-1], address)
            tunnelled += bool(by_tunnel)
            passed.append(by_tunnel[-1] if by_tunnel else routes[passed[-1]][host][1].router)
            assert len(set(passed)) == len(passed)
        assert passed[-1] == sink or passed == [source]
    assert tunnelled


def test_a_restart_keeps_the_autoroutes_and_the_interface_and_drops_the_rest():
    keep = {"to": "c", "autoroute": True, "interface": True}
    net = chain(a={"tunnels": {"t": keep, "u": {"to": "c", "prefixes": FAR, "interface": True}}})
    net.settle()
    before = {prefix: name for prefix, name in carried(net).items() if name == "t"}
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].config = chain(a={"tunnels": {"t": keep}})["a"].config
    net["a"].start()
    for _ in range(350):
        assert before.items() <= carried(net).items() and net["a"].tunnel_routes["t"].next_hop
        net.run(0.1)
    assert carried(net) == before and net["a"].tunnel_routes.keys() == {"t"}


def test_an_interface_is_there_from_the_start_and_stays_while_its_tunnel_is_down():
    net = chain()
    net.set_link("b", "c", up=False)
    net["a"].add_tunnel("t", to="c", interface="te1")
    net.settle()
    route = net["a"].tunnel_routes["t"]
    assert (route.interface, route.next_hop) == ("te1", None)
    net.set_link("b", "c", up=True)
    net.run(70)
    assert net["a"].tunnel_routes["t"].mtu == 1496


@pytest.mark.parametrize(
    ("name", "interface", "said"),
    [
        ("a-name-that-is-too-long", True, '"a-name-that-is-too-long" is longer than the 15'),
        ("t", "a/b", 'Linux refuses "a/b"'),
        ("t", "te%d", 'Linux refuses "te%d"'),
        ("t", "rsvpd0", '"rsvpd0" is like the names'),
        ("t", "eth1", '"eth1" is already an interface that RSVP runs on'),
        ("t", "lo", 'already has an interface "lo"'),
        ("t", "first", '"first" is already the interface of first'),
    ],
)
def test_a_name_that_cannot_be_an_interface_is_an_error(name, interface, said):
    net = chain(a={"tunnels": {"first": {"to": "c", "interface": True}}})
    with pytest.raises(Invalid, match=said):
        net["a"].add_tunnel(name, to="c", interface=interface)
    assert [it["name"] for it in net["a"].show("tunnels")] == ["first"]


def test_the_data_plane_has_each_backup_before_it_is_needed_and_follows_a_bypass_that_moves():
    detours = link("b-e"), link("e-c"), link("b-f", te=20), link("f-c"), link("a-e", te=50)
    net = Network(link("a-b"), link("b-c"), link("c-d"), *detours)
    net["a"].add_tunnel("t", to="d", path=list("bcd"), protect="link", prefixes=FAR)
    net.settle()
    labels = [hop["label"] for hop in net["a"].tunnel("t")["hops"]]

    def backup_at_b():
        backup = net["b"].forwarding[labels[1]].backup
        assert backup.labels == (net["b"].show("bypasses", "eth2")[0]["out_label"], labels[2])
        return net["b"].ports[backup.interface].far.router

    assert backup_at_b() == "e" and net["a"].tunnel_routes["t"].backup.labels[-1] == labels[1]
    net.set_link("e", "c", up=False)
    net.run(3)
    assert backup_at_b() == "f"


def test_a_message_for_a_distant_router_keeps_out_of_the_tunnel_to_it():
    net = Network(
        link("a-b"), link("a-c", te=1), link("c-d", te=1), link("b-d", **{"igp-metric": 1})
    )
    net["a"].add_tunnel("fa", to="d", te_link=True, autoroute=True)
    net.settle()
    (offered,) = [it for it in net["a"].show("topology") if it["source"] == "tunnel"]
    net["a"]._route = lambda datagram: pytest.fail("it was left to the kernel's routes")
    net["a"].add_tunnel("t", to="d", path=[offered["remote"]])
    net.settle()
    assert net.route("a", "fa") == ["c", "d"] and net["a"].tunnel("t")["state"] == "up"


def test_a_tunnel_leaves_a_link_that_is_coloured_or_that_the_topology_has_lost():
    net = Network(link("a-b"), link("b-d"), link("a-c"), link("c-d", te=99))
    net["a"].add_tunnel("t", to="d", affinities={"exclude-any": [3]}, prefixes=FAR)
    net.settle()
    assert net.route("a") == ["b", "d"]
    net.set_link("b", "d", groups=[3])
    assert net.outage("a", "203.0.113.1", 2) == 0 and net.route("a") == ["c", "d"]

    net = Network(link("a-b"), link("b-d"), link("a-c"), link("c-d", te=99))
    net["a"].add_tunnel("t", to="d", prefixes=FAR)
    net.settle()
    known = net.network.topology()
    left = (it for it in known.links.values() if known.directory.link_name(it) != "b → d")
    net["a"].handle(TopologyChanged(Topology(left, known.directory)))
    assert net.outage("a", "203.0.113.1", 2) == 0 and net.route("a") == ["c", "d"]


def test_admin_groups_wait_for_the_topology_rather_than_follow_ip_routing():
    links = link("a-b", groups=[3]), link("b-d"), link("a-c", te=30), link("c-d")
    net = Network(*links, a={"topology": {"source": "frr"}})
    net["a"].handle(TopologyChanged(Topology()))
    net["a"].add_tunnel("t", to="192.0.2.4", affinities={"exclude-any": [3]})
    net.settle()
    assert "not yet told the admin groups of eth1" in net["a"].tunnel("t")["error"]["text"]
    net["a"].read_topology()
    net.settle()
    assert net.route("a") == ["c", "d"]

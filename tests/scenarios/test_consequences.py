"""A change to an LSP or a tunnel has all of its consequences, whichever way it comes."""

import struct

import pytest

from rsvpd.config.convert import load
from rsvpd.config.router import RouterConfig
from tests.support import spec
from tests.support.networks import Network, chain, link
from tests.support.spec import Lsp, strict

NEAR, FAR = "203.0.113.1", "203.0.113.4"
A, B_IN, C_IN = "198.51.1.1", "198.51.1.2", "198.51.2.2"
BOUND = {"bounds": {"latency": "5ms"}}
WAY_BACK = {"incoming": {"t": {"from": "a", "prefixes": NEAR}}}


def foreign_path(net, tunnel_id, bps, **attribute):
    lsp, hops = Lsp("192.0.2.1", "192.0.2.3", tunnel_id, bps=bps), (strict(B_IN), strict(C_IN))
    net.say("a", "b", lsp.path(A, *hops, attribute=spec.session_attribute(**attribute)))


def test_a_larger_tspec_under_the_same_lsp_id_is_admitted_booked_and_stored():
    net = Network(link("a-b"), link("b-c")).play("a")
    for bps in 100e6, 800e6:
        foreign_path(net, 1, bps)
    assert net.reserved("b")["eth2"] == 800e6
    assert [it[-1] for it in net["b"].stored["labels"].values()] == [800e6]
    foreign_path(net, 2, 800e6)
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(1, 2)]
    foreign_path(net, 1, 0)
    assert net.reserved("b")["eth2"] == 0


def test_a_tspec_that_grows_too_large_is_refused_and_the_lsp_stays_as_it_was():
    net = Network(link("a-b"), link("b-c")).play("a")
    for tunnel_id, bps in (1, 100e6), (2, 600e6), (1, 800e6):
        foreign_path(net, tunnel_id, bps)
    (refusal,) = net.sent("b", "a", spec.PATH_ERR)
    assert not refusal.state_removed and net.reserved("b")["eth2"] == 700e6


def test_a_stronger_lsp_that_grows_in_place_preempts():
    net = Network(link("a-b"), link("b-c")).play("a")
    foreign_path(net, 2, 600e6)
    for bps in 100e6, 800e6:
        foreign_path(net, 1, bps, setup=3, hold=3)
    assert [it["tunnel_id"] for it in net["b"].show("sessions")] == [1]
    assert net.reserved("b")["eth2"] == 800e6


def test_growth_that_is_refused_further_on_preempts_nothing():
    net = Network(link("a-b"), link("b-c"), link("c-d", bandwidth="200Mbps")).play("a")
    net["b"].add_tunnel("t", to="c", bandwidth="500Mbps")
    net.settle()
    route = [strict(it) for it in (B_IN, C_IN, "198.51.3.2")]
    strong = spec.session_attribute(setup=3, hold=3)
    for bps in 100e6, 800e6:
        net.say("a", "b", Lsp("192.0.2.1", "192.0.2.4", bps=bps).path(A, *route, attribute=strong))
    assert net.sent("b", "a", spec.PATH_ERR)[0].error == (1, 2) and net.story("b") == ["up"]


def test_a_new_holding_priority_is_booked():
    net = Network(link("a-b"), link("b-c")).play("a")
    for hold in 7, 2:
        foreign_path(net, 1, 100e6, hold=hold)
    assert net["b"].show("interfaces", "eth2")[0]["unreserved_bps"][1:3] == (1000e6, 900e6)


@pytest.mark.parametrize(("policy", "state"), [("down", "down"), ("keep", "up")])
@pytest.mark.parametrize("goal", [BOUND, {"path": [{"hop": "d", "loose": True} | BOUND]}])
def test_a_new_bound_makes_an_lsp_record_and_holds_it(goal, policy, state):
    tunnel = {"to": "d", "prefixes": FAR}
    net = chain(a={"tunnels": {"t": tunnel}})
    net.settle()
    net["a"].reload(tunnels={"t": tunnel | goal | {"on-violation": policy}})
    net.settle()
    row = net["a"].tunnel("t")
    assert (row["state"], row["violating"]) == (state, state == "up")
    assert "is 7 ms, over its bound" in row["error"]["text"]
    assert bool(net.follow("a", FAR)) == (state == "up")


def two_ways(**routers):
    return Network(link("a-b", "20ms"), link("b-d"), link("a-c", "30ms"), link("c-d"), **routers)


def test_the_way_back_is_the_surviving_lsps():
    net = two_ways(d=WAY_BACK)
    net.set_link("a", "c", latency="1ms")
    net["a"].add_tunnel("t", to="d", bidirectional=True, path=["b"])
    net.run(0.01)
    net["a"].ask("tunnel-delete", name="t")
    net["a"].add_tunnel("t", to="d", bidirectional=True, path=["c"])
    net.run(2)
    assert net.follow("d", NEAR) == list("ca")


@pytest.mark.parametrize("better", [False, True])
def test_reoptimizing_a_bidirectional_tunnel_never_darkens_the_way_back(better):
    net = two_ways(d=WAY_BACK, a={"reoptimize": {"threshold": "99%"}})
    net["a"].add_tunnel("t", to="d", bidirectional=True, objective="latency")
    net.run(2)
    if better:
        net.set_link("a", "c", latency="10ms")
    net["a"].ask("tunnel-reoptimize", name="t")
    for _ in range(1000):
        net.run(0.001)
        assert net.follow("d", NEAR)
    assert net.follow("d", NEAR) == list("ca" if better else "ba")


def test_an_lsp_of_a_new_session_that_is_turned_down_never_has_the_way_back():
    tunnel = {"to": "d", "bidirectional": True, "path": list("bcd")}
    net = chain(a={"tunnels": {"t": tunnel}}, d=WAY_BACK)
    net.run(2)
    net["a"].reload(tunnels={"t": tunnel | BOUND | {"style": "ff"}})
    for _ in range(2000):
        net.run(0.001)
        assert net.follow("d", NEAR)


def test_the_way_back_follows_a_sessions_lsps_as_they_change_their_names_and_kinds():
    net = Network(link("a-b"), b=WAY_BACK).play("a")
    one, two = (Lsp("192.0.2.1", "192.0.2.2", 1, lsp_id) for lsp_id in (1, 2))

    def labels_after(*messages):
        net.say("a", "b", *messages)
        return [it.next_hop.labels for it in net["b"].forwarding.values()]

    def both_ways(label, name=b"t"):
        upstream = spec.obj(35, 2, label.to_bytes(4))
        return one.path(A, extra=[upstream], attribute=spec.session_attribute(name))

    assert labels_after(both_ways(99), two.path(A), both_ways(97), two.path_tear(A)) == [(97,)]
    assert labels_after(both_ways(97, b"renamed")) == []


@pytest.mark.parametrize("again", [False, True])
def test_a_tunnel_that_is_deleted_while_its_old_lsp_drains_leaves_nothing(again):
    tunnel = {"to": "d", "prefixes": FAR, "interface": True}
    net = chain(a={"tunnels": {"t": tunnel}})
    net.run(2)
    net["a"].reload(tunnels={"t": tunnel | {"bandwidth": "1Mbps"}})
    net.run(0.1)
    net["a"].reload(tunnels={})
    net["a"].reload(tunnels={"t": tunnel} if again else {})
    net.run(2)
    assert bool(net.follow("a", FAR)) == bool(net["a"].tunnel_routes) == again


@pytest.mark.parametrize(("bypass_mtu", "mtu"), [(1500, 1492), (1400, 1392)])
@pytest.mark.parametrize("head", "ab")
def test_a_protected_tunnels_mtu_allows_for_its_bypass_and_the_label(head, bypass_mtu, mtu):
    net = Network(*map(link, ("a-b", "b-c", "c-d", "b-e")), link("e-c", mtu=bypass_mtu))
    net[head].add_tunnel("t", to="d", path=list("bcd".lstrip(head)), protect="link", prefixes=FAR)
    net.run(2)
    assert net[head].tunnel("t")["mtu"] == mtu
    net.set_link("b", "c", up=False)
    net.run(5)
    assert "e" in net.follow(head, FAR)
    assert [it.mtu for it in net[head].tunnel_routes.values()] == [mtu]


def test_a_merged_flowspec_has_the_largest_rate_and_the_smallest_packet():
    links = link("a-b"), link("b-d"), link("b-c"), link("c-d", mtu=1400)
    net = Network(*links, a={"tunnels": {"t": {"to": "d", "bandwidth": "200Mbps"}}})
    net.run(1)
    net["a"].reload(tunnels={"t": {"to": "d", "bandwidth": "100Mbps", "path": ["b", "c"]}})
    net.run(0.1)
    assert net["a"].tunnel("t")["mtu"] == 1396
    merged = net.sent("b", "a", spec.RESV)[-1].body(spec.FLOWSPEC)
    assert struct.unpack("!12xf12xI", merged) == (200e6 / 8, 1400)


def test_more_tunnels_than_there_are_ids_are_refused_before_anything_changes(monkeypatch):
    tunnels = {f"t{number}": {"to": "b"} for number in range(65_536)}
    with pytest.raises(ValueError, match=r"65,536.*at most 65,535"):
        load({"router-id": "192.0.2.1", "tunnels": tunnels}, RouterConfig)

    monkeypatch.setattr("rsvpd.config.router.MOST_TUNNELS", 3)
    net = chain(a={"tunnels": {"t": {"to": "d"}}})
    net["a"].add_tunnel("commanded", to="d")
    net.settle()
    with pytest.raises(ValueError, match="at most 3"):
        net["a"].reload(tunnels={name: {"to": "b"} for name in "xyz"})
    assert [(it["name"], it["state"]) for it in net["a"].show("tunnels")] == [
        ("t", "up"),
        ("commanded", "up"),
    ]


def with_a_link(**routers):
    """The link from b to d rides on b c d, or on b x d; y is a way round both."""
    cheap, dear = ("a-b", "b-c", "c-d", "d-e"), ("b-x", "x-d", "b-y", "y-d")
    net = Network(
        *(link(it, srlgs=[7] * (it == "c-d")) for it in cheap),
        *(link(it, "3ms" if "y" in it else "2ms", 30 + 10 * ("y" in it)) for it in dear),
        **routers,
    )
    net["b"].add_tunnel("fa", to="d", te_link=True, objective="latency")
    net.run(1)
    return net


@pytest.mark.parametrize(
    ("keys", "route"),
    [({"exclude": "y"}, "de"), ({"exclude": "c"}, "xde"), ({"exclude_srlg": 7}, "xde")],
)
def test_a_forwarding_adjacency_is_excluded_only_for_what_lies_beneath_it(keys, route):
    net = with_a_link()
    assert [it["srlgs"] for it in net["b"].show("topology") if it["source"] == "tunnel"] == [[7]]
    net["b"].add_tunnel("t", to="e", **keys)
    net.run(1)
    assert net.route("b") == list(route)


def test_an_lsp_leaves_an_adjacency_that_moves_onto_what_it_excludes():
    net = with_a_link()
    net["b"].add_tunnel("t", to="e", exclude="x", objective="latency", prefixes=FAR)
    net.run(1)
    assert net.route("b") == list("de")
    net.set_link("c", "d", latency="50ms")
    net.run(60)
    assert net.route("b", "fa") == list("xd") and net.follow("b", FAR) == list("yde")


def test_a_standby_is_diverse_from_what_lies_beneath_an_adjacency():
    net = with_a_link()
    net["b"].add_tunnel("t", to="d", standby="link", objective="latency", prefixes=FAR)
    net.run(1)

    def standby():
        return [hop["router"] for hop in net["b"].tunnel("t")["standby"]["hops"][1:]]

    assert (net.route("b"), net.follow("b", FAR), standby()) == (["d"], list("cd"), list("xd"))
    net.set_link("c", "d", latency="50ms")
    net.run(60)
    assert (net.follow("b", FAR), standby()) == (list("xd"), list("yd"))


def triangle():
    """The link from a to x rides on a y x, and has a b x to move to."""
    net = Network(link("a-b"), link("b-x", te=50), link("a-y", te=20), link("y-x", te=20))
    net["a"].add_tunnel("fa", to="x", te_link=True, protect="link")
    net.run(2)
    return net


def test_an_lsp_goes_down_rather_than_ride_through_what_it_excludes():
    net = triangle()
    net["a"].add_tunnel("t", to="x", exclude="b", prefixes=FAR)
    net.run(2)
    net.set_link("a", "y", up=False)
    net.run(10)
    assert net["a"].tunnel("t")["state"] == "down" and not net.follow("a", FAR)


def test_a_bypass_never_rides_on_an_adjacency_that_it_might_come_to_protect():
    net = triangle()
    net["a"].add_tunnel("t", to="b", protect="link", record="latency")
    net.run(2)
    assert {it["out_interface"] for it in net["a"].show("sessions")} == {"eth1", "eth2"}

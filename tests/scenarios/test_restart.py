"""A daemon that is killed and started again, over a data plane that goes on."""

from functools import partial

import pytest

from tests.support import spec
from tests.support.networks import BY_BORDER, Network, chain, link, plain, two_areas

NEAR, FAR = "203.0.113.1", "203.0.113.9"
TRADING = {
    "to": "f",
    "path": BY_BORDER,
    "objective": "latency",
    "bounds": {"latency": "40ms"},
    "prefixes": FAR,
}


def running(net, **keys):
    net.run(1)
    net["a"].add_tunnel("gone", to="f", path=BY_BORDER)
    net["a"].add_tunnel("t", **TRADING | keys)
    net.settle()
    net["a"].ask("tunnel-delete", name="gone")
    net.run(3)
    return net


def is_hello(packet):
    return packet.datagram.payload[1] == spec.HELLO


def labels(net):
    keys = "tunnel_id", "lsp_id", "in_label", "out_label", "back_in_label", "state"
    return {
        name: [[it[key] for key in keys] for it in net[name].show("sessions")]
        for name in net.routers
    }


@pytest.mark.parametrize("name", "abcf")
@pytest.mark.parametrize("away", [0, 15])
@pytest.mark.parametrize("others", ["helpers", "plain"])
def test_traffic_never_stops_and_the_labels_are_the_same(name, away, others):
    routers = plain("abcdef".replace(name, "")) if others == "plain" else {}
    routers["f"] = routers.get("f", {}) | {"incoming": {"t": {"from": "a", "prefixes": NEAR}}}
    net = two_areas(**routers)
    net.lose = is_hello if others == "plain" else net.lose
    running(net, bidirectional=True)
    before = labels(net)
    net[name].stop(crash=True, keep_forwarding=True)
    dark = net.outage("a", FAR, away)
    net[name].start()
    dark += net.outage("a", FAR, 1) + net.outage("f", NEAR, 1)
    assert others == "plain" or labels(net) == before
    assert (
        dark + net.outage("a", FAR, 200) + net.outage("f", NEAR, 10) == 0 and labels(net) == before
    )


def test_an_expansion_is_the_same_though_the_search_would_now_differ():
    net = running(two_areas(b={"reoptimize": {"threshold": "90%"}}))
    net.set_link("b", "e", latency="1ms")
    net["b"].stop(crash=True, keep_forwarding=True)
    net["b"].start()
    assert net.outage("a", FAR, 5) == 0 and net.route("a") == list("bcf")


def test_helpers_bring_back_the_label_and_the_route_of_a_router_that_has_lost_its_files():
    net = running(two_areas())
    before = labels(net)
    net["c"].stop(crash=True, keep_forwarding=True)
    net["c"].stored.clear()
    net["c"].start()
    net.packets.clear()
    net.run(1)
    label = before["c"][0][2].to_bytes(4)
    assert net.sent("b", "c", spec.PATH)[0].body(34) == label and labels(net) == before
    recovery = net.sent("f", "c", 30)[0]
    assert recovery.body(34) == (3).to_bytes(4) and recovery.body(spec.HOP)[:4] == spec.ip(
        "198.51.3.2"
    )
    net.run(60)
    assert 34 not in net.sent("b", "c", spec.PATH)[-1].classes


def test_what_does_not_come_back_is_removed():
    net = running(two_areas())
    for name in "ac":
        net[name].stop(crash=True, keep_forwarding=True)
    net["a"].stored["tunnels"].clear()
    net["a"].start()
    net.run(1)
    assert not net["a"].forwarding and not net["b"].show("sessions")
    net["c"].start()
    assert net["c"].forwarding
    net.run(181)
    assert net.is_empty() and not any(
        table
        for router in net.routers.values()
        for name, table in router.stored.items()
        if name != "life"
    )


def test_a_neighbour_that_does_not_return_in_its_restart_time_is_lost():
    net = running(two_areas()).play("c")
    net.run(24)
    assert net.route("a") == list("bcf")
    net.run(5)
    assert net.follow("a", FAR) == list("bef")


@pytest.mark.parametrize("crash", [True, False])
def test_tunnels_added_by_command_survive(crash):
    net = running(two_areas())
    net["a"].stop(crash=crash)
    net["a"].start()
    net.run(2)
    assert [(it["name"], it["origin"], it["state"]) for it in net["a"].show("tunnels")] == [
        ("t", "command", "up")
    ]


def test_a_stored_tunnel_that_no_longer_loads_is_reported_and_kept():
    net = chain(a={"servers": {"pce": {"address": "b"}}})
    net["a"].add_tunnel("t", to="d", server="pce")
    net["a"].stop()
    net["a"].config = chain()["a"].config
    net["a"].stored |= {
        "labels": {"x": "y", "z": [5]},
        "heads": {"t": [1]},
        "integrity": {"sequence": "no"},
    }
    net["a"].start()
    assert (
        '"pce" is not under servers' in net["a"].reports[-1].text
        and "t" in net["a"].stored["tunnels"]
    )


def test_an_egress_that_has_no_label_to_store_recovers_too():
    net = running(two_areas())
    net["f"].stop(crash=True, keep_forwarding=True)
    net["f"].start()
    net.run(5)
    assert net.story("a") == ["up"] and net["f"].show("sessions")


@pytest.mark.parametrize("name", "bd")
@pytest.mark.parametrize("loose", [True, False])
def test_an_lsp_nested_in_a_tunnel_survives_a_restart_of_either_end(name, loose):
    net = Network(link("a-b"), link("b-c", "10ms"), link("c-d", "10ms"), link("d-e"))
    net["b"].add_tunnel("fa", to="d", te_link=True)
    net.run(1)
    (far,) = [it["remote"] for it in net["b"].show("topology") if it["source"] == "tunnel"]
    net["a"].add_tunnel("t", to="e", path=["b"] + [far] * (not loose), prefixes=FAR)
    net.run(3)
    net[name].stop(crash=True, keep_forwarding=True)
    net[name].start()
    assert (
        net.outage("a", FAR, 200) == 0
        and net.story("a") == ["up"]
        and net.route("a") == list("bde")
    )


def test_a_head_end_waits_for_its_topology():
    net = running(two_areas())
    before, head = labels(net), net["a"]
    head.stop(crash=True, keep_forwarding=True)
    head.read_topology = lambda: None
    head.start()
    dark = net.outage("a", FAR, 10)
    del head.read_topology
    head.read_topology()
    assert dark + net.outage("a", FAR, 5) == 0 and labels(net) == before


def test_a_route_back_whose_lsp_does_not_return_is_removed():
    net = running(
        two_areas(f={"incoming": {"t": {"from": "a", "prefixes": NEAR}}}), bidirectional=True
    )
    net["f"].stop(crash=True, keep_forwarding=True)
    net["a"].ask("tunnel-delete", name="t")
    net.run(1)
    net["f"].start()
    net.run(181)
    assert net.is_empty()


def test_a_head_end_with_many_tunnels_keeps_those_that_await_their_turn():
    net = chain()
    net.run(1)
    for number in range(150):
        net["a"].add_tunnel(f"t{number}", to="d")
    net.run(3)
    before, head = labels(net)["b"], net["a"]
    head.stop(crash=True, keep_forwarding=True)
    tick = head._tick
    head._tick = lambda wake: net.at(net.now + 3000, partial(tick, wake))  # work takes time
    head.start()
    net.run(3)
    assert not net.sent("a", "b", spec.PATH_TEAR) and sorted(labels(net)["b"]) == sorted(before)


@pytest.mark.parametrize("returns", [True, False])
def test_bandwidth_is_held_for_an_lsp_until_it_returns_or_recovery_ends(returns):
    net = Network(link("a-b"), link("z-b"), link("b-c"), **plain("acz"))
    net.lose = is_hello
    for head in "az":
        net[head].add_tunnel("t", to="c", bandwidth="800Mbps", prefixes=FAR)
        net.run(2)
    net["b"].stop(crash=True, keep_forwarding=True)
    net.play(*([] if returns else ["a"]))["b"].start()
    net.run(150)
    assert net["z"].tunnel("t")["state"] == "down"
    net.run(100)
    assert net.route("a" if returns else "z") == list("bc") and net.reserved("b")["eth3"] == 8e8


def test_a_helper_answers_a_path_that_came_before_the_hello():
    net = running(two_areas())
    net["c"].stop(crash=True, keep_forwarding=True)
    late = net.now + 500_000
    net.lose = lambda it: (
        it.datagram.payload[1] == 30 or (is_hello(it) and it.receiver == "f" and net.now < late)
    )
    net["c"].start()
    assert net.outage("a", FAR, 400) == 0 and net.story("a") == ["up"]


@pytest.mark.parametrize("name", "ab")
def test_a_segment_taken_up_before_the_topology_came_is_known_in_it_afterwards(name):
    links = link("a-b"), link("b-c"), link("c-f"), link("b-d", "2ms"), link("d-f")
    net = Network(*links)
    path = ["198.51.1.2"] * (name == "b")
    net["a"].add_tunnel("t", to="192.0.2.5", objective="latency", path=path)
    net.run(3)
    before, router = labels(net), net[name]
    router.stop(crash=True, keep_forwarding=True)
    router.read_topology = lambda: None
    router.start()
    net.run(1)
    del router.read_topology
    router.read_topology()
    net.run(5)
    assert labels(net) == before and net.story("a") == ["up"]
    net.set_link("c", "f", latency="9ms")
    net.run(1)
    assert net.route("a") == list("bdf")


def test_an_lsp_that_a_change_could_not_replace_outlives_a_restart():
    net = chain()
    for keys in {}, {"bounds": {"latency": "1ms"}, "exclude": "c"}:
        net["a"].reload(tunnels={"t": {"to": "d", "prefixes": FAR} | keys})
        net.run(3)
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    assert net.outage("a", FAR, 40) == 0
    assert net["a"].tunnel("t")["violating"] and net["a"].tunnel("t")["error"]


def test_an_egress_keeps_the_bandwidth_of_a_way_back_through_a_restart():
    net = Network(link("a-b", bandwidth="10Mbps"))
    for head, keys in ("a", {"to": "b", "bidirectional": True}), ("b", {"to": "a"}):
        net[head].add_tunnel("t", bandwidth="9Mbps", **keys)
        net.run(5)
    net["b"].stop(crash=True, keep_forwarding=True)
    net["b"].start()
    net.run(40)
    assert net.story("a") == ["up"] and net["b"].tunnel("t")["state"] == "down"


def test_a_head_end_that_restarts_on_its_own_bypass_never_drops_the_route():
    net = Network(link("a-b"), link("a-c"), link("c-b"))
    net["a"].add_tunnel("t", to="b", protect="link", path=["b"], prefixes=FAR)
    net.run(3)
    net.set_link("a", "b", up=False)
    net.run(3)
    net["a"].stop(crash=True, keep_forwarding=True)
    net["a"].start()
    for _ in range(200):
        net.run(0.001)
        assert net.follow("a", FAR) == ["c", "b"]

"""A tunnel names only its egress and its goal. networkx, which sees every area, is the judge."""

from itertools import pairwise
from statistics import mean

import networkx
import pytest
from msgspec.structs import replace

from rsvpd.config.network import NetworkFile
from rsvpd.signaling.lsr import placement
from tests.support import spec
from tests.support.areas import Areas
from tests.support.networks import Network, lab, link

FAR = "203.0.113.1"
FASTEST = {"objective": "latency"}


def asked(areas, seconds=6, **keys):
    net = areas.start()
    net["h0"].add_tunnel("t", to="t0", prefixes=FAR, **keys)
    net.run(seconds)
    return net


def sessions(net):
    return {name for name, it in net.routers.items() if it.show("sessions")}


def without(areas, *names):
    return areas.graph.subgraph(set(areas.graph) - set(names))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("objective", "borders"), [("latency", 3), ("latency", 6), ("te", 3)])
def test_it_is_up_at_once_and_then_on_the_optimum_with_no_loss_and_nothing_left(
    seed, objective, borders
):
    areas = Areas(seed, borders)
    net = asked(areas, 0.5, objective=objective, bandwidth="10Mbps")
    assert net.outage("h0", FAR, 6) == 0
    best = areas.best(objective)
    assert areas.total(areas.way(), objective) == areas.total(best, objective)
    assert sessions(net) == set(areas.way()) and net["h0"].tunnel("t")["moves"] <= 1
    booked = [bps for name in net.routers for bps in net.reserved(name).values() if bps]
    assert booked == [10**7] * (len(areas.way()) - 1)


def test_the_cheapest_within_a_bound_is_up_whenever_any_path_keeps_it():
    ratios = []
    for seed in range(12):
        areas = Areas(seed)
        bound = int(areas.total(areas.best("latency"), "latency") * (1.15 if seed % 3 else 1))
        asked(areas, 8, bounds={"latency": f"{bound}us"})
        assert areas.total(areas.way(), "latency") <= bound
        ratios.append(
            areas.total(areas.way(), "te") / areas.total(areas.cheapest_within(bound), "te")
        )
    assert mean(ratios) < 1.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("place", [-1, -3])
@pytest.mark.parametrize("trouble", ["slows", "fails"])
def test_it_follows_a_far_link_away_and_back(seed, place, trouble):
    areas = Areas(seed, h0={"reoptimize": {"threshold": "0%"}})
    net, best = asked(areas, **FASTEST), areas.best("latency")
    pair = list(pairwise(best))[place]
    was = areas.graph.edges[pair]["latency"]
    if trouble == "slows":
        areas.slow(*pair, 500_000)
    else:
        areas.graph.edges[pair]["latency"] = 10**9
        net.set_link(*pair, up=False)
    net.run(25)
    assert areas.way() == areas.best("latency") != best
    areas.slow(*pair, was)
    net.set_link(*pair, up=True)
    assert net.outage("h0", FAR, 60) == 0 and areas.way() == best


def test_a_far_path_that_improves_is_found_on_the_timer_or_on_request():
    for wait in True, False:
        areas = Areas(1)
        net = asked(areas, **FASTEST)
        border = next(it for it in ("y0", "y1", "y2") if it not in areas.way())
        for far in [*areas.graph[border], "t1", "t2"]:
            areas.slow(far, border if areas.graph.has_edge(far, border) else "t0", 100)
        net["h0"].ask("tunnel-reoptimize", name="t") if not wait else net.run(330)
        net.run(8)
        assert border in areas.way() and areas.way() == areas.best("latency")
    net["h0"].ask("tunnel-reoptimize", name="t")
    net.run(3)
    assert net["h0"].tunnel("t")["history"][-1]["text"].endswith("no border has a better one")


@pytest.mark.parametrize("place", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["exclude", "affinities", "bandwidth"])
def test_constraints_hold_in_every_area(kind, place):
    areas = Areas(2)
    pair = list(pairwise(areas.best("latency")))[-place]
    keys = {"exclude": pair[0], "affinities": {"exclude-any": [3]}, "bandwidth": "20Mbps"}
    areas.graph.edges[pair]["keys"] = {"groups": [3], "bandwidth": "10Mbps"}
    asked(areas, **FASTEST, **{kind: keys[kind]})
    areas.graph.remove_edge(*pair)
    assert areas.way() == areas.best("latency", without(areas, pair[0] * (kind == "exclude")))


@pytest.mark.parametrize("style", ["se", "ff"])
def test_trials_preempt_nothing_and_book_nothing_twice(style):
    areas = Areas(0)
    first = asked(areas, 0.5, **FASTEST) and areas.way()
    *_, pair = (it for it in pairwise(areas.best("latency")) if it not in pairwise(first))
    net = areas.start()
    net[pair[0]].add_tunnel("weak", to=pair[1], path=[pair[1]], bandwidth="700Mbps")
    net["h0"].add_tunnel(
        "t", to="t0", bandwidth="400Mbps", setup_priority=2, style=style, **FASTEST
    )
    trials = set()
    while net["h0"].tunnel("t")["trying"]:
        lsps = net["h0"].show("sessions")
        trials |= {it["lsp_id"] for it in lsps if it["setup_priority"] == 7}
        assert max(net.reserved("h0").values()) <= 400e6 and net.story(pair[0], "weak") in (
            [],
            ["up"],
        )
        net.run(0.01)
        if trials and sum(it["setup_priority"] == 2 for it in net["h0"].show("sessions")) == 2:
            break  # that one is no trial
    assert len(trials) > 1


@pytest.mark.parametrize("side", "xy")
def test_a_border_is_protected_as_a_node(side):
    areas = Areas(3)
    net = asked(areas, 12, protect="node", **FASTEST)
    border = next(it for it in areas.way() if it[0] == side)
    net[border].stop(crash=True)
    for neighbor in areas.graph[border]:
        net.set_link(border, neighbor, up=False)
    assert net.outage("h0", FAR, 30) == 0
    assert areas.way() == areas.best("latency", without(areas, border))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["link", "node"])
def test_a_standby_is_diverse_in_every_area(seed, kind):
    areas = Areas(seed)
    net = asked(areas, 12, standby=kind, **FASTEST)
    way, graph = areas.way(), areas.graph.copy()
    graph.remove_edges_from(pairwise(way))
    graph.remove_nodes_from(way[1:-1] * (kind == "node"))
    standby, possible = net["h0"].tunnel("t")["standby"], networkx.has_path(graph, "h0", "t0")
    assert way == areas.best("latency") and (standby["state"] == "up") == possible
    assert not possible or networkx.is_path(graph, [hop["router"] for hop in standby["hops"]])


def test_an_impossible_tunnel_names_each_border_and_causes_no_storm():
    areas = Areas(4)
    bound = areas.total(areas.best("latency"), "latency") - 1
    net = asked(areas, 60, bounds={"latency": f"{bound}us"}, bandwidth="1Mbps", **FASTEST)
    text = net["h0"].tunnel("t")["error"]["text"]
    assert text.startswith("no border leads to t0: ") and net.error("h0") == (24, 201)
    assert all(f"x{n} found no route within latency ≤ " in text for n in range(3))
    net.packets.clear()
    net.run(320)
    assert len(net.sent("h0", kind=spec.PATH)) <= 3 * 12


def test_min_bandwidth_steps_down_to_what_a_far_area_has():
    areas = Areas(0)
    for far in areas.graph["t0"]:
        areas.graph.edges["t0", far]["keys"] = {"bandwidth": "6Mbps"}
    net = asked(areas, 15, bandwidth="9Mbps", min_bandwidth="1Mbps")
    assert 5.4e6 <= net["h0"].tunnel("t")["bandwidth_bps"] <= 6e6


def test_a_named_hop_wins_and_the_next_border_is_still_chosen():
    areas = Areas(0)
    border = next(it for it in ("x0", "x1", "x2") if it not in areas.best("latency"))
    asked(areas, path=[{"hop": border, "loose": True}], **FASTEST)
    assert border in areas.way() and areas.way()[-1] == "t0"


def test_a_plain_tunnel_sends_plain_subobjects_and_no_trials():
    areas = Areas(0)
    net = asked(areas, 20)
    paths = net.sent(kind=spec.PATH)
    assert areas.way()[-1] == "t0" and len(paths) == len(areas.way()) - 1
    assert all(it.body(spec.ERO)[::8].strip(b"\x01\x81") == b"" for it in paths)


def test_a_border_chooses_and_cranks_back_for_another_makes_head_end():
    links = link("a-b", area=1), link("b-c", area=0), link("b-d", te=20, area=0)
    net = Network(
        *links, link("c-e", area=2, bandwidth="1Mbps"), link("d-e", area=2, bandwidth="9Mbps")
    )
    net.play("a")["c"].reload(policy={"deny-objectives": "latency"})
    route = spec.strict("198.51.1.2"), spec.loose("192.0.2.5"), spec.objective(8)
    net.say("a", "b", spec.Lsp("192.0.2.1", "192.0.2.5", bps=5e6).path("198.51.1.1", *route))
    assert [it.error for it in net.sent("c", "b", spec.PATH_ERR)] == [(2, 108)]
    assert net.sent("b", "a", spec.RESV) and not net.sent("b", "a", spec.PATH_ERR)


def said(net, words):
    return [name for name, it in net.routers.items() if any(words in r.text for r in it.reports)]


@pytest.mark.parametrize("side", "xy")
def test_a_border_that_drops_our_paths_is_given_up_and_reported(side):
    areas = Areas(0)
    border = next(it for it in asked(areas, 0.5, **FASTEST) and areas.way() if it[0] == side)
    net = areas.start()
    net.lose = lambda it: (
        it.receiver == border and it.datagram.payload[1] in (spec.PATH, spec.BUNDLE)
    )
    net["h0"].add_tunnel("t", to="t0", prefixes=FAR, **FASTEST)
    net.run(100)
    assert said(net, f"the border {border} does not answer; it may not know objectives")
    assert areas.way() == areas.best("latency", without(areas, border))


@pytest.mark.parametrize("side", "xy")
def test_a_border_that_ignores_our_subobjects_breaks_no_bound(side, monkeypatch):
    areas = Areas(0)
    border = next(it for it in asked(areas, 0.5, **FASTEST) and areas.way() if it[0] == side)
    bound = areas.total(areas.best("latency", without(areas, border)), "latency")

    def deaf(node, lsps, path, hop, elsewhere, hear=placement.request_for):
        ignores = node.ted.directory.name(node.router_id) == border
        return hear(
            node, lsps, path, replace(hop, objective=None, bounds=()) if ignores else hop, elsewhere
        )

    monkeypatch.setattr(placement, "request_for", deaf)
    net = asked(areas, 10, bounds={"latency": f"{bound}us"}, **FASTEST)
    assert areas.total(areas.way(), "latency") <= bound and said(net, f"the border {border} gives")


def test_tunnels_with_one_goal_share_a_survey():
    counts = []
    for many in 1, 30:
        areas = Areas(0, h0={"refresh-reduction": False})
        net = areas.start()
        net["h0"].reload(tunnels={f"t{n}": {"to": "t0"} | FASTEST for n in range(many)})
        net.run(6)
        assert {tuple(net.route("h0", f"t{n}")) for n in range(many)} == {
            tuple(areas.best("latency")[1:])
        }
        counts.append(len(net.sent("h0", kind=spec.PATH)) - 2 * many)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("side", "hxy")
def test_a_restart_keeps_the_borders_that_were_chosen(side):
    areas = Areas(0)
    net = asked(areas, **FASTEST)
    router, before = net[next(it for it in areas.way() if it[0] == side)], net["h0"].tunnel("t")
    router.stop(crash=True, keep_forwarding=True)
    router.start()
    assert net.outage("h0", FAR, 60) == 0 and areas.way() == areas.best("latency")
    assert net["h0"].tunnel("t")["lsp_id"] == before["lsp_id"]


def test_what_an_ero_cannot_carry_is_refused_by_name():
    net = asked(Areas(0), 1, objective="loss")
    assert "an ERO cannot ask its routers for loss" in net["h0"].tunnel("t")["error"]["text"]


def test_borders_are_shown_from_a_labs_areas_and_from_reaches():
    net = Network(link("a-b", area=1), link("b-c", area=0), link("c-d", area=2))
    reaches = {
        name: {it["to"]: it["reaches"] for it in net[name].show("topology")} for name in "ab"
    }
    assert reaches == {"a": {"a": [], "b": ["c", "d"]}, "b": {"a": [], "b": [], "c": ["d"]}}
    topology = NetworkFile(lab(link("a-b"), b={"reaches": "192.0.2.128/25"})).topology()
    assert [topology.directory.name(it.router) for it in topology.borders_to(0xC0000281)] == ["b"]
    assert not topology.borders_to(0xC0000203)


def lattice():
    first = link("h-a", area=1), link("h-b", "3ms", area=1)
    backbone = ("a-c", "20ms"), ("b-d", "5ms"), ("a-b", "6ms"), ("c-d", "6ms")
    last = link("c-t", "4ms", area=2), link("d-t", "15ms", area=2), link("m-t", area=2)
    narrow = link("d-m", area=2, bandwidth="100Mbps")
    return Network(*first, *(link(*it, area=0) for it in backbone), *last, narrow)


@pytest.mark.parametrize("pair", ["bd", "mt"])
@pytest.mark.parametrize(
    "wide", [{"bandwidth": "600Mbps"}, {"bandwidth": "1.5Gbps", "min-bandwidth": "1Mbps"}]
)
def test_tunnels_of_other_sizes_each_return_to_their_own_best_path(pair, wide):
    net = lattice()
    net["h"].add_tunnel("wide", to="t", **FASTEST, **wide)
    net["h"].add_tunnel("t", to="t", **FASTEST)
    for up in False, True:
        net.run(20)
        net.set_link(*pair, up=up)
    net.run(340)
    assert (net.route("h"), net.route("h", "wide")) == (list("bdmt"), list("bdct"))


def test_a_standby_takes_over_before_a_border_could_repair():
    net = lattice()
    net["h"].add_tunnel("t", to="t", standby="node", prefixes=FAR, **FASTEST)
    net.run(10)
    net.set_link("b", "d", up=False)
    net.run(0.004)
    assert net.follow("h", FAR) == list("act") and "failover" in net.story("h")


def test_a_reason_gives_the_tunnels_own_bounds_and_not_anothers():
    net = lattice()
    net["h"].add_tunnel("other", to="t", **FASTEST)
    net.run(1)
    net["h"].add_tunnel("t", to="t", bounds={"latency": "8ms"}, **FASTEST)
    net.run(0.1)
    assert "b found no route within latency ≤ 5 ms" in net["h"].tunnel("t")["error"]["text"]


def test_an_lsp_in_use_does_not_hide_what_its_own_border_has_found_since():
    net = lattice()
    net["h"].add_tunnel("t", to="t", **FASTEST)
    net.run(5)
    net.set_link("m", "t", up=False)  # d repairs it, and stays its border
    net.run(5)
    net.set_link("c", "t", latency="12ms")
    net.run(60)
    net.set_link("m", "t", up=True)
    net.run(340)
    assert net.route("h") == list("bdmt")


def test_a_border_that_tells_of_a_better_path_is_asked_though_it_has_just_refused():
    net = Network(
        link("a-b", area=1), link("b-c", area=0), link("b-d", "9ms", area=0), link("d-c", area=0)
    )
    net["a"].add_tunnel("t", to="c", bounds={"latency": "5ms"}, **FASTEST)
    for pair, latency in ("bc", "20ms"), ("bd", "1ms"):
        net.run(2)
        net.set_link(*pair, latency=latency)
    net.run(0.5)
    assert net.route("a") == list("bdc")

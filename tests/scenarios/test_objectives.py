"""draft-ali-ccamp-rc-objective-function-metric-bound."""

import pytest

from rsvpd.config.document import Invalid
from rsvpd.paths.topology import Topology
from rsvpd.signaling.events import TopologyChanged
from tests.support import spec
from tests.support.networks import BY_BORDER, Network, link, two_areas
from tests.support.spec import Lsp, bound, loose, objective, strict

A, B, F = "198.51.1.1", "198.51.1.2", "192.0.2.6"
LSP = Lsp("192.0.2.1", F)
IGP, TE, HOPS, LATENCY, JITTER = 1, 2, 3, 4, 5


def ask(net, **keys):
    net["a"].add_tunnel("t", **{"to": "f", "path": BY_BORDER} | keys)
    net.settle()
    return net


def send(*ero, **routers):
    net = two_areas(**routers).play("a")
    net.say("a", "b", LSP.path(A, *ero))
    net.settle()
    return net


def taken(net):
    (session,) = net["b"].show("sessions")
    assert session["state"] == "up"
    return session["expanded"][0]


def test_the_border_router_picks_the_fast_path_that_the_head_end_cannot_see():
    net = ask(two_areas(), objective="latency")
    assert {row["to"] for row in net["a"].show("topology")} == {"a", "b"}
    assert net.route("a") == ["b", "c", "f"]


def test_a_plain_tunnel_takes_the_cheap_path_and_puts_no_extension_on_the_wire():
    net = ask(two_areas())
    assert net.route("a") == ["b", "d", "f"]
    path = net.sent("a", "b", spec.PATH)[0]
    assert path.body(spec.ERO) == strict(B) + strict("192.0.2.2") + loose(F)
    assert path.classes == [1, 3, 5, 20, 19, 207, 11, 12, 13, 21]


def test_the_head_end_passes_on_what_is_left_of_each_bound():
    net = ask(
        two_areas(),
        objective="latency",
        bounds={"latency": "40ms", "hops": 8, "te": 200, "igp": 90, "jitter": "1ms"},
    )
    assert net.sent("a", "b", spec.PATH)[0].body(spec.ERO)[16:] == b"".join(
        [
            loose(F),
            objective(8),
            bound(LATENCY, 35),
            bound(HOPS, 7),
            bound(TE, 190),
            bound(IGP, 80),
            bound(JITTER, 0.99),
        ]
    )


# Each way from y to z is the best by one objective.
WAYS = {
    "c": {"te": 1},
    "d": {"igp-metric": 1},
    "e": {"latency": "1ms"},
    "f": {"jitter": "1us"},
    "g": {"bandwidth": "200Mbps", "reserved": "0"},
    "h": {"bandwidth": "100Gbps", "reserved": "60Gbps"},
    "i": {"bandwidth": "10Gbps", "reserved": "1Gbps"},
}


@pytest.mark.parametrize(
    ("code", "name", "way"),
    [
        (1, "te", "c"),
        (2, "igp", "d"),
        (3, "load", "g"),
        (4, "residual-bandwidth", "h"),
        (5, "hops", "z"),
        (6, "peak-load", "i"),
        (8, "latency", "e"),
        (9, "jitter", "f"),
    ],
)
def test_each_objective_function_code(code, name, way):
    usual = {"latency": "9ms", "igp-metric": 10, "reserved": "500Mbps", "area": 0}
    far = {"latency": "99ms", "te": 99, "igp-metric": 99, "jitter": "1ms"}
    links = [link("a-b", area=1), link("b-y", **usual | {"reserved": "0", "bandwidth": "1Tbps"})]
    links.append(link("y-z", **usual | far))
    for router, best in WAYS.items():
        links += link(f"y-{router}", **usual | best), link(f"{router}-z", **usual | best)
    hop = {"hop": "z", "loose": True, "objective": name}
    net = ask(Network(*links), to="z", bandwidth="100Mbps", path=[*BY_BORDER, hop])
    assert net.sent("a", "b", spec.PATH)[0].body(spec.ERO)[-4:] == objective(code)
    assert net.route("a")[2] == way


@pytest.mark.parametrize(
    ("bounds", "way"),
    [
        ([bound(LATENCY, 40)], "d"),
        ([bound(LATENCY, 39.999)], "e"),
        ([bound(LATENCY, 27.9)], "c"),
        ([bound(LATENCY, 50), bound(LATENCY, 30), bound(LATENCY, 45)], "e"),
        ([bound(LATENCY, float("inf"))], "d"),
        ([bound(99, 1, best_effort=True)], "d"),
        ([objective(8), bound(TE, 99.9)], "e"),
        ([objective(8), objective(1), objective(77)], "c"),
        (
            [
                bound(TE, 60),
                bound(LATENCY, 28),
                bound(HOPS, 2),
                bound(IGP, 20),
                bound(JITTER, 0.02),
            ],
            "e",
        ),
    ],
)
def test_bounds_on_a_loose_hop(bounds, way):
    net = send(strict(B), loose(F), *bounds)
    assert taken(net) == way
    assert not net.sent("b", "a", spec.PATH_ERR)


@pytest.mark.parametrize(
    "bounds",
    [
        [bound(LATENCY, 19.999)],
        [bound(TE, 19)],
        [bound(IGP, 19)],
        [bound(HOPS, 1)],
        [bound(JITTER, 0.019)],
        [bound(LATENCY, 27), bound(TE, 99)],
    ],
)
def test_no_route_within_the_bounds(bounds):
    net = send(strict(B), loose(F), *bounds)
    assert [it.error for it in net.sent("b")] == [(24, 201)]
    assert not net["b"].show("sessions")


@pytest.mark.parametrize(
    ("ero", "error"),
    [
        ([objective(8), loose(F)], (24, 1)),
        ([bound(LATENCY, 40), loose(F)], (24, 1)),
        ([strict(B), strict("198.51.2.2"), objective(8)], (24, 1)),
        ([strict(B), objective(8), loose(F)], (24, 1)),
        ([strict(B), loose(F), objective(8, first=66)], (24, 1)),
        ([strict(B), loose(F), bytes([0xC2, 8, 8, 0, 0, 0, 0, 0])], (24, 1)),
        ([strict(B), loose(F), bytes([0xC3, 4, 4, 0])], (24, 1)),
        ([strict(B), loose(F), bound(LATENCY, -1)], (24, 1)),
        ([strict(B), loose(F), bound(LATENCY, float("nan"))], (24, 1)),
        ([strict(B), loose(F), bound(6, 1)], (24, 1)),
        *(([strict(B), loose(F), objective(code)], (24, 200)) for code in (0, 7, 10, 255)),
        ([strict(B), loose("203.0.113.1"), objective(8)], (24, 5)),
    ],
)
def test_each_error(ero, error):
    assert [it.error for it in send(*ero).sent("b")] == [error]


def test_the_expanding_router_removes_its_subobjects_and_passes_later_ones_byte_for_byte():
    later = loose(F) + bytes([0xC2, 4, 77, 0xFF]) + bound(LATENCY, float("nan"))
    net = send(strict(B), loose("192.0.2.3"), objective(8), bound(LATENCY, 15), later)
    assert (
        net.sent("b", "c", spec.PATH)[0].body(spec.ERO)
        == strict("198.51.2.2") + strict("192.0.2.3") + later
    )


def test_a_refusal_is_told_in_words_at_both_ends():
    net = ask(two_areas(), objective="latency", bounds={"latency": "24ms"})
    assert net["a"].tunnel("t")["error"] == {
        "code": 24,
        "value": 201,
        "node": "192.0.2.2",
        "text": "b (192.0.2.2) found no route to f within latency ≤ 19 ms, "
        "which was left of the tunnel's latency ≤ 24 ms (PathErr 24/201)",
    }
    assert (
        "no path from b to f within latency ≤ 19 ms: the fastest is 20 ms, by c"
        in net["b"].reports[-1].text
    )


def test_without_bandwidth_the_error_is_admission_not_bounds():
    net = Network(link("a-b", area=1, bandwidth="10Gbps"), link("b-f", area=0))
    assert ask(net, bandwidth="2Gbps", bounds={"latency": "1s"}).error("a") == (1, 2)


@pytest.mark.parametrize(
    "policy",
    [
        {"policy": {"deny-objectives": ["latency"]}},
        {"interfaces": {"eth1": {"policy": {"deny-objectives": "latency"}}}},
    ],
)
def test_policy_denies_an_objective(policy):
    net = ask(two_areas(b=policy), objective="latency")
    net["a"].add_tunnel("other", to="f", path=BY_BORDER, objective="jitter")
    net.settle()
    assert (net.error("a"), net.error("a", "other")) == ((2, 108), None)


def test_an_interfaces_policy_is_only_for_paths_that_arrive_there():
    net = two_areas(b={"interfaces": {"eth2": {"policy": {"deny-objectives": ["latency"]}}}})
    assert ask(net, objective="latency").route("a") == ["b", "c", "f"]


def test_best_effort_takes_the_nearest_path_and_says_so_once():
    hop = {"hop": "f", "loose": True, "bounds": {"latency": "15ms"}, "best-effort": True}
    net = ask(two_areas(), path=[*BY_BORDER, hop])
    net.run(1000)
    assert net.route("a") == ["b", "c", "f"]
    assert net.sent("a", "b", spec.PATH)[0].body(spec.ERO)[-8:] == bound(
        LATENCY, 15, best_effort=True
    )
    assert [(it.error, it.state_removed) for it in net.sent("b", "a", spec.PATH_ERR)] == [
        ((25, 200), False)
    ]
    tunnel = net["a"].tunnel("t")
    assert (net.error("a"), tunnel["violating"], tunnel["bounds"][0]["status"]) == (
        (25, 200),
        False,
        "exceeded",
    )


def test_best_effort_still_keeps_the_hard_bounds():
    net = send(strict(B), loose(F), bound(LATENCY, 1, best_effort=True), bound(TE, 60))
    assert taken(net) == "e"


@pytest.mark.parametrize(
    ("bounds", "address"),
    [({}, "198.51.2.2"), ({"latency": "3ms"}, "198.51.3.2"), ({"latency": "1ms"}, None)],
)
def test_a_bound_on_a_strict_hop_chooses_among_parallel_links(bounds, address):
    net = Network(link("a-b"), link("b-f", "9ms", 10), link("b-f", "2ms", 50))
    tunnel = ask(net, path=[{"hop": "b"}, {"hop": "f", "bounds": bounds}])["a"].tunnel("t")
    assert (tunnel["route"][-1:], net.error("a")) == (
        ([address], None) if address else ([], (24, 201))
    )


def test_a_link_of_unknown_latency_is_never_taken_for_a_fast_one():
    net = Network(
        link("a-b", area=1), link("b-f", None, area=0), link("b-c", area=0), link("c-f", area=0)
    )
    assert ask(net, objective="latency").route("a") == ["b", "c", "f"]


def test_a_loose_hop_outside_the_topology_follows_ip_routing_unless_it_asks_for_something():
    net = two_areas()
    net["a"].handle(
        TopologyChanged(
            Topology(
                net.network.topology(net["a"].config.router_id).links.values(),
                net.network.directory,
            )
        )
    )  # with no borders
    ask(net, path=[])
    assert net.route("a") == ["b", "d", "f"]
    net["a"].add_tunnel("soft", to="f", bounds={"latency": "30ms"}, best_effort=True)
    net["a"].add_tunnel("hard", to="f", bounds={"latency": "30ms"})
    net["a"].add_tunnel("aimed", to="f", objective="latency")
    net.settle()
    assert net.route("a", "soft") == ["b", "e", "f"]
    assert net.error("a", "hard") == net.error("a", "aimed") == (24, 5)


def test_an_expansion_stays_put_over_refreshes():
    net = send(strict(B), loose(F), objective(8))
    net.set_link("b", "e", latency="1ms")
    for name in b"one", b"two":
        net.run(30)
        net.say(
            "a",
            "b",
            LSP.path(A, strict(B), loose(F), objective(8), attribute=spec.session_attribute(name)),
        )
    assert taken(net) == "c"
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == [(25, 6)]


def test_an_expansion_does_not_go_back_upstream():
    net = Network(link("a-b"), link("a-f"), link("b-c", te=100), link("c-f", te=100))
    assert ask(net).route("a") == ["b", "c", "f"]


THREE_AREAS = (
    link("a-b", "1ms", area=1),
    link("b-c", "20ms", area=0),
    link("c-d", "12ms", 1, area=2),
    link("d-f", "12ms", 1, area=2),
    link("c-f", "10ms", 50, area=2),
)


def test_remote_segments_that_together_exceed_a_bound_are_signalled_again_with_less():
    net = ask(
        Network(*THREE_AREAS),
        path=[*BY_BORDER, {"hop": "c", "loose": True}],
        bounds={"latency": "40ms"},
    )
    first, second = (path.body(spec.ERO) for path in net.sent("a", "b", spec.PATH))
    assert (first[-8:], second[-8:]) == (bound(LATENCY, 39), bound(LATENCY, 19))
    assert net.route("a") == ["b", "c", "f"]
    assert net.story("a") == ["retry", "up"]


def test_a_tunnel_whose_recorded_total_is_over_its_bound_never_comes_up():
    net = ask(
        Network(*THREE_AREAS),
        path=[{"hop": "b"}, {"hop": "c"}, {"hop": "f"}],
        bounds={"latency": "30ms"},
    )
    assert net.error("a") == (24, 201) and "up" not in net.story("a")
    assert "the recorded latency is 31 ms" in net["a"].tunnel("t")["error"]["text"]


def test_a_cheap_first_segment_that_leaves_too_little_is_given_up_for_a_fast_one():
    net = Network(
        link("a-b", "20ms", 1, area=1),
        link("a-c", area=1),
        link("c-b", area=1),
        link("b-f", "20ms", area=0),
    )
    assert ask(net, bounds={"latency": "30ms"}).route("a") == ["c", "b", "f"]


@pytest.mark.parametrize(
    "goal",
    [{"objective": "loss"}, {"objective": ["latency", "jitter"]}, {"bounds": {"loss": "1%"}}],
)
def test_what_has_no_ero_encoding_works_only_where_the_head_end_computes(goal):
    net = Network(link("a-b", loss="0%"), link("b-f", loss="0%"))
    with pytest.raises(Invalid, match="cannot be signalled in an ERO"):
        ask(net, **goal)
    assert ask(net, path=[], **goal).route("a") == ["b", "f"]


def test_code_points_can_be_moved():
    moved = {"code-points": {"objective-function": 100, "no-route-within-bounds": 999}}
    net = ask(two_areas(a=moved, b=moved), objective="latency", bounds={"latency": "6ms"})
    assert objective(8, first=0x80 | 100) in net.sent("a", "b")[0].body(spec.ERO)
    assert net.error("a") == (24, 999)

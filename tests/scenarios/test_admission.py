"""Bandwidth, preemption and affinities (RFC 3209 4.7), and how a head end takes a refusal."""

from itertools import pairwise

import pytest

from tests.support import spec
from tests.support.networks import BY_BORDER, Network, Untold, link, two_areas
from tests.support.spec import Lsp, strict


def bottleneck():
    return Untold(link("a-b", bandwidth="10Gbps"), link("b-c"), link("c-d", bandwidth="10Gbps"))


def add(net, name, bandwidth, head="a", **keys):
    net[head].add_tunnel(name, **{"to": "d", "bandwidth": bandwidth} | keys)
    net.settle()


def states(net):
    return {row["name"]: row["state"] for row in net["a"].show("tunnels")}


def test_a_link_admits_up_to_its_bandwidth_and_no_more():
    net = bottleneck()
    add(net, "one", "600Mbps")
    add(net, "two", "400Mbps")
    add(net, "t", "1bps")
    assert states(net) == {"one": "up", "two": "up", "t": "down"}
    assert net.error("a") == (1, 2) and net.sent("b", "a", spec.PATH_ERR)[0].state_removed
    assert net.reserved("b") == {"eth1": 0, "eth2": 10**9}
    net["a"].ask("tunnel-delete", name="two")
    net.run(2)
    assert states(net) == {"one": "up", "t": "up"}


def test_a_rate_that_a_float32_cannot_hold_still_fits_its_link_exactly():
    net = Network(link("a-b", bandwidth="1.1Gbps"), link("b-d", bandwidth="1.1Gbps"))
    add(net, "t", "1.1Gbps")
    assert net.reserved("b")["eth2"] == 1_100_000_000


def test_unreserved_bandwidth_at_eight_priorities():
    net = bottleneck()
    add(net, "strong", "100Mbps", setup_priority=4, hold_priority=2)
    add(net, "weak", "300Mbps", setup_priority=6)
    unreserved = net["b"].show("interfaces", "eth2")[0]["unreserved_bps"]
    assert [bps // 10**6 for bps in unreserved] == [1000, 1000, 900, 900, 900, 900, 600, 600]


def test_the_weakest_are_preempted_and_no_more_than_need_be():
    net = bottleneck()
    for name, priority in ("five", 5), ("seven", 7), ("six", 6):
        add(net, name, "300Mbps", setup_priority=priority)
    add(net, "t", "600Mbps", setup_priority=3)
    assert states(net) == {"five": "up", "seven": "down", "six": "down", "t": "up"}
    assert "PathErr 2/5" in net["a"].tunnel("seven")["history"][1]["text"]
    assert {row["name"] for row in net["d"].show("sessions")} == {"five", "t"}
    assert net.reserved("b")["eth2"] == 900 * 10**6


def test_an_equal_hold_priority_is_not_preempted():
    net = bottleneck()
    add(net, "held", "900Mbps", setup_priority=7, hold_priority=3)
    add(net, "t", "900Mbps", setup_priority=3)
    assert states(net) == {"held": "up", "t": "down"}


def test_a_head_end_preempts_its_own_tunnel_which_goes_round():
    net = Network(link("a-d"), link("a-b"), link("b-d"))
    add(net, "weak", "900Mbps")
    net.run(1)
    add(net, "t", "900Mbps", setup_priority=0)
    assert (net.route("a"), net.route("a", "weak")) == (["d"], ["b", "d"])


@pytest.mark.parametrize(("flags", "reserved", "errors"), [(0x04, 800e6, []), (0, 600e6, [(1, 2)])])
def test_lsps_of_one_session_share_bandwidth_only_in_se_style(flags, reserved, errors):
    net = bottleneck().play("a")
    for lsp_id, bps in (1, 600e6), (2, 800e6):
        lsp = Lsp("192.0.2.1", "192.0.2.4", lsp_id=lsp_id, bps=bps)
        attribute = spec.session_attribute(flags=flags)
        net.say("a", "b", lsp.path("198.51.1.1", strict("198.51.1.2"), attribute=attribute))
    assert net.reserved("b")["eth2"] == reserved
    assert [it.error for it in net.sent("b", "a", spec.PATH_ERR)] == errors


def test_lowering_a_links_bandwidth_preempts_the_weakest():
    net = bottleneck()
    add(net, "strong", "400Mbps", setup_priority=1)
    add(net, "weak", "400Mbps")
    net["b"].reload(interfaces={"eth1": {}, "eth2": {"bandwidth": "500Mbps"}})
    net.settle()
    assert states(net) == {"strong": "up", "weak": "down"}


@pytest.mark.parametrize(
    ("affinities", "way"),
    [
        ({}, "c"),
        ({"exclude-any": [0]}, "d"),
        ({"include-any": [2, 9]}, "e"),
        ({"include-all": [0, 1]}, "e"),
    ],
)
def test_a_border_router_honours_affinities(affinities, way):
    links = [link("a-b", area=1, groups=[0, 1, 2] if "exclude-any" not in affinities else [])]
    for router, te, groups in ("c", 1, [0]), ("d", 2, [1]), ("e", 3, [0, 1, 2]):
        links += (
            link(ends, te=te, area=0, groups=groups) for ends in (f"b-{router}", f"{router}-f")
        )
    net = Network(*links)
    add(net, "t", "0", to="f", path=BY_BORDER, affinities=affinities)
    assert net.route("a") == ["b", way, "f"]


def test_affinities_are_checked_on_a_strict_hop():
    net = Network(link("a-b"), link("b-d", groups=[3]))
    add(net, "t", "0", path=["b", "d"], affinities={"exclude-any": 3})
    assert net.error("a") == (24, 5)


def test_a_head_end_avoids_for_a_while_a_link_that_refused_it():
    net = Untold(
        link("a-b"),
        link("b-d"),
        link("a-c", te=50),
        link("c-d", te=50),
        a={"reoptimize": {"interval": "20s"}},
    )
    add(net, "hog", "900Mbps", head="b")
    add(net, "t", "500Mbps")
    assert (net.route("a"), net.story("a")) == (["c", "d"], ["retry", "up"])
    net["b"].ask("tunnel-delete", name="hog")
    net.run(55)
    assert net.route("a") == ["c", "d"]
    net.run(30)
    assert net.route("a") == ["b", "d"]


def test_a_border_router_routes_round_a_refusal_in_its_own_segment():
    net = two_areas()
    add(net, "hog", "900Mbps", head="d", to="f")
    add(net, "t", "500Mbps", to="f", path=BY_BORDER)
    assert (net.route("a"), net.story("a")) == (["b", "e", "f"], ["up"])


def test_retries_back_off_and_repeats_are_collapsed():
    net = two_areas()
    net.settle()
    add(net, "t", "0", to="f", path=BY_BORDER, objective="latency", bounds={"latency": "9ms"})
    net.run(130)
    times = [
        packet.time_us
        for packet in net.packets
        if (packet.sender, packet.datagram.payload[1]) == ("a", 1)
    ]
    for gap, wait in zip(
        ((b - a) / 1e6 for a, b in pairwise(times)), [1, 2, 4, 8, 16, 32, 32, 32], strict=True
    ):
        assert 0.9 * wait <= gap <= wait + 0.05
    assert [(entry["kind"], entry["count"]) for entry in net["a"].tunnel("t")["history"]] == [
        ("down", 9)
    ]


def test_only_the_last_fifty_events_are_kept():
    net = bottleneck()
    add(net, "t", "0")
    for up in [False, True] * 40:
        net.set_link("a", "b", up=up)
        net.run(2)
    history = net["a"].tunnel("t")["history"]
    assert len(history) == 50 and history[-1]["kind"] == "up"


def test_a_silent_neighbour_is_a_timeout_with_a_name():
    net = bottleneck().play("b")
    add(net, "t", "0")
    net.run(29.5)
    assert (
        net["a"].tunnel("t")["error"]["text"]
        == "no Resv came in 30 s for the Path sent by b (198.51.1.2)"
    )

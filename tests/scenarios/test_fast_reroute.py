"""RFC 4090, facility backup."""

import struct

import pytest

from tests.support import spec
from tests.support.networks import Network, ipv6, link, plain
from tests.support.spec import PATH, obj, recorded, strict

TARGET = "203.0.113.1"
LINKS = (
    *map(link, ("a-b", "b-c", "c-d", "d-e")),
    *(link(ends, "2ms", 50) for ends in ("b-x", "x-c", "x-d", "a-y", "y-b", "y-c")),
)
PINNED = list("bcde")


def protected(protect="node", links=LINKS, count=1, routers=None, **keys):
    net = Network(*links, **routers or {})
    net.run(1)
    for number in range(count):
        name = f"t{number}" if number else "t"
        net["a"].add_tunnel(
            name, **{"to": "e", "protect": protect, "prefixes": f"203.0.113.{number + 1}"} | keys
        )
    net.run(2)
    return net


def protection(net):
    return [hop["protection"] for hop in net["a"].tunnel("t")["hops"]]


def bypasses(net, router):
    return [
        ([hop["router"] for hop in it["hops"][1:]], it["lsps"])
        for it in net[router].show("bypasses")
        if it["state"] == "up"
    ]


def test_bypasses_are_made_shared_recorded_and_retired():
    net = protected(count=5)
    both = ["available", "node"]
    assert protection(net) == [both, both, ["available"], [], []]
    assert [bypasses(net, it) for it in "abc"] == [
        [(list("yc"), 5)],
        [(list("xd"), 5)],
        [(list("xd"), 5)],
    ]
    for row in net["a"].show("tunnels"):
        net["a"].ask("tunnel-delete", name=row["name"])
    net.run(11)
    assert net.is_empty()


@pytest.mark.parametrize(
    ("protect", "failed", "detour"),
    [
        ("link", "bc", "bxcde"),
        ("node", "bc", "bxde"),
        ("node", "ab", "ycde"),
        ("link", "ab", "ybcde"),
        ("node", "cd", "bcxde"),
    ],
)
def test_packets_take_the_bypass_at_once_and_the_head_end_then_moves(protect, failed, detour):
    net = protected(protect)
    net.set_link(*failed, up=False)
    net.run(0.001)
    assert net.follow("a", TARGET) == list(detour)
    assert net.outage("a", TARGET, 200) == 0
    assert (
        "down" not in net.story("a")
        and "notice" in net.story("a")
        and net["a"].tunnel("t")["moves"]
    )
    assert not any(it["repaired"] for name in "abc" for it in net[name].show("sessions"))


@pytest.mark.parametrize("reduction", [True, False])
@pytest.mark.parametrize(
    ("protect", "route", "latency"), [("link", "bcde", 7000), ("node", "bde", 6000)]
)
def test_a_pinned_lsp_lives_on_its_bypass_and_records_the_detour(
    protect, route, latency, reduction
):
    routers = dict.fromkeys("abcdexy", {"refresh-reduction": reduction})
    net = protected(protect, routers=routers, path=PINNED, record="latency")
    net.set_link("b", "c", up=False)
    assert (
        net.outage("a", TARGET, 400) == 0
        and net.route("a") == list(route)
        and "in-use" in protection(net)[1]
    )
    assert (
        net["a"].tunnel("t")["recorded"]["latency_us"]
        == net["e"].show("sessions", "t")[0]["recorded"]["latency_us"]
        == latency
    )
    backup = next(
        it for it in net.sent("b", "x", PATH) if it.body(spec.SESSION)[:4] == spec.ip("192.0.2.5")
    )
    assert backup.body(spec.SENDER)[:4] == backup.body(spec.HOP)[:4] == spec.ip("192.0.2.2")
    assert backup.body(spec.SESSION_ATTRIBUTE)[2] == 0x06
    assert backup.body(spec.ERO)[:8] == strict("192.0.2.3" if protect == "link" else "192.0.2.4")
    net.set_link("b", "c", up=True)
    assert (
        net.outage("a", TARGET, 70) == 0
        and net.route("a") == PINNED
        and "in-use" not in protection(net)[1]
    )


def test_a_router_that_dies_with_its_links_up_is_bypassed_when_hello_fails():
    net = protected(routers=dict.fromkeys("bc", {"hello": {"interval": "100ms"}}), path=PINNED)
    net.play("c")
    assert net.outage("a", TARGET, 60) <= 0.4 and net.follow("a", TARGET) == list("bxde")


def test_a_bypass_that_fails_too_takes_the_lsp_down():
    net = protected(path=PINNED)
    for ends in "bc", "bx", "yb":
        net.set_link(*ends, up=False)
        net.run(1)
    assert net["a"].tunnel("t")["state"] == "down"


def round_b_c(*more):
    return (link("a-b"), link("b-c", srlgs=[7]), link("c-e"), *more)


def test_a_bypass_keeps_off_the_links_risk_groups_if_it_can():
    cheap = link("b-x", srlgs=[7]), link("x-c")
    assert bypasses(protected("link", round_b_c(*cheap, link("b-y", te=99), link("y-c"))), "b") == [
        (list("yc"), 1)
    ]
    assert bypasses(protected("link", round_b_c(*cheap)), "b") == [(list("xc"), 1)]


@pytest.mark.parametrize(
    ("keys", "way"),
    [
        ({}, "xc"),
        ({"objective": "latency"}, "zc"),
        ({"path": [{"hop": "b", "loose": True}], "bounds": {"latency": "12ms"}}, "yc"),
        ({"path": [{"hop": "b", "loose": True}], "bounds": {"latency": "4ms"}}, "zc"),
    ],
)
def test_a_bypass_follows_the_lsps_objective_and_bounds(keys, way):
    ways = (("x", "9ms", 20), ("y", "5ms", 30), ("z", "2ms", 40))
    links = [link(ends, latency, te) for it, latency, te in ways for ends in (f"b-{it}", f"{it}-c")]
    assert bypasses(protected("link", round_b_c(*links), **keys), "b") == [(list(way), 1)]


def test_the_fast_reroute_object_asks_too_and_its_masks_count():
    net = Network(
        *round_b_c(link("b-x", groups=[0]), link("x-c"), link("b-y", te=99), link("y-c"))
    ).play("a")
    asked = obj(205, 1, struct.pack("!4Bf3I", 7, 7, 6, 2, 0, 0, 1, 0))
    hops = map(strict, ("198.51.1.2", "198.51.2.2", "198.51.3.2"))
    net.say(
        "a",
        "b",
        spec.Lsp("192.0.2.1", "192.0.2.4").path(
            "198.51.1.1", *hops, extra=[asked], rro=[recorded("198.51.1.1")]
        ),
    )
    net.run(0.5)
    assert bypasses(net, "b") == [(list("yc"), 1)] and asked in net.sent("b", "c", PATH)[0].objects
    assert net.sent("b", "a", spec.RESV)[-1].body(spec.RRO)[:8] == recorded("198.51.1.2", 0x01)
    net.set_link("b", "c", up=False)
    net.run(0.2)
    assert net.sent("b", "a", spec.RESV)[-1].body(spec.RRO)[:8] == recorded("198.51.1.2", 0x03)
    assert [(it.error, it.state_removed) for it in net.sent("b", "a", spec.PATH_ERR)] == [
        ((25, 3), False)
    ]


def test_an_ipv6_lsp_is_protected():
    links, routers = ipv6(LINKS)
    net = protected(
        "node", links, routers=routers, ipv6=True, path=PINNED, prefixes="2001:db8:99::/48"
    )
    net.set_link("b", "c", up=False)
    assert net.outage("a", "2001:db8:99::1", 200) == 0


@pytest.mark.parametrize("protect", ["link", "node"])
def test_no_bypass_rides_on_a_tunnel_that_could_fail_with_it(protect):
    net = Network(*LINKS)
    net["b"].add_tunnel("fa", to="d", path=list("cd"), te_link=True, protect=protect)
    net.run(1)
    net["a"].add_tunnel("t", to="e", path=PINNED, protect="node", prefixes=TARGET)
    net.run(1)
    net.set_link("b", "c", up=False)
    assert net.outage("a", TARGET, 20) == 0 and net["b"].tunnel("fa")["state"] == "up"


def test_keys_on_every_link_and_a_parallel_unnumbered_link_do_not_stop_a_repair():
    keyed = {
        "interfaces": {
            f"eth{n}": {"authentication": {"keys": {"id": 1, "secret": "s"}}} for n in (1, 2, 3)
        }
    }
    for unnumbered in True, False:
        links = (
            link("a-b"),
            link("b-c", unnumbered=unnumbered),
            link("b-c", te=50, unnumbered=unnumbered),
            link("c-e"),
        )
        net = Network(*links, **dict.fromkeys("abce", keyed))
        net["a"].add_tunnel(
            "t",
            to="e",
            path=["b", "192.0.2.3%1" if unnumbered else "198.51.2.2"],
            protect="link",
            prefixes=TARGET,
        )
        net.run(2)
        net.set_link("b", "eth2", up=False)
        assert net.outage("a", TARGET, 300) == 0 and len(net["c"].show("sessions", "t")) == 1


@pytest.mark.parametrize("reduction", [True, False])
@pytest.mark.parametrize("failures", [("bc", "cd"), ("cd", "bc")])
def test_two_points_of_repair_share_a_merge_point(reduction, failures):
    net = protected(routers=dict.fromkeys("abcdexy", {"refresh-reduction": reduction}), path=PINNED)
    for ends in failures:
        net.set_link(*ends, up=False)
        net.run(0.2)
    assert net.outage("a", TARGET, 400) == 0 and net.route("a") == list("bde")
    net["a"].ask("tunnel-delete", name="t")
    net.run(11)
    assert net.is_empty()


def merge_point():
    """b is another make's point of repair, and c our merge point."""
    net = Network(*map(link, ("b-c", "c-e", "b-x", "x-c")), **plain("bcex")).play("b")
    net.run(1)
    lsp, backup = (spec.Lsp("192.0.2.99", "192.0.2.3") for _ in range(2))
    backup.sender = spec.sender("192.0.2.1", 1)
    hops, asked = map(strict, ("198.51.1.2", "198.51.2.2")), spec.session_attribute(flags=7)
    path = lsp.path("198.51.1.1", *hops, attribute=asked, rro=[recorded("198.51.1.1")])
    net.say("b", "c", path)
    return net, path, backup


def backup_path(backup, hop="192.0.2.1"):
    return backup.path(hop, strict("192.0.2.2"), strict("198.51.2.2"), rro=[recorded(hop)])


@pytest.mark.parametrize(
    ("hop", "to", "ttl"),
    [
        ("192.0.2.1", "192.0.2.3", 254),
        ("192.0.2.1", "192.0.2.3", 255),
        ("198.51.3.1", "192.0.2.2", 254),
    ],
)
def test_a_backup_path_merges_however_it_is_addressed(hop, to, ttl):
    net, _, backup = merge_point()
    label = net.sent("c", "b", spec.RESV)[-1].label
    net.set_link("b", "c", up=False)
    for _ in range(7):
        net.bring("x", "c", "192.0.2.1", to, backup_path(backup, hop), ttl, to == "192.0.2.3")
        net.run(30)
    assert label in net["c"].forwarding and not net.sent("c", "x", spec.PATH_ERR)
    assert {it.label for it in net.sent("c", "x", spec.RESV)} == {label}


def test_a_backup_that_is_signalled_before_any_failure_costs_the_lsp_nothing():
    net, path, backup = merge_point()
    for _ in range(7):
        net.packets.clear()
        net.say("b", "c", path)
        net.bring("x", "c", "192.0.2.1", "192.0.2.2", backup_path(backup), 254)
        net.run(46)
        senders = {it.body(spec.FILTER)[:4] for it in net.sent("c", None, spec.RESV)}
        assert senders == {spec.ip("192.0.2.99"), spec.ip("192.0.2.1")}
    net.bring("x", "c", "192.0.2.1", "192.0.2.2", backup.path_tear("192.0.2.1"), 254)
    assert [it["state"] for it in net["c"].show("sessions")] == ["up"]
    net.run(160)
    net.packets.clear()
    net.run(60)
    assert not (net["c"].show("sessions") or net["c"].forwarding or net.sent())


def test_a_merge_point_may_answer_from_any_of_its_addresses():
    net = protected("link", path=PINNED, routers=plain("abcdexy"))
    (session,) = net["b"].show("sessions", "t")
    lsp = spec.Lsp("192.0.2.1", "192.0.2.5", session["tunnel_id"])
    lsp.filter = spec.sender("192.0.2.2", session["lsp_id"], spec.FILTER)
    net.lose = lambda it: (
        (it.datagram.destination, it.datagram.payload[1]) == (0xC0000202, spec.RESV)
    )
    net.set_link("b", "c", up=False)
    for _ in range(7):
        resv = lsp.resv("198.51.6.2", session["out_label"])
        net.bring("x", "b", "198.51.6.2", "192.0.2.2", resv, 254)
        assert net.outage("a", TARGET, 30) == 0


def test_an_lsp_comes_off_its_bypass_when_the_silent_merge_point_has_only_restarted():
    net = Network(*LINKS).play("a")
    net.run(40)
    hops = (strict(f"198.51.{n}.2") for n in (1, 2, 3, 4))
    path = spec.Lsp("192.0.2.1", "192.0.2.5", bps=1e6).path(
        "198.51.1.1", *hops, attribute=spec.session_attribute(flags=7), rro=[recorded("198.51.1.1")]
    )
    net.say("a", "b", path)
    net.run(3)
    net["c"].stop(crash=True, keep_forwarding=True)
    net.run(12)
    assert net["b"].show("sessions", "t")[0]["repaired"]
    net["c"].start()
    net.run(100)
    assert not net["b"].show("sessions", "t")[0]["repaired"] and net.reserved("b")["eth2"] == 1e6
    assert [it["state"] for it in net["e"].show("sessions", "t")] == ["up"]


def test_the_rro_moves_the_head_end_if_the_notice_is_lost():
    net = protected("link", routers=plain("abcdexy"))
    net.lose_one("b", spec.PATH_ERR)
    net.set_link("b", "c", up=False)
    net.run(1)
    assert net.route("a") == list("ycde")


def test_a_bypass_keeps_the_affinities_of_the_lsp():
    ways = link("b-x", groups=[0]), link("x-c"), link("b-y", te=99), link("y-c")
    net = protected("link", round_b_c(*ways), affinities={"exclude-any": [0]})
    assert bypasses(net, "b") == [(list("yc"), 1)]


def test_a_head_end_on_an_unnumbered_link_finds_another_address_for_its_backup():
    links = link("a-b", unnumbered=True), link("b-e"), link("a-y"), link("y-b")
    net = protected("link", links, path=list("be"))
    net.packets.clear()
    net.set_link("a", "b", up=False)
    net.run(1)
    assert {it.body(spec.SENDER)[:4] for it in net.sent("a", "y", PATH)} == {spec.ip("198.51.3.1")}


@pytest.mark.parametrize("restart", [False, True])
def test_what_was_recorded_before_a_repair_does_not_override_the_topology(restart):
    net = protected("link", path=PINNED, bounds={"latency": "99ms"})
    to_e = bytes([192, 0, 2, 5])  # in the SESSION of the tunnel, and not of its bypass
    net.lose = lambda packet: packet.receiver == "a" and to_e in packet.datagram.payload
    net.set_link("c", "d", latency="30ms")  # and no Resv tells a of it
    net.set_link("a", "b", up=False)
    net.run(1)
    if restart:
        net["a"].stop(crash=True, keep_forwarding=True)
        net["a"].start()
        net.run(1)
    assert "in-use" in protection(net)[0]
    rows = {(it["from"], it["to"]): it for it in net["a"].show("topology")}
    assert rows["c", "d"]["latency_us"] == 30_000

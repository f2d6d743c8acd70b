"""IPv6, unnumbered links, ASes, exclusions, two directions, domain edges, and LSPs as links."""

import socket
import struct

import pytest

from tests.scenarios.test_foreign_routers import (
    B_ID,
    B_IN,
    C_ID,
    LSP,
    THROUGH,
    A,
    between,
    refusal,
)
from tests.support import spec
from tests.support.networks import BY_BORDER, TWO_AREAS, Network, chain, ipv6, link, two_areas
from tests.support.spec import PATH, RESV, loose, metric, obj, strict

NEAR, FAR = "203.0.113.1", "203.0.113.9"
TRADING = {"to": "f", "path": BY_BORDER, "objective": "latency", "bounds": {"latency": "40ms"}}
ALLOW = {"allow": ["192.0.2.0/24", "2001:db8::/32"]}
SERVING = {"serve": {"rsvp": ALLOW, "pcep": ALLOW}, "topology": {"areas": "all"}}
SERVERS = {"servers": {"rsvp": {"protocol": "rsvp", "address": "d"}, "pcep": {"address": "d"}}}


def up(net, head="a", name="t", **keys):
    net[head].add_tunnel(name, **keys)
    net.settle()
    return net


def ip6(text):
    return socket.inet_pton(socket.AF_INET6, text)


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("server", [[], "rsvp", "pcep"])
def test_an_ipv6_lsp_keeps_its_goal_and_records(server, dual):
    links, routers = ipv6(TWO_AREAS, dual, a=SERVERS, d=SERVING)
    if not dual:
        routers["a"] |= {
            "servers": {k: v | {"address": "2001:db8::4"} for k, v in SERVERS["servers"].items()}
        }
    net = up(
        Network(*links, **routers), **TRADING, ipv6=True, server=server, prefixes="2001:db8:99::/48"
    )
    assert net.follow("a", "2001:db8:99::1") == net.route("a") == list("bcf")
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == 25_000
    path = net.sent("b", "c", PATH)[0]
    assert obj(1, 8, ip6("2001:db8::6") + b"\0\0\0\1" + ip6("2001:db8::1")) in path.objects
    assert path.body(spec.ERO)[:20] == b"\x02\x14" + ip6("2001:db8:2::2") + b"\x80\0"
    assert path.body(spec.LABEL_REQUEST) == b"\0\0\x86\xdd"
    up(net, name="tight", **TRADING | {"bounds": {"latency": "9ms"}}, ipv6=True)
    assert net["a"].tunnel("tight")["error"]["node"] == "2001:db8::2"
    assert (up(net, name="old", **TRADING)["a"].tunnel("old")["state"] == "up") == dual


@pytest.mark.parametrize("server", [[], "rsvp", "pcep"])
def test_unnumbered_links(server):
    links = [
        (ends, keys | {"unnumbered": True})
        for ends, keys in (*TWO_AREAS, link("c-f", "7ms", 50, area=0))
    ]
    net = up(Network(*links, a=SERVERS, d=SERVING), **TRADING, server=server, prefixes=FAR)
    assert net.follow("a", FAR) == net.route("a") == list("bcf")
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == 22_000
    path = net.sent("b", "c", PATH)[0]
    named = spec.ip(B_ID) + struct.pack("!I", 2)
    assert obj(3, 3, spec.ip(B_ID) + struct.pack("!IHH", 3, 3, 12) + named) in path.objects
    assert path.body(spec.ERO)[:12] == b"\x04\x0c\0\0" + spec.ip(C_ID) + struct.pack("!I", 1)
    assert path.body(spec.RRO)[:12] == b"\x04\x0c\0\0" + named
    assert net.sent("c", "b", RESV)[0].body(spec.HOP)[-8:] == named


def test_an_ero_may_name_the_unnumbered_link_to_leave_by():
    net = Network(
        link("a-b"), link("b-c", unnumbered=True), link("b-c", te=99, unnumbered=True)
    ).play("a")
    net.say(
        "a",
        "b",
        LSP.path(
            A, strict(B_IN), b"\x04\x0c\0\0" + spec.ip(B_ID) + struct.pack("!I", 3), strict(C_ID)
        ),
    )
    assert [(it["out_interface"], it["state"]) for it in net["b"].show("sessions")] == [
        ("eth3", "up")
    ]


def three_ases():
    numbers = dict(zip("abcdefg", (1, 1, 2, 2, 3, 3, 4), strict=True))
    links = map(link, ("a-b", "b-c", "c-d", "d-e", "e-f", "b-g", "g-e"))
    return Network(*links, **{name: {"as": number} for name, number in numbers.items()})


def test_hops_may_be_ases_and_a_router_sees_only_its_own():
    net = up(
        three_ases(), to="f", path=["AS2", "AS3"], objective="latency", bounds={"latency": "5ms"}
    )
    assert net.route("a") == list("bcdef")
    assert {it["to"] for it in net["a"].show("topology")} == set("abcg")
    assert bytes([0x80 | 32, 4, 0, 3]) in net.sent("a", "b", PATH)[0].body(spec.ERO)


def test_strict_as_hops_are_joined_within_the_as():
    net = three_ases().play("a")
    hops = (bytes([32, 4, 0, number]) for number in (1, 2, 3))
    net.say("a", "b", spec.Lsp("192.0.2.1", "192.0.2.6").path(A, *hops))
    assert [name for name in "bcdefg" if net[name].show("sessions")] == list("bcdef")


@pytest.mark.parametrize(
    "keys",
    [{"exclude": "c"}, {"exclude-link": "198.51.3.1"}, {"exclude-srlg": 9}, {"exclude-as": 7}],
)
def test_a_border_router_honours_the_head_ends_exclusions(keys):
    links = [(ends, it | {"srlgs": [9] if ends == "c-f" else []}) for ends, it in TWO_AREAS]
    assert up(Network(*links, c={"as": 7}), **TRADING | keys).route("a") == list("bef")


@pytest.mark.parametrize(("excluded", "error"), [(B_ID, (24, 66)), (C_ID, (24, 67))])
def test_a_route_that_contradicts_its_xro_is_refused_unless_that_is_a_wish(excluded, error):
    xro = lambda first: [obj(232, 1, bytes([first]) + strict(excluded)[1:-1] + b"\1")]  # noqa: E731
    net = between()
    assert refusal(net, LSP.path(A, *THROUGH, extra=xro(1))).error == error
    net.say("a", "b", LSP.path(A, *THROUGH, extra=xro(0x81)))
    assert xro(0x81)[0] in net.sent("b", "c", PATH)[0].objects


def test_an_exclusion_in_the_ero_holds_for_one_step():
    net = two_areas().play("a")
    exrs = bytes([33, 12, 0, 0]) + strict("192.0.2.4")[:-1] + b"\1"
    net.say(
        "a", "b", spec.Lsp("192.0.2.1", "192.0.2.6").path(A, strict(B_IN), exrs, loose("192.0.2.6"))
    )
    assert net["b"].show("sessions")[0]["expanded"] == ["e", "f"]


def both_ways(**keys):
    net = chain(
        c={"interfaces": {"eth1": {"latency": "3ms"}}},
        d={"incoming": {"t": {"from": "a", "prefixes": NEAR}}},
    )
    return up(
        net, to="d", bidirectional=True, prefixes=FAR, record="latency", bandwidth="5Mbps", **keys
    )


def test_a_bidirectional_lsp_carries_reserves_and_records_both_ways():
    net = both_ways()
    assert (net.follow("a", FAR), net.follow("d", NEAR)) == (list("bcd"), list("cba"))
    assert net.reserved("b") == {"eth1": 5e6, "eth2": 5e6}
    for row in net["a"].tunnel("t"), net["d"].show("sessions")[0]:
        assert (row["recorded"]["latency_us"], row["back"]["recorded"]["latency_us"]) == (
            7000,
            8000,
        )
    path = net.sent("c", "d", PATH)[0]
    assert obj(19, 4, b"\1\1\x08\0") in path.objects and path.objects[-1][2:4] == b"\x23\2"
    assert metric(spec.LATENCY, 4000, 3000) in path.body(spec.RRO) and metric(
        spec.LATENCY, 1000, 0
    ) in path.body(spec.RRO)
    assert obj(16, 2, struct.pack("!I", 3)) in net.sent("d", "c", RESV)[0].objects
    net["a"].ask("tunnel-delete", name="t")
    net.settle()
    assert net.is_empty()


def test_a_bound_holds_for_the_way_back_too():
    net = both_ways(bounds={"latency": "9ms"})
    net["d"].ask("link-set", name="eth1", values={"latency": "8ms"})
    net.settle()
    assert "latency back is 12 ms" in net["a"].tunnel("t")["error"]["text"]


def test_the_way_back_is_only_for_the_sender_that_is_named():
    net = chain(d={"incoming": {"t": {"from": "a", "prefixes": NEAR}}})
    assert not up(net, "b", to="d", bidirectional=True).follow("d", NEAR)


@pytest.mark.parametrize(
    ("request_", "label", "error"),
    [(b"\x08\1\x08\0", 20, (24, 14)), (b"\1\x96\x08\0", 20, (24, 12)), (b"\1\1\x08\0", 5, (24, 6))],
)
def test_a_generalized_label_that_we_cannot_switch(request_, label, error):
    objects = spec.Seen(LSP.path(A, *THROUGH)).objects
    path = spec.message(
        PATH,
        *(obj(19, 4, request_) if it[2] == 19 else it for it in objects),
        obj(35, 2, label.to_bytes(4)),
    )
    assert refusal(between(), path).error == error


def test_a_domain_edge_hides_its_inner_hops_and_sums_them():
    hide = {"hide-hops": "AS2"}
    net = Network(
        *(link("a-b"), link("b-c", "2ms"), link("c-d", "4ms", jitter=None), link("d-e", "8ms")),
        b={"as": 2, "interfaces": {"eth1": hide}},
        c={"as": 2, "interfaces": {"eth2": {"anomaly": {"latency": "3ms"}}}},
        d={"as": 2, "interfaces": {"eth2": hide}},
    )
    up(net, to="e", record=["cost", "latency", "jitter"])
    for row, edge in (net["a"].tunnel("t"), "b"), (net["e"].show("sessions")[0], "d"):
        assert [
            (hop["router"], hop["cost"], hop["latency_us"], hop["jitter_us"], hop["anomalous"])
            for hop in row["hops"]
        ][1:] == [
            (edge, 30, 14_000, None, ["latency"]),
            ("e", 0, 0, 0, []),
        ]


def with_a_link(head="b", to="d", **more):
    """a - b = d - e, where b = d rides on b - c - x - d, or on b - y - d."""
    routers = {
        "a": {"servers": {"rsvp": {"protocol": "rsvp", "address": "b"}, "pcep": {"address": "b"}}},
        "b": {"serve": {"rsvp": {"allow": "0.0.0.0/0"}, "pcep": {"allow": "0.0.0.0/0"}}},
    }
    routers["b"] |= more.pop("b", {})
    net = Network(
        *map(link, ("a-b", "b-c", "c-x", "x-d", "d-e")),
        link("b-y", "3ms", 99),
        link("y-d", "3ms", 99),
        **routers,
    )
    return up(net, head, "fa", to=to, te_link=True, bandwidth="100Mbps", **more)


@pytest.mark.parametrize("server", [[], "rsvp", "pcep"])
def test_an_lsp_is_nested_in_a_tunnel_that_is_offered_as_a_link(server):
    net = with_a_link()
    (offered,) = [it for it in net["b"].show("topology") if it["source"] == "tunnel"]
    assert (offered["to"], offered["te_metric"], offered["latency_us"], offered["jitter_us"]) == (
        "d",
        30,
        3000,
        30,
    )
    up(
        net,
        to="e",
        server=server,
        path=[] if server else BY_BORDER,
        prefixes=FAR,
        record="latency",
        bandwidth="60Mbps",
    )
    assert net.route("a") == list("bde") and net.follow("a", FAR) == list("bcxde")
    assert [it["name"] for it in net["c"].show("sessions")] == ["fa"] and net.reserved("b")[
        "fa"
    ] == 6e7
    assert net["a"].tunnel("t")["mtu"] == 1492
    assert up(net, name="u", to="e", path=BY_BORDER, bandwidth="60Mbps").route("a", "u") == list(
        "bcxde"
    )
    net.run(400)
    assert net["a"].tunnel("t")["up_for_s"] > 400


def test_the_link_is_kept_current_and_its_lsps_follow_it():
    net = up(
        with_a_link(objective="latency"),
        to="e",
        path=["b", {"hop": "e", "loose": True}],
        prefixes=FAR,
        objective="latency",
    )
    net["c"].ask("link-set", name="eth2", values={"latency": "50ms"})
    assert net.outage("a", FAR, 3) == 0 and net.follow("a", FAR) == list("byde")
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == 8000
    net["b"].ask("tunnel-delete", name="fa")
    net.run(3)
    assert net.route("a") == list("byde")


def test_the_egress_of_a_bidirectional_tunnel_may_offer_it():
    net = with_a_link(
        "d", "b", bidirectional=True, b={"incoming": {"fa": {"from": "d", "te-link": True}}}
    )
    up(net, to="e", path=BY_BORDER, prefixes=FAR)
    assert net.route("a") == list("bde") and net.follow("a", FAR) == list("bcxde")


def test_the_first_draft_bounds_each_layer():
    from tests.support import pcep

    net = with_a_link(b={"serve": {"pcep": {"allow": "192.0.2.0/24", "dialect": "draft-00"}}})
    peer = pcep.Peer(net).connect("192.0.2.200", B_ID).shake_hands()
    for number, (lower, hops) in enumerate(((3000, 4), (2999, 6)), 1):
        bounds = (pcep.metric(13, limit, bound=True) for limit in (9000, lower))
        (reply,) = peer.say(
            pcep.PCREQ, pcep.rp(number), pcep.end_points("192.0.2.1", "192.0.2.5"), *bounds
        )
        assert reply.metrics()[3] == hops - 1


def test_the_way_back_keeps_off_a_standby_until_it_takes_over():
    links = link("a-b"), link("b-d"), link("a-c", te=50), link("c-d")
    net = Network(*links, d={"incoming": {"t": {"from": "a", "prefixes": NEAR}}})
    net["a"].add_tunnel("t", to="d", bidirectional=True, standby="link")
    net.run(2)
    assert net.follow("d", NEAR) == list("ba")
    assert net.sent("a", "c", spec.PATH)[0].body(196) == bytes((0x80, 0, 0, 0x20))
    assert net.sent("c", "a", spec.RESV)[0].body(196) == bytes((0, 0, 0, 0x20))
    net.set_link("a", "b", up=False)
    net.run(0.1)
    assert net.follow("d", NEAR) == list("ca")


def test_a_tunnel_that_serves_as_a_link_cannot_be_preempted():
    net = Network(link("a-b"), link("b-c"))
    net["a"].add_tunnel("t", to="c", te_link=True, bandwidth="600Mbps")
    net.run(1)
    net["b"].add_tunnel("t", to="c", bandwidth="600Mbps", setup_priority=1)
    net.run(1)
    assert net.story("a") == ["up"] and net["b"].tunnel("t")["state"] == "down"
    with pytest.raises(ValueError, match="can only be 0"):
        net["a"].add_tunnel("u", to="c", te_link=True, hold_priority=3)


@pytest.mark.parametrize("server", ["rsvp", "pcep"])
@pytest.mark.parametrize(
    ("keys", "way"), [({"exclude": "c"}, "byde"), ({"te_link": True}, "bcxde")]
)
def test_a_server_does_not_strand_a_tunnel_that_cannot_be_nested(server, keys, way):
    net = with_a_link()
    net["a"].add_tunnel("t", to="e", server=server, **keys)
    net.run(3)
    assert net.route("a") == list(way)


def test_an_exclusion_in_the_ero_keeps_an_lsp_out_of_a_tunnel():
    net = with_a_link().play("a")
    exrs = bytes((33, 12, 0, 0)) + spec.strict("192.0.2.3")[:-1] + b"\1"
    hops = spec.strict("198.51.1.2"), exrs, spec.loose("192.0.2.5")
    net.say("a", "b", spec.Lsp("192.0.2.1", "192.0.2.5").path("198.51.1.1", *hops))
    assert [it["name"] for it in net["y"].show("sessions")] == ["t"]


@pytest.mark.parametrize(("address", "is_ipv6"), [("198.51.1.1", True), ("2001:db8:1::1", False)])
def test_a_link_is_excluded_by_its_address_of_either_family(address, is_ipv6):
    links, routers = ipv6([link("a-b"), link("b-d"), link("a-c", te=50), link("c-d")], dual=True)
    net = Network(*links, **routers)
    net["a"].add_tunnel("t", to="d", ipv6=is_ipv6, exclude_link=address)
    net.run(1)
    assert net.route("a") == list("cd")

"""Our legacy client with our server; and the standbys and lesser bandwidths that it leads to."""

import struct
from itertools import pairwise
from random import Random

import pytest

from tests.support import spec
from tests.support.networks import BY_BORDER, TWO_AREAS, Network, link, two_areas

TARGET = "203.0.113.1"
ALLOW = {"allow": ["192.0.2.0/24", "198.51.0.0/16"]}
SERVING = {"serve": {"rsvp": ALLOW, "pcep": ALLOW}, "topology": {"areas": "all"}}
TRADING = {"to": "f", "server": "old", "objective": "latency", "bounds": {"latency": "40ms"}}


def asking(server="d", **more):
    return {"servers": {"old": {"protocol": "rsvp", "address": server} | more}}


def test_our_request_byte_for_byte():
    net = two_areas(a=asking(opaque={5: "ab"}), d=SERVING)
    net["a"].add_tunnel("t", **TRADING, bandwidth="8Mbps", setup_priority=3)
    net.settle()
    asked = net.sent("a", "b", 240)[0]
    assert asked.data[0] == 0x12 and asked.classes == [23, 1, 112, 20, 113, 207, 11, 12, 187]
    assert asked.body(112)[:4] == b"\x0f" + asked.body(23)[1:4]
    assert asked.body(20) == spec.loose("192.0.2.6") + spec.objective(8) + spec.bound(4, 40.0)
    assert asked.body(207)[:2] == b"\x03\x03" and asked.body(12)[12:16] == struct.pack("!f", 1e6)
    assert asked.body(187) == bytes.fromhex("ff010000 00050001 ab000000")
    assert net.route("a") == list("bcf") and net["a"].tunnel("t")["server"] == "old"


def test_a_loose_hop_outside_the_topology_goes_to_the_server():
    net = Network(
        *TWO_AREAS, link("f-g", area=2), b=asking() | {"expansion-server": "old"}, d=SERVING
    )
    net["a"].add_tunnel("t", to="g", path=BY_BORDER, objective="latency")
    net["a"].add_tunnel("tight", to="g", path=BY_BORDER, bounds={"latency": "9ms"})
    net.settle()
    assert net.route("a") == list("bcfg") and net.error("a", "tight") == (24, 201)


@pytest.mark.parametrize("seed", range(20))
def test_the_exchange_completes_under_30_percent_loss(seed):
    net, dice = two_areas(a=asking("b"), b=SERVING, seed=seed), Random(seed)
    net.lose = lambda packet: dice.random() < 0.3
    (answer,) = net.ask("a", "path", source="a", to="f", objective="latency", server="old")
    assert answer["paths"][0]["routers"] == list("abcf")
    assert [it["count"] for it in net["b"].show("counters", "computations")] == [1]


def test_several_servers_at_once_give_the_best_answer():
    servers = {it: {"protocol": "rsvp", "address": it} for it in "cde"}
    net = two_areas(a={"servers": servers}, c=SERVING, d=SERVING, e=SERVING).play("e")
    net["c"].ask("link-set", name="eth2", values={"latency": "90ms"})
    net["a"].add_tunnel("t", **TRADING | {"server": list("cde"), "at-once": True, "bounds": {}})
    net.run(6)
    assert net.route("a") == list("bcf") and net["a"].tunnel("t")["server"] == "d"
    assert [it["state"] for it in net["a"].show("servers")] == ["up", "up", "silent"]


def test_what_an_ero_cannot_carry_is_an_error_that_says_so():
    net = two_areas(a=asking(), d=SERVING)
    with pytest.raises(ValueError, match="loss cannot be signalled in an ERO"):
        net["a"].add_tunnel("t", to="f", server="old", objective="loss")
    (answer,) = net.ask("a", "path", source="a", to="f", bounds={"loss": "1%"}, server="old")
    assert "an ERO cannot carry a bound on loss" in answer["reason"]


@pytest.mark.parametrize("seed", range(8))
def test_three_spellings_give_paths_of_equal_worth(seed):
    dice, names = Random(seed), "abcdefgh"
    pairs = [*pairwise(names), *(dice.sample(names, 2) for _ in range(9))]
    links = [
        link(
            "-".join(ends),
            f"{dice.randint(1, 20)}ms",
            dice.randint(1, 20),
            jitter=f"{dice.randint(1, 90)}us",
            bandwidth=f"{dice.choice((1, 2, 4))}Gbps",
            reserved=f"{dice.randint(0, 9)}00Mbps",
            groups=[dice.randrange(6)],
            **{"igp-metric": dice.randint(1, 20)},
        )
        for ends in pairs
    ]
    servers = {"rsvp": {"protocol": "rsvp", "address": "c"}, "pcep": {"address": "c"}}
    net = Network(*links, a={"servers": servers}, c=SERVING)
    worth = {
        "latency": "latency_us",
        "jitter": "jitter_us",
        "load": "load_percent",
        "te": "te",
        "igp": "igp",
        "hops": "hops",
    }
    worth |= {"peak-load": "peak_load_percent", "residual-bandwidth": "residual_bandwidth_bps"}
    outcomes = set()
    for _ in range(25):
        limits = {
            "latency": f"{dice.randint(10, 50)}ms",
            "jitter": "150us",
            "hops": 3,
            "te": 30,
            "igp": 30,
        }
        query = dict(zip(("source", "to"), dice.sample(names, 2), strict=True)) | {
            "objective": dice.choice(list(worth)),
            "bounds": dict(dice.sample(list(limits.items()), dice.randint(0, 2))),
            "bandwidth": f"{dice.choice((0, 300, 1500))}Mbps",
            "affinities": {"exclude-any": dice.sample(range(6), dice.randint(0, 1))},
        }
        query |= dice.choice(({}, {}, {"diverse": "link"}, {"diverse": "node"}))
        answers = [
            net.ask("c", "path", **query),
            *(net.ask("a", "path", **query, server=it) for it in servers),
        ]
        local, *asked = (
            [path["metrics"][worth[query["objective"]]] for path in it[0]["paths"]]
            for it in answers
        )
        assert asked == [pytest.approx(local)] * 2, query
        outcomes.add(len(local))
    assert outcomes == {0, 1, 2}


@pytest.mark.parametrize("server", [[], "old"])
def test_a_tunnel_may_take_a_suggested_bandwidth_and_later_the_rest(server):
    net = Network(link("a-b"), link("b-c", bandwidth="300Mbps"), a=asking("b"), b=SERVING)
    for name, least in ("fussy", "400Mbps"), ("t", "100Mbps"):
        net["a"].add_tunnel(name, to="c", server=server, bandwidth="500Mbps", min_bandwidth=least)
    net.settle()
    tunnel = net["a"].tunnel("t")
    assert (tunnel["bandwidth_bps"], tunnel["asked_bandwidth_bps"]) == (3e8, 5e8)
    assert net.reserved("b")["eth2"] == 3e8 and net["a"].tunnel("fussy")["state"] == "down"
    net["a"].ask("tunnel-delete", name="fussy")
    net.set_link("b", "c", bandwidth="1Gbps")
    net.run(340)
    assert net["a"].tunnel("t")["bandwidth_bps"] == net.reserved("b")["eth2"] == 5e8


def trap(server):
    """The best path, a b c d, leaves no second one."""
    cheap, dear = ("a-b", "b-c", "c-d"), ("a-e", "e-c", "b-f", "f-d")
    servers = {"old": {"protocol": "rsvp", "address": "b"}, "pce": {"address": "b"}}
    net = Network(
        *(link(it, te=1) for it in cheap), *map(link, dear), a={"servers": servers}, b=SERVING
    )
    net["a"].add_tunnel(
        "t", to="d", server=server, standby="node", prefixes=TARGET, bandwidth="1Mbps"
    )
    net.run(2)
    return net


def standby(net):
    return [hop["router"] for hop in net["a"].tunnel("t")["standby"]["hops"][1:]]


@pytest.mark.parametrize("server", [[], "old", "pce"])
def test_a_standby_is_diverse_and_takes_over_with_no_new_path_message(server):
    net = trap(server)
    primary, second = net.route("a"), standby(net)
    assert sorted([primary, second]) == [list("bfd"), list("ecd")]
    net.run(700)
    assert (net.route("a"), standby(net), net["a"].tunnel("t")["moves"]) == (primary, second, 0)
    waiting = net["a"].tunnel("t")["standby"]["lsp_id"]
    net.set_link(*primary[1:], up=False)
    net.run(0.004)
    assert net.follow("a", TARGET) == second and net["a"].tunnel("t")["lsp_id"] == waiting
    net.run(5)
    assert net["a"].tunnel("t")["standby"]["state"] == "down"
    net.set_link(*primary[1:], up=True)
    net.run(100)
    assert sorted([net.route("a"), standby(net)]) == [list("bfd"), list("ecd")]
    net["a"].ask("tunnel-delete", name="t")
    net.settle()
    assert net.is_empty()


@pytest.mark.parametrize("mishap", ["both links fail", "the routes are refused"])
def test_a_tunnel_whose_standby_fails_while_taking_over_is_down(mishap):
    net = Network(link("a-b"), link("a-c"), link("c-b"))
    net["a"].add_tunnel("t", to="b", standby="link", prefixes=TARGET)
    net.run(2)
    if mishap == "both links fail":
        net.down.add(1)  # a hears of it with the other
    else:
        net["a"].install_error = "no room"
    net.set_link("a", "b", up=False)
    net.run(5)
    assert net["a"].tunnel("t")["state"] == "down" and not net["a"].forwarding
    net.set_link("a", "b", up=True)
    net["a"].install_error = None
    net.run(40)
    assert net.follow("a", TARGET) == ["b"]


def test_a_standby_keeps_off_a_tunnel_that_may_lie_on_the_same_link():
    net = Network(link("a-b"), link("a-c"), link("c-b"))
    net["a"].add_tunnel("fa", to="b", te_link=True)
    net.run(1)
    net["a"].add_tunnel("t", to="b", standby="link")
    net.run(2)
    assert (net.route("a"), standby(net)) == (["b"], ["c", "b"])


def test_a_tunnel_with_no_second_way_comes_up_and_says_so():
    net = Network(link("a-b"))
    net["a"].add_tunnel("t", to="b", standby="link")
    net.settle()
    assert net.route("a") == ["b"] and "link-diverse" in net["a"].tunnel("t")["standby"]["error"]

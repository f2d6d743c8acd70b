"""Delegations that cannot be served, sets that share links, and answers that are nearly right."""

import struct

import pytest

from tests.scenarios import test_asking_a_pce as ours
from tests.scenarios import test_pcep_client as pcc
from tests.scenarios import test_pcep_server as pce
from tests.support import spec
from tests.support.networks import Network, link, two_areas
from tests.support.pcep import *  # noqa: F403

SERVE = {"serve": {"pcep": {"allow": "192.0.2.0/24"}}}


def test_a_failed_update_keeps_the_prefixes_of_the_last_reload():
    peer, net = pcc.delegated()
    net["a"].reload(tunnels={"t": pcc.TUNNEL | {"delegate": True, "prefixes": "203.0.113.2"}})
    peer.say(PCUPD, srp(78), lsp(1, DELEGATE), route(pcc.BY_C[0], "198.51.9.9", pcc.D))
    net.run(60)
    assert (net.follow("a", "203.0.113.1"), net.follow("a", "203.0.113.2")) == (None, ["b", "d"])


def test_a_path_that_never_leaves_us_is_refused():
    peer = pcc.server(tunnels={"t": pcc.TUNNEL})
    pcc.answer(peer, obj(ERO, spec.strict("198.51.1.0", 30), p=False))
    assert "is empty" in peer.net["a"].tunnel("t")["error"]["text"]


def test_an_object_that_the_dialect_lacks_is_never_read():
    peer = pce.client(pce.network(dialect="draft-00"))
    assert pce.ask(metric(13, 1, bound=True), obj(BU, b"", p=False), peer=peer).bodies(NO_PATH)


@pytest.mark.parametrize("stateful", [None, 0])
def test_a_server_that_returns_unable_to_update_holds_nothing(stateful):
    peer, net = pcc.delegated(initiate=True)
    peer.say(PCINITIATE, *pcc.initiate())
    peer.hang_up()
    peer.shake_hands(keepalive=0, stateful=stateful)
    net.run(130)
    assert [(it["name"], it["delegated_to"]) for it in net["a"].show("tunnels")] == [("t", None)]


def test_a_refused_claim_does_not_save_an_orphan():
    peer, net = pcc.delegated(initiate=True)
    (made,) = peer.say(PCINITIATE, *pcc.initiate())
    assert not peer.say(PCUPD, srp(2), lsp(made.lsp[0]), route())[0].lsp[1] & DELEGATE
    segments = obj(ERO, b"\x24\x08\x00\x09\x03\xe8\x00\x00")
    assert peer.say(PCINITIATE, *pcc.initiate(9)[:3], segments)[0].error == (21, 1)
    net.run(130)
    assert [it["name"] for it in net["a"].show("tunnels")] == ["t"]


def test_a_delegation_that_policy_forbids_is_returned_and_goes_to_the_next_server():
    servers = {"one": {"address": "d", "preference": 1}, "two": {"address": "e"}}
    strict = {"serve": {"pcep": {"allow": "192.0.2.0/24", "deny-bounds": "latency"}}}
    net = two_areas(a={"servers": servers}, d=ours.SERVING | strict, e=ours.SERVING)
    net["a"].add_tunnel("t", **ours.TRADING | {"server": ["one", "two"], "delegate": True})
    net.run(5)
    assert net["a"].tunnel("t")["delegated_to"] == "two"
    assert [(it["state"], it["delegated"]) for it in net["d"].show("reported")] == [("up", False)]


def test_a_delegated_tunnel_to_another_domain_still_moves():
    net = Network(
        *(link(ends, area=1) for ends in ("a-p", "p-m")),
        *(link(ends, "5ms", area=1) for ends in ("a-q", "q-m")),
        *(link(ends, area=2) for ends in ("m-r", "r-z")),
        a={"servers": {"p": {"address": "p"}}},
        p={
            "servers": {"r": {"address": "r"}},
            "serve": {"pcep": {"allow": "192.0.2.1", "peers": "r"}},
        },
        r=SERVE,
    )
    net["a"].add_tunnel("t", to="z", server="p", objective="latency", delegate=True)
    net.run(3)
    net.set_link("p", "m", latency="200ms")
    net.run(340)
    assert net.route("a") == list("qmrz")


def test_a_delegated_tunnel_that_misses_a_best_effort_bound_still_moves():
    net = ours.blind(delegate=True, bounds={"latency": "10ms"}, best_effort=True)
    net.set_link("c", "f", latency="500ms")
    net.run(340)
    assert net["a"].tunnel("t")["recorded"]["latency_us"] == 33_000


@pytest.mark.parametrize("dialect", ["rfc8233", "draft-07", "draft-00"])
def test_a_path_equal_to_its_loss_bound_passes(dialect):
    net = Network(
        link("a-b", loss="0%"),
        link("b-c", loss="0.5%"),
        a={"servers": {"p": {"address": "b", "dialect": dialect}}},
        b={"serve": {"pcep": {"allow": "192.0.2.0/24", "dialect": dialect}}},
    )
    net["a"].add_tunnel("t", to="c", server="p", bounds={"loss": "0.5%"})
    net.run(2)
    assert net.route("a") == ["b", "c"]


@pytest.mark.parametrize(("second_way", "routes", "load"), [("1Gbps", 2, 0.4), ("450Mbps", 1, 0.8)])
def test_the_peak_load_of_a_set_is_that_of_all_its_paths(second_way, routes, load):
    dear = (link(ends, te=20, bandwidth=second_way) for ends in ("a-c", "c-e"))
    peer = pce.client(Network(link("a-b"), link("b-e"), *dear, link("c-d"), b=SERVE))
    both = (it for n in (1, 2) for it in (rp(n), end_points(pce.A, pce.E), bandwidth(4e8)))
    replies = peer.say(PCREQ, svec(0, 1, 2), of(5), metric(5, computed=True), *both)
    assert len({tuple(it.routes[0]) for it in replies}) == routes
    assert replies[0].metrics()[5] == pytest.approx(load)


def test_a_set_that_is_reoptimised_counts_no_bandwidth_twice():
    peer = pce.client(Network(*map(link, ("a-b", "b-e", "b-c", "c-d")), b=SERVE), stateful=1)
    old = route(*pce.BY_B, number=RRO)
    for n in 1, 2:
        ids = tlv(18, spec.ip(pce.A) + struct.pack("!HH", n, n) + spec.ip(pce.A) + spec.ip(pce.E))
        peer.say(
            PCRPT, lsp(n, 0x10, ids + tlv(17, b"x%d" % n)), route(*pce.BY_B), old, bandwidth(4e8)
        )
    again = (
        end_points(pce.A, pce.E),
        obj(LSPA, bytes(12) + bytes([7, 7, 0, 0])),
        bandwidth(4e8),
        old,
    )
    replies = peer.say(PCREQ, svec(0, 3, 4), rp(3, 8), *again, rp(4, 8), *again)
    assert [it.routes for it in replies] == [[pce.BY_B]] * 2

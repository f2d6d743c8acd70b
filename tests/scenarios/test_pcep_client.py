"""Our client, with a server that is played from hand-built bytes."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import spec
from tests.support.networks import Network, link
from tests.support.pcep import *  # noqa: F403

A, D, PCE, TARGET = "192.0.2.1", "192.0.2.4", "192.0.2.100", "203.0.113.1"
BY_B, BY_C = ["198.51.1.2", "198.51.2.2", D], ["198.51.3.2", "198.51.4.2", D]
TUNNEL = {
    "to": D,
    "server": "pce",
    "objective": "latency",
    "bounds": {"latency": "40ms"},
    "prefixes": TARGET,
}
UP, ACTIVE = 1, 2


def server(stateful=None, tunnels=None, tlvs=b"", **keys):
    settings = {"servers": {"pce": {"address": PCE} | keys}, "tunnels": tunnels or {}}
    net = Network(link("a-b"), link("b-d"), link("a-c", "2ms"), link("c-d", "2ms"), a=settings)
    return Peer(net).listen(PCE).shake_hands(keepalive=0, stateful=stateful, tlvs=tlvs)


def answer(pce, *objects):
    pce.net.run(0.01)
    return pce.say(PCREP, rp(pce.of_kind(PCREQ)[-1].number(RP)), *objects)


def delegated(**keys):
    pce = server(5, {"t": TUNNEL | {"delegate": True}}, **keys)
    answer(pce, route(*BY_B))
    return pce, pce.net


def test_the_request_byte_for_byte():
    bounds = {"latency": "40ms", "utilization": "70%"}
    pce = server(
        tunnels={
            "t": TUNNEL
            | {
                "bandwidth": "8Mbps",
                "bounds": bounds,
                "objective": "loss",
                "path": [{"hop": "c", "loose": True}],
            }
        }
    )
    goal = (
        obj(LSPA, bytes(12) + bytes([7, 7, 0, 0])),
        bandwidth(8e6),
        bu(1, 70.0),
        metric(12, 40_000.0, True, True),
        metric(14, computed=True),
        of(9),
    )
    assert pce.of_kind(PCREQ)[0].data == message(
        PCREQ, rp(1, 5), end_points(A, D), *goal, obj(IRO, spec.loose("192.0.2.3"))
    )


def test_draft_00_has_its_own_numbers_and_says_what_it_lacks():
    pce = server(
        tunnels={"t": TUNNEL, "busy": TUNNEL | {"objective": "utilization", "prefixes": []}},
        dialect="draft-00",
    )
    assert [it.metrics("!I", bound=True) for it in pce.of_kind(PCREQ)] == [{13: 40_000}]
    assert "draft-00 has no utilization objective" in pce.net["a"].tunnel("busy")["error"]["text"]


@pytest.mark.parametrize("path", [BY_C, ["192.0.2.3", D], [A, "198.51.3.1", *BY_C]])
def test_the_servers_path_is_signalled(path):
    pce = server(tunnels={"t": TUNNEL})
    answer(pce, route(*path))
    assert pce.net.route("a") == ["c", "d"] and pce.net["a"].tunnel("t")["server"] == "pce"


def test_hops_with_their_subnets_length_are_hosts():
    pce = server(tunnels={"t": TUNNEL})
    answer(pce, obj(ERO, b"".join(spec.strict(it, 24) for it in BY_C[:2]), p=False))
    assert pce.net.route("a") == ["c", "d"]


@pytest.mark.parametrize(
    ("objects", "said"),
    [
        ([route(D)], "starts at d (192.0.2.4), which is no neighbour"),
        ([obj(ERO, spec.loose(D))], "pce gave no route, only the end as a loose hop"),
        ([route(BY_B[0])], "ends at b"),
        ([route(*BY_B[:2], "198.51.2.1", *BY_B[1:])], "loops"),
        ([route(*BY_B), metric(12, 40_001.0)], "has latency 40.001 ms, against latency ≤ 40 ms"),
        ([route()], "is empty"),
        ([], "neither a path nor NO-PATH"),
        ([obj(ERO, b"\x24\x08\x00\x09\x03\xe8\x00\x00")], "segment routing"),
        (
            [obj(NO_PATH, b"\0\x80\0\0"), metric(12, 40_000.0, bound=True), metric(12, 47_000.0)],
            "pce found no path from a to d: latency ≤ 40 ms cannot be met, and the best is 47 ms",
        ),
        ([obj(NO_PATH, bytes(4) + tlv(1, word(2)))], "pce does not know d (192.0.2.4)"),
    ],
)
def test_a_bad_or_negative_answer_is_told_in_words_and_never_signalled(objects, said):
    pce = server(tunnels={"t": TUNNEL})
    answer(pce, *objects)
    assert said in pce.net["a"].tunnel("t")["error"]["text"] and not pce.net.sent()


def test_only_the_end_as_a_loose_hop_is_no_answer_so_it_falls_back():
    pce = server(tunnels={"t": TUNNEL | {"fallback": "local"}})
    answer(pce, obj(ERO, spec.loose(D)))
    pce.net.run(1)
    assert pce.net["a"].tunnel("t")["state"] == "up"


def test_it_backs_off_after_no_path():
    pce, answered = server(tunnels={"t": TUNNEL}), 0
    while pce.net.now < 120e6:
        pce.net.run(0.1)
        if len(pce.of_kind(PCREQ)) > answered:
            answer(pce, obj(NO_PATH, bytes(4)))
            answered += 1
    assert 7 <= answered <= 9


def test_a_refusal_is_told_and_an_unknown_reply_refused(captures):
    pce = server(tunnels={"t": TUNNEL})
    pce.say(PCERR, rp(1, p=False), error(5, 8))
    assert (
        "pce refused: network performance constraint not allowed (PCErr 5/8)"
        in pce.net["a"].tunnel("t")["error"]["text"]
    )
    assert pce.say(PCREP, rp(999), route(*BY_B))[0].error == (8, 0)
    assert pce.write((captures / "pcep/base_PCRep.invalid.bin").read_bytes())[0].error == (6, 1)


def test_a_slow_server_is_cancelled_and_delays_no_other_tunnel():
    pce = server(tunnels={"t": TUNNEL, "own": {"to": "d"}})
    assert pce.net.route("a", "own")
    pce.net.run(5)
    assert pce.of_kind(PCNTF)[0].objects == [
        rp(1, p=False),
        obj(NOTIFICATION, bytes([0, 0, 1, 1]), p=False),
    ]
    assert pce.net["a"].tunnel("t")["error"]["text"] == "pce did not answer in 5 s"


def test_an_overloaded_server_is_left_alone_for_as_long_as_it_says():
    pce = server(tunnels={"t": TUNNEL})
    pce.say(PCNTF, rp(1, p=False), obj(NOTIFICATION, bytes([0, 0, 2, 1]) + tlv(2, word(60))))
    pce.net.run(55)
    assert len(pce.of_kind(PCREQ)) == 1
    pce.net.run(40)
    assert len(pce.of_kind(PCREQ)) > 1


def test_it_reconnects_with_back_off():
    pce = server()
    for _ in range(1200):
        pce.hang_up()
        pce.net.run(0.1)
    assert 7 <= pce.connections <= 10


def test_it_synchronises_before_it_asks():
    pce = server(
        1,
        {
            "own": {
                "to": "d",
                "bounds": {"latency": "9ms", "utilization": "70%"},
                "best-effort": True,
            },
            "t": TUNNEL,
        },
    )
    own, asking, marker, request = pce.heard[2:6]
    assert (own.lsp[1] & SYNC, own.lsp[2], own.lsp[3][17]) == (SYNC, UP, b"own") and asking.lsp[
        2
    ] not in (UP, ACTIVE)
    assert (own.routes, own.metrics(bound=True), own.bodies(BU)) == (
        [BY_B],
        {12: 9000},
        [word(1) + word(70.0)],
    )
    assert (
        own.bodies(RRO) == [spec.strict(BY_B[0]) + spec.strict(BY_B[1])]
        and own.metrics()[12] == 2000
    )
    assert (marker.lsp[:2], marker.routes, request.kind) == ((0, 0), [[]], PCREQ)


def test_each_change_is_reported():
    pce = server(1, {"t": {"to": "d", "record": "latency", "path": ["b"]}})
    pce.net.set_link("b", "d", latency="7ms")
    pce.net.settle()
    assert pce.heard[-1].metrics()[12] == 8000
    pce.net.set_link("a", "b", up=False)
    pce.net.settle()
    assert pce.heard[-1].lsp[2] == 0 and pce.heard[-1].lsp[3][20] == word(8)
    pce.net["a"].ask("tunnel-delete", name="t")
    pce.net.settle()
    assert pce.heard[-1].lsp[1] & REMOVE


def test_an_update_makes_before_it_breaks_and_echoes_its_srp_id():
    pce, net = delegated()
    plsp_id, flags, state, tlvs = pce.heard[-1].lsp
    assert (flags & DELEGATE, state) == (DELEGATE, ACTIVE)
    before = len(pce.heard)
    net.streams.write(
        (pce, pce.stream),
        message(PCUPD, srp(77), lsp(plsp_id, DELEGATE), route(*BY_C), bandwidth(8e6)),
    )
    assert net.outage("a", TARGET, 900) == 0
    new, old = (it for it in pce.heard[before:] if it.kind != KEEPALIVE)
    assert (new.number(SRP), new.routes, new.lsp[1] & DELEGATE) == (77, [BY_C], DELEGATE)
    assert (old.number(SRP), old.lsp[1] & REMOVE, old.lsp[3][18]) == (None, REMOVE, tlvs[18])
    assert net.route("a") == ["c", "d"] and net.reserved("c")["eth2"] == 8_000_000


def test_an_update_that_fails_is_reported_and_the_lsp_stays():
    pce, net = delegated()
    (report,) = pce.say(PCUPD, srp(78), lsp(1, DELEGATE), route(BY_C[0], "198.51.9.9", D))
    assert (report.number(SRP), report.routes, report.lsp[2], report.lsp[3][20]) == (
        78,
        [BY_B],
        ACTIVE,
        word(8),
    )
    assert report.lsp[3][21] == spec.error_spec("192.0.2.3", 24, 2)
    assert net.outage("a", TARGET, 60) == 0 and net["a"].tunnel("t")["error"] is None


@pytest.mark.parametrize("steered", [False, True])
def test_it_takes_its_delegation_back_before_it_asks(steered):
    pce, net = delegated()
    if steered:
        pce.say(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C))
    before = len(pce.heard)
    net.set_link("c" if steered else "b", "d", latency="90ms")
    net.settle()
    *_, report, request = pce.heard[before:]
    assert (report.kind, report.lsp[1] & DELEGATE, request.kind) == (PCRPT, 0, PCREQ)
    assert answer(pce, route(*(BY_B if steered else BY_C)))[0].lsp[1] & DELEGATE


def initiate(number=1, name=b"made", path=BY_C, tlvs=b""):
    return (
        srp(number, tlvs=tlvs),
        lsp(0, 0, tlv(17, name)),
        end_points("0.0.0.0", D),
        route(*path),
        bandwidth(8e6),
    )


def test_an_lsp_is_initiated_and_removed():
    pce, net = delegated(initiate=True)
    (report,) = pce.say(PCINITIATE, *initiate(5))
    plsp_id, flags, state, _ = report.lsp
    assert (report.number(SRP), flags, state, net.route("a", "made")) == (
        5,
        CREATED | 0x08 | DELEGATE,
        UP,
        ["c", "d"],
    )
    (gone,) = pce.say(PCINITIATE, srp(6, 1), lsp(plsp_id))
    assert (
        gone.bodies(SRP) == [struct.pack("!II", 1, 6)]
        and gone.lsp[1] & REMOVE
        and not net["c"].show("sessions")
    )


@pytest.mark.parametrize(
    ("kind", "objects", "refusal"),
    [
        (PCINITIATE, initiate(name=b"t"), (23, 1)),
        (PCINITIATE, initiate(name=b"\x1b[2J"), (24, 1)),
        (PCINITIATE, initiate(path=[BY_C[0], "198.51.9.9", D]), (24, 3)),
        (PCINITIATE, initiate(tlvs=tlv(28, word(1))), (21, 1)),
        (PCINITIATE, (*initiate()[:3], obj(ERO, b"\x24\x08\x00\x09\x03\xe8\x00\x00")), (21, 1)),
        (PCINITIATE, (*initiate(), obj(40, bytes(12))), (26, 1)),
        (PCINITIATE, initiate()[:3], (6, 9)),
        (PCINITIATE, (srp(1), lsp(0), route(*BY_C)), (10, 8)),
        (PCINITIATE, (srp(1), lsp(9), route(*BY_C)), (19, 8)),
        (PCINITIATE, (srp(1, 1), lsp(1)), (19, 9)),
        (PCUPD, (srp(1), lsp(9, DELEGATE), route(*BY_C)), (19, 3)),
        (PCUPD, (srp(1), lsp(1, DELEGATE)), (6, 9)),
        (PCUPD, (srp(1), route(*BY_C)), (6, 8)),
    ],
)
def test_a_bad_order_gets_its_error_and_the_session_stays_up(kind, objects, refusal):
    pce, net = delegated(initiate=True)
    assert [(it.number(SRP), it.error) for it in pce.say(kind, *objects)] == [(1, refusal)]
    assert (
        not pce.closed
        and [it["name"] for it in net["a"].show("tunnels")] == ["t"]
        and net.route("a") == ["b", "d"]
    )


def test_initiation_is_off_unless_allowed_and_only_what_is_delegated_is_updated():
    pce = server(5, {"t": {"to": "d"}})
    assert pce.say(PCINITIATE, *initiate())[0].error == (24, 1)
    assert pce.say(PCUPD, srp(2), lsp(1, DELEGATE), route(*BY_C))[0].error == (19, 1)


def test_a_delegation_can_be_returned():
    pce, net = delegated()
    (report,) = pce.say(PCUPD, srp(3), lsp(1), route())
    assert (report.number(SRP), report.lsp[1] & DELEGATE, net["a"].tunnel("t")["delegated_to"]) == (
        3,
        0,
        None,
    )


@pytest.mark.parametrize(("away", "names"), [(5, ["t", "made"]), (60, ["t", "made"]), (125, ["t"])])
def test_lsps_keep_their_identity_across_a_lost_session_until_the_state_timeout(away, names):
    pce, net = delegated(initiate=True)
    before = {"t": pce.heard[-1].lsp, "made": pce.say(PCINITIATE, *initiate())[0].lsp}
    net.streams.listeners.clear()
    pce.hang_up()
    assert net.outage("a", TARGET, away) == 0
    pce.heard.clear()
    pce.listen(PCE).shake_hands(keepalive=0, stateful=5)
    synced = {it.lsp[3][17].decode(): it.lsp for it in pce.of_kind(PCRPT) if it.lsp[1] & SYNC}
    assert {name: (it[0], it[3][18]) for name, it in synced.items()} == {
        name: (before[name][0], before[name][3][18]) for name in names
    }
    if away == 60:  # an orphan goes back to its maker, which may claim it all the same
        assert synced["made"][1] & DELEGATE
        assert pce.say(PCINITIATE, srp(9), lsp(synced["made"][0]))[0].lsp[1] & DELEGATE
    net.run(600)
    assert [it["name"] for it in net["a"].show("tunnels")] == names


SEEDS = [
    message(PCINITIATE, *initiate(), metric(12, 9000.0, bound=True), obj(LSPA, bytes(16))),
    message(PCUPD, srp(1), lsp(1, DELEGATE), route(*BY_C), of(3), bu(1, 5.0)),
    message(PCREP, rp(2), route(*BY_C), metric(12, 5.0), bandwidth(8)),
    message(PCREP, rp(2), obj(NO_PATH, bytes(4) + tlv(1, word(0))), metric(12, 5.0), bandwidth(8)),
]


@settings(max_examples=600)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_no_mutation_of_a_message_upsets_the_client(seed, mutations):
    (pce, net), data = delegated(initiate=True), bytearray(seed)
    net["a"].add_tunnel("asking", to=D, server="pce")
    for at, value in mutations:
        data[4 + at % (len(data) - 4)] = value
    pce.write(bytes(data))
    net.run(40)
    assert net["a"].tunnel("t")["state"] == "up"

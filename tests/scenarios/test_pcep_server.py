"""Our server, asked by a client that is played from hand-built bytes."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import spec
from tests.support.networks import Network, link
from tests.support.pcep import *  # noqa: F403

A, B, C, D, E = (f"192.0.2.{n}" for n in range(1, 6))
BY_B, BY_C, BY_D = (
    ["198.51.1.2", "198.51.2.2", E],
    ["198.51.3.2", "198.51.4.2", E],
    ["198.51.5.2", "198.51.6.2", E],
)


def way(via, latency, te, jitter, loss, used, by_lsps, **more):
    keys = {
        "jitter": jitter,
        "loss": loss,
        "utilization": used,
        "reserved-utilization": by_lsps,
    } | more
    return link(f"a-{via}", latency, te, **keys), link(f"{via}-e", latency, te, **keys)


LINKS = (
    *way(
        "b", "20ms", 10, "3ms", "0.5%", "80%", "10%", srlgs=[1], groups=[0], reserved="500Mbps"
    ),  # cheap
    *way(
        "c",
        "5ms",
        50,
        "2ms",
        "0.3%",
        "50%",
        "40%",
        srlgs=[1],
        bandwidth="2Gbps",
        reserved="200Mbps",
    ),  # fast
    *way("d", "8ms", 30, "1ms", "0.1%", "20%", "20%", **{"igp-metric": 1}),  # steady
)


def network(**service):
    return Network(*LINKS, b={"serve": {"pcep": {"allow": "192.0.2.0/24"} | service}})


def client(net=None, **keys):
    return Peer(net or network()).connect(A, B).shake_hands(**keys)


def ask(*objects, peer=None, flags=0):
    (reply,) = (peer or client()).say(PCREQ, rp(7, flags), end_points(A, E), *objects)
    assert reply.number(RP) == 7
    return reply


def test_the_open_lists_what_the_server_can_do():
    tlvs = (
        tlv(16, word(5))
        + tlv(4, struct.pack("!10H", 1, 2, 3, 4, 5, 6, 7, 9, 10, 11))
        + tlv(6, bytes(2))
        + tlv(35, struct.pack("!HH", 1, 2))
    )
    assert [it.data for it in client().heard] == [
        message(OPEN, obj(1, bytes([0x20, 30, 120, 0]) + tlvs, p=False)),
        message(KEEPALIVE),
    ]


def test_messages_may_be_split_or_joined_anywhere():
    peer, two = client(), b"".join(message(PCREQ, rp(n), end_points(A, E)) for n in (1, 2))
    for at in range(len(two)):
        peer.write(two[at : at + 1])
    assert [it.number(RP) for it in peer.write(two)] == [1, 2] and len(peer.of_kind(PCREP)) == 4


@pytest.mark.parametrize(
    ("said", "errors"),
    [
        ([], [(1, 2)]),
        ([message(OPEN, open_object())], [(1, 7)]),
        ([message(KEEPALIVE)], [(1, 1)]),
        ([message(OPEN, open_object(), open_object())], [(1, 1)]),
        ([b"GET / HTTP/1.1\r\n"], [(1, 1)]),
        ([message(START_TLS)], [(25, 4)]),
        ([message(OPEN, open_object(1, 4))] * 2, [(1, 4), (1, 5)]),
        ([message(OPEN, open_object()), message(PCERR, error(1, 4), open_object(1, 4))], [(1, 6)]),
    ],
)
def test_a_session_that_does_not_come_up(said, errors):
    peer = Peer(network(min_keepalive="10s")).connect(A, B)
    for data in said:
        peer.write(data)
    peer.net.run(61)
    assert [it.error for it in peer.of_kind(PCERR)] == errors and peer.closed


def test_timers_are_negotiated_both_ways():
    peer = Peer(network(min_keepalive="10s")).connect(A, B)
    (objection,) = peer.say(OPEN, open_object(1, 4))
    assert objection.bodies(1)[0][1:3] == bytes([10, 40])
    (second,) = peer.say(PCERR, error(1, 4), open_object(15, 60))
    assert second.bodies(1)[0][1:3] == bytes([15, 60])
    peer.shake_hands(keepalive=10, dead=40).net.run(39)
    assert len(peer.of_kind(KEEPALIVE)) == 3 and not peer.closed
    peer.net.run(2)
    assert peer.closed and peer.heard[-1].data == message(CLOSE, obj(15, word(2), p=False))


def test_a_peer_that_sends_no_keepalives_is_not_dead():
    peer = client(keepalive=0, dead=0)
    peer.net.run(3600)
    assert not peer.closed


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (message(99) * 5, 5),
        (message(PCREQ, rp(0), end_points(A, E)) * 5, 4),
        (b"\x20\x03\x00\x08\x02\x10\x00\x40", 3),
    ],
)
def test_a_peer_that_talks_nonsense_is_told_why_the_session_closes(data, reason):
    peer = client()
    assert peer.write(data)[-1].bodies(15) == [word(reason)] and peer.closed


def test_only_allowed_addresses_get_a_session_and_only_one_each():
    net = network()
    stranger = Peer(net).connect("203.0.113.9", B)
    assert stranger.closed and not stranger.heard and net.drops("b") == {"pcep-not-allowed": 1}
    first, second = client(net), Peer(net).connect(A, B)
    assert second.closed and [it.error for it in second.heard] == [(9, 1)] and not first.closed
    net["b"].reload(serve={"pcep": {"allow": C}})
    net.settle()
    assert first.closed


@pytest.mark.parametrize(
    ("objects", "path"),
    [
        ([], BY_B),
        ([metric(1)], BY_D),
        ([metric(12)], BY_C),
        ([metric(13)], BY_D),
        ([metric(14)], BY_D),
        ([metric(13), metric(12)], BY_D),
        ([metric(12), metric(13), metric(14)], BY_D),
        ([metric(12, 16_000.0, bound=True)], BY_D),
        ([metric(12, 15_999.0, bound=True)], BY_C),
        (
            [metric(12, 40_000.0, bound=True), metric(12, 1.0, bound=True)],
            BY_B,
        ),  # only the first counts
        ([metric(12), metric(14, 0.1999, bound=True)], BY_D),
        ([metric(12), metric(13, 2000.0, bound=True)], BY_D),
        ([bu(1, 50.0), bu(1, 1.0)], BY_D),
        ([metric(12), bu(2, 15.0)], BY_B),
        *(
            ([of(code)], path)
            for code, path in [
                (1, BY_B),
                (2, BY_D),
                (3, BY_C),
                (4, BY_B),
                (5, BY_D),
                (9, BY_D),
                (10, BY_D),
                (11, BY_B),
            ]
        ),
        ([bandwidth(1.5e9)], BY_C),
        ([bandwidth(-8.0), obj(BANDWIDTH, bytes(8), p=False, kind=5)], BY_B),
        ([obj(LSPA, struct.pack("!IIIBBBx", 1, 0, 0, 7, 7, 0))], BY_D),
        ([route(C, number=IRO)], BY_C),
        ([obj(XRO, bytes(4) + spec.strict(B)[:-1] + b"\x01")], BY_D),
        ([metric(12), obj(XRO, bytes(4) + b"\x22\x08" + word(1) + b"\0\x02")], BY_D),
        ([metric(99, p=False), of(99, p=False), obj(200, bytes(4), p=False)], BY_B),
    ],
)
def test_each_objective_and_constraint(objects, path):
    assert ask(*objects).routes == [path]


def test_the_reply_byte_for_byte():
    totals = (12, 10_000.0), (2, 100.0), (1, 20.0), (3, 2.0), (13, 4000.0), (14, 0.5991)
    objects = (
        rp(7, 0x80),
        route(*BY_C),
        of(1, p=False),
        *(metric(*it, computed=True, p=False) for it in totals),
    )
    assert ask(metric(12, computed=True), flags=0x80).data == message(PCREP, *objects)


@pytest.mark.parametrize(("dialect", "delay", "loss"), [("draft-07", 12, 14), ("draft-00", 13, 15)])
def test_the_drafts_count_in_integers(dialect, delay, loss):
    peer = client(network(allow=[{"address": A, "dialect": dialect}]))
    reply = ask(metric(delay, computed=True), metric(loss, 66_633, bound=True), peer=peer)
    assert (
        reply.routes == [BY_D]
        and reply.metrics("!I").items() >= {delay: 16_000, loss: 66_633}.items()
    )
    assert ask(metric(99), peer=peer).error[0] == 3
    limited = ask(bu(1, round(30 / 0.000000023)), peer=peer)
    assert (limited.routes, limited.error) == (
        ([BY_D], None) if dialect == "draft-07" else ([], (3, 1))
    )


@pytest.mark.parametrize(
    ("objects", "refusal"),
    [
        ([metric(99)], (4, 4)),
        ([metric(15)], (4, 5)),
        ([bu(9, 1.0)], (4, 5)),
        ([of(8)], (4, 4)),
        ([obj(200, bytes(4))], (3, 1)),
        ([obj(METRIC, bytes(8), kind=7)], (3, 2)),
        ([obj(40, bytes(12))], (26, 1)),
        ([metric(13, float("nan"), bound=True)], (4, 4)),
        ([metric(12, 1.0, bound=True)], (5, 8)),
        ([metric(13)], (5, 8)),
        ([bu(1, 1.0)], (5, 8)),
        ([of(10)], (5, 3)),
    ],
)
def test_what_is_unsupported_or_forbidden_is_refused_only_with_the_p_flag(objects, refusal):
    peer = client(
        network(deny_objectives=["jitter", "utilization"], deny_bounds=["latency", "utilization"])
    )
    assert ask(*objects, peer=peer).error == refusal
    optional = [raw[:1] + bytes([raw[1] & ~2]) + raw[2:] for raw in objects if raw[0] != 40]
    assert ask(*optional, peer=peer).routes == [BY_B]


@pytest.mark.parametrize(
    ("objects", "refusal"),
    [
        ([rp()], (6, 3)),
        ([rp(p=False), end_points(A, E)], (10, 1)),
        ([rp(flags=0x08), end_points(A, E), bandwidth(8)], (6, 2)),
        ([rp(tlvs=tlv(28, word(1))), end_points(A, E)], (21, 1)),
    ],
)
def test_an_incomplete_request_is_refused_and_its_neighbour_answered(objects, refusal):
    replies = client().say(PCREQ, *objects, rp(2), end_points(A, E))
    assert [(it.error, it.routes) for it in replies] == [(refusal, []), (None, [BY_B])]


@pytest.mark.parametrize(
    ("file", "refusals"),
    [("base_PCReq.invalid", [(6, 1)]), ("base_PCReq.6.invalid", [(10, 1), None])],
)
def test_the_invalid_public_requests_get_their_errors(captures, file, refusals):
    assert [
        it.error for it in client().write((captures / f"pcep/{file}.bin").read_bytes())
    ] == refusals


def test_no_path_carries_what_was_not_met():
    bound, kept = metric(12, 9000.0, bound=True), metric(3, 5.0, bound=True)
    assert ask(bound, kept).objects[1:] == [obj(NO_PATH, b"\0\x80\0\0", p=False), bound]
    assert ask(metric(12, 9000.0, bound=True, computed=True)).metrics() == {12: 10_000}
    assert ask(bu(1, 10.0)).objects[2:] == [bu(1, 10.0)]
    assert ask(bandwidth(5e9)).bodies(BANDWIDTH) == [word(1.8e9 / 8)]
    (reply,) = client().say(PCREQ, rp(), end_points(A, "203.0.113.9"))
    assert reply.bodies(NO_PATH) == [bytes(4) + tlv(1, word(2))]


def test_a_reoptimisation_does_not_count_the_old_bandwidth_twice():
    assert ask(bandwidth(8e8)).routes == [BY_D]
    assert ask(
        bandwidth(8e8), route(*BY_B, number=RRO), bandwidth(4e8, kind=2), flags=0x08
    ).routes == [BY_B]


def test_load_balancing_splits_a_bandwidth_that_no_path_has():
    reply = ask(bandwidth(2.5e9), obj(14, word(3) + word(1e8 / 8)))
    assert reply.routes == [BY_C, BY_D] and reply.bodies(BANDWIDTH) == [
        word(1.8e9 / 8),
        word(0.7e9 / 8),
    ]


@pytest.mark.parametrize(
    ("flags", "paths"), [(0, [BY_C, BY_C]), (1, [BY_C, BY_B]), (2, [BY_C, BY_B]), (5, [BY_C, BY_D])]
)
def test_a_set_may_come_in_several_messages(flags, paths):
    peer = client()
    assert not peer.say(
        PCREQ,
        svec(flags, 1, 2),
        metric(4, computed=True),
        rp(1),
        end_points(A, E),
        bandwidth(1.2e9),
    )
    replies = peer.say(PCREQ, rp(2), end_points(A, E), *[metric(12)] * (not flags))
    assert [it.routes[0] for it in replies] == paths and replies[0].metrics()[4] == 2 * 1.2e9 / 8


def test_a_set_that_lacks_a_request_is_cancelled():
    peer = client()
    peer.say(PCREQ, svec(1, 1, 2), rp(1), end_points(A, E))
    peer.net.run(30)
    assert peer.of_kind(PCERR)[0].bodies(ERROR) == [bytes([0, 0, 7, 0]) + tlv(3, word(2))]
    replies = peer.say(
        PCREQ, svec(1, 3, 4), rp(3), end_points(A, E), rp(4), end_points(A, E), metric(99)
    )
    assert [(it.number(RP), it.error) for it in replies] == [(4, (4, 4)), (3, (7, 0))]


def test_urgent_requests_go_first_and_cancelled_ones_not_at_all():
    requests = (rp(n, priority) + end_points(A, E) for n, priority in enumerate((1, 7, 3, 2), 1))
    peer = client()
    replies = peer.write(
        message(PCREQ, *requests)
        + message(PCNTF, rp(3, p=False), obj(NOTIFICATION, bytes([0, 0, 1, 1])))
    )
    assert [it.number(RP) for it in replies] == [2, 4, 1]


def test_too_many_requests_at_once_are_an_overload():
    (notice,) = client().say(PCREQ, *(rp(n) + end_points(A, E) for n in range(1, 300)))
    assert notice.bodies(NOTIFICATION)[0][2:4] == bytes([2, 1])


def leaves(*addresses):
    return obj(END_POINTS, word(1) + b"".join(map(spec.ip, (A, *addresses))), kind=3)


def test_a_tree_reports_its_worst_leaf_and_may_be_asked_in_fragments():
    peer = client()
    assert not peer.say(PCREQ, rp(1, 0x3000), leaves(B))
    (reply,) = peer.say(PCREQ, rp(1, 0x1000), leaves(E), metric(15, computed=True))
    assert [path[-1] for path in reply.routes] == [B, E] and reply.metrics().items() >= {
        15: 20_000,
        10: 3,
    }.items()
    (reply,) = peer.say(PCREQ, rp(2, 0x1000), leaves(B, E), metric(15, 15_000.0, bound=True))
    assert reply.bodies(28) == [spec.ip(B)] and reply.metrics(bound=True) == {15: 15_000}
    assert client(network(p2mp=False)).say(PCREQ, rp(1, 0x1000), leaves(B))[0].error == (5, 7)


def report(path, *goal, flags=0x10 | DELEGATE, lsp_id=1):
    identifiers = tlv(18, spec.ip(A) + struct.pack("!HH", lsp_id, 1) + spec.ip(A) + spec.ip(E))
    return (
        lsp(5, flags, identifiers + tlv(17, b"theirs")),
        route(*path),
        route(*path, number=RRO),
        *goal,
    )


def test_reported_lsps_are_kept_and_their_bandwidth_counted():
    peer = client(stateful=1)
    peer.say(PCRPT, *report(BY_D, bandwidth(9e8), flags=0x10 | SYNC), lsp(0))
    (row,) = peer.net["b"].show("reported")
    assert (row["name"], row["state"], row["routers"], row["delegated"]) == (
        "theirs",
        "up",
        ["d", "e"],
        False,
    )
    wanted = bandwidth(8e8), obj(LSPA, bytes(12) + bytes([7, 7, 0, 0]))
    assert ask(*wanted, peer=peer).routes == [BY_C]
    peer.say(PCRPT, *report([], flags=REMOVE))
    assert ask(*wanted, peer=peer).routes == [BY_D] and not peer.net["b"].show("reported")


def test_a_delegated_lsp_is_updated_when_the_topology_changes():
    peer = client(stateful=1)
    assert not peer.say(
        PCRPT, *report(BY_C, metric(12), metric(12, 30_000.0, bound=True)), lsp(0), route()
    )
    peer.net.set_link("c", "e", latency="50ms")
    peer.net.settle()
    (update,) = peer.of_kind(PCUPD)
    assert (update.routes, update.lsp[:2], update.metrics(bound=True)) == (
        [BY_D],
        (5, 0x09),
        {12: 30_000},
    )
    assert not peer.say(
        PCRPT, srp(update.number(SRP)), *report(BY_C, metric(12), metric(12, 30_000.0, bound=True))
    )


@pytest.mark.parametrize(
    ("stateful", "objects", "refusal", "closed"),
    [
        (None, report(BY_B), (19, 5), True),
        (0, report(BY_B), (19, 1), False),
        (1, [route()], (6, 8), False),
        (1, report(BY_B)[:1], (6, 9), False),
        (1, [lsp(5), route()], (6, 11), True),
    ],
)
def test_a_bad_report(stateful, objects, refusal, closed):
    peer = client(stateful=stateful)
    assert [it.error for it in peer.say(PCRPT, *objects)] == [refusal] and peer.closed == closed


SEEDS = [
    message(
        PCREQ,
        svec(1, 1, 2),
        of(6),
        rp(1),
        end_points(A, E),
        bandwidth(8),
        rp(2, 0x08),
        end_points(A, E),
        route(*BY_B, number=RRO),
        route(C, number=IRO),
    ),
    message(
        PCREQ,
        rp(1, 0x1000),
        leaves(B, E),
        metric(15, 1e5, bound=True),
        bu(1, 90.0),
        obj(XRO, bytes(4) + spec.strict(D)),
    ),
    message(
        PCREQ,
        rp(1, 0x40),
        end_points(A, E),
        bandwidth(2.5e9),
        obj(14, word(3) + word(8.0)),
        metric(14),
    ),
    message(PCRPT, *report(BY_B, bandwidth(8), metric(12)), lsp(0), route()),
]


@settings(max_examples=600)
@given(
    st.sampled_from(SEEDS),
    st.lists(st.tuples(st.integers(4, 200), st.integers(0, 255)), min_size=1, max_size=3),
)
def test_no_mutation_of_a_message_upsets_the_server(seed, mutations):
    peer, data = client(stateful=1), bytearray(seed)
    for at, value in mutations:
        data[4 + at % (len(data) - 4)] = value
    peer.write(bytes(data))
    assert ask(peer=Peer(peer.net).connect(C, B).shake_hands()).routes

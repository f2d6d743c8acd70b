"""Our legacy server, asked in bytes that are written out from the draft."""

import struct

import pytest

from tests.support import spec
from tests.support.networks import Network, link
from tests.support.spec import ERO, ERROR, loose, obj, strict

A, B, C, D, E = (f"192.0.2.{n}" for n in range(1, 6))
SERVER = "198.51.1.2"
BY_B, BY_C, BY_D = ([f"198.51.{n}.2", f"198.51.{n + 1}.2", E] for n in (1, 3, 5))
COMPUTATION, ACK, MESSAGE_ID = 240, 13, 23
REQUEST_ID, METRIC_TYPE, PATH_COST, NO_PATH, NB_PATH, CORRELATED, EXCLUDE = range(112, 119)
OPAQUE = 187
BIDIRECTIONAL, REOPTIMIZE, COMPLETE, COST, HIGH = 0x20, 0x10, 0x08, 0x04, 0x03
IGP, TE = 0, 1


def network(*more, **service):
    """By b is best in TE, by c in IGP, and by d in latency."""
    net = Network(
        *(
            link(it, "9ms", 10, srlgs=[1], groups=[0], **{"igp-metric": 30})
            for it in ("a-b", "b-e")
        ),
        *(
            link(it, "5ms", 20, srlgs=[1], groups=[0, 1], bandwidth="500Mbps")
            for it in ("a-c", "c-e")
        ),
        *(
            link(it, "1ms", 30, groups=[2], bandwidth="200Mbps", **{"igp-metric": 20})
            for it in ("a-d", "d-e")
        ),
        *more,
        b={"serve": {"rsvp": {"allow": "198.51.1.1"} | service}, "as": 64500},
    )
    return net.play("a")


def request_id(number=1, flags=COMPLETE):
    return obj(REQUEST_ID, 1, struct.pack("!B3sI", flags, b"\x00\x00\x07", number))


def request(*objects, number=1, flags=COMPLETE, bps=0, to=E):
    identifier = obj(MESSAGE_ID, 1, struct.pack("!II", 0x01000007, 100 + number))
    heading = identifier, spec.session(to, 1, A), request_id(number, flags)
    return spec.message(
        COMPUTATION, *heading, *objects, spec.sender(A, 1), spec.token_bucket(bps), flags=2
    )


def ask(*requests, net=None):
    """The objects of each reply, after its MESSAGE_ID."""
    net = net or network()
    net.packets.clear()
    net.say("a", "b", *requests)
    net.run(0.1)
    replies = net.sent("b", "a", COMPUTATION)
    assert all(it.data[0] == 0x14 and it.objects[0][2:5] == b"\x17\x01\x01" for it in replies)
    return [it.objects[1:] for it in replies]


def ero(hops):
    return obj(ERO, 1, b"".join(map(strict, hops)))


def metric_type(*kinds):
    return obj(METRIC_TYPE, 1, b"".join(bytes([kind, 4, 0, 0]) for kind in kinds))


def path_cost(kind, value):
    return obj(PATH_COST, 1, struct.pack("!BBxxI", kind, 8, value))


def nb_path(number, correlation=0, flag=0):
    return obj(NB_PATH, 1, struct.pack("!HH", flag << 12 | correlation, number))


def correlated(*numbers):
    return obj(CORRELATED, 1, b"".join(map(request_id, numbers)))


def no_path(flag, constraint=0, value=0):
    return obj(
        NO_PATH,
        1,
        struct.pack("!BxHf" if isinstance(value, float) else "!BxHI", flag, constraint, value),
    )


def error(code=24, value=5):
    return spec.error_spec(SERVER, code, value)


def exclude(kind, address):
    return obj(EXCLUDE, 1, bytes([kind << 6 | 1]) + strict(address)[1:])


def test_example_one_path_with_its_te_cost():
    net = network()
    assert ask(request(metric_type(TE), flags=COMPLETE | COST), net=net) == [
        [request_id(1, COMPLETE | COST), ero(BY_B), path_cost(TE, 20)]
    ]
    assert [it.objects for it in net.sent("b", "a", ACK)] == [
        [obj(24, 1, struct.pack("!II", 7, 101))]
    ]
    assert not any(packet.datagram.router_alert for packet in net.packets)
    assert not net["b"].show("sessions") and not any(net.reserved("b").values())


def test_example_a_path_for_each_metric():
    assert ask(request(metric_type(IGP, TE))) == [
        [request_id(), ero(BY_C), path_cost(IGP, 20), ero(BY_B), path_cost(TE, 20)]
    ]


def test_low_priority_replies_share_a_message_and_others_travel_alone():
    replies = ask(
        request(), request(number=2, bps=2e9), request(number=3), request(number=4, flags=HIGH)
    )
    assert sorted(replies, key=len) == [
        [request_id(4, COMPLETE | HIGH), ero(BY_B)],
        [request_id(2), error(), no_path(1, 1, 1e9 / 8)],
        [request_id(1), ero(BY_B), request_id(3), ero(BY_B)],
    ]
    assert len(replies[-1]) == 4


def test_high_priority_goes_first():
    slow = (request(number=n, bps=2e9) for n in range(1, 6))
    order = [reply[0][-1] for reply in ask(*slow, request(number=9, flags=HIGH, bps=2e9))]
    assert order.index(9) <= 1  # the first was under way


def test_example_fewer_diverse_paths_than_asked():
    assert ask(request(nb_path(3, 2), bps=4e8))[0][:4] == [
        request_id(),
        nb_path(2, 2),
        error(),
        no_path(1, 1, 2e8 / 8),
    ]
    assert ask(request(nb_path(3, 2), bps=2e8)) == [
        [request_id(), nb_path(3, 2), *map(ero, (BY_B, BY_C, BY_D))]
    ]


def set_of_four(*rates):
    lead = request(nb_path(4, 2, flag=1), correlated(1, 2, 3, 4), bps=rates[0])
    return lead, *(request(number=n, bps=bps) for n, bps in enumerate(rates[1:], 2))


def test_example_a_set_of_four_of_which_two_fail():
    fourth = [link(ends, bandwidth="100Mbps") for ends in ("a-f", "f-e")]
    assert ask(*set_of_four(9e8, 2e9, 3e9, 4e8), net=network(*fourth)) == [
        [request_id(2), nb_path(2, 2, flag=2), correlated(2, 3), error(), no_path(1, 1, 2e8 / 8)],
        [request_id(3), error(), no_path(1, 1, 1e8 / 8)],
    ]
    (reply,) = ask(*set_of_four(9e8, 2e8, 1e8, 4e8), net=network(*fourth))
    by_f = ["198.51.7.2", "198.51.8.2", E]
    assert reply == [
        *(request_id(1), nb_path(4, 2, flag=1), ero(BY_B), request_id(2), ero(BY_D)),
        *(request_id(3), ero(by_f), request_id(4), ero(BY_C)),
    ]


def test_a_set_that_never_completes():
    net = network()
    assert not ask(*set_of_four(0, 0, 0, 0)[:2], net=net)
    net.run(10)
    assert net.sent("b", "a", COMPUTATION)[0].objects[1:] == [
        request_id(),
        nb_path(0, 2, flag=1),
        correlated(3, 4),
        error(),
    ]


@pytest.mark.parametrize(
    ("number", "correlation", "paths"),
    [
        *((2, it, [BY_B, BY_C]) for it in (0, 1, 2)),
        *((2, it, [BY_B, BY_D]) for it in (3, 4, 5)),
        (0xFFFF, 0, [BY_B, BY_C, BY_D]),
        (0xFFFF, 5, [BY_B, BY_D]),
    ],
)
def test_each_correlation(number, correlation, paths):
    assert ask(request(nb_path(number, correlation))) == [
        [request_id(), nb_path(len(paths), correlation), *map(ero, paths)]
    ]


@pytest.mark.parametrize(
    ("objects", "path"),
    [
        ([obj(ERO, 1, loose(C))], BY_C),
        ([obj(ERO, 1, loose(E) + spec.objective(8)), metric_type(IGP)], BY_D),
        ([obj(ERO, 1, loose(E) + spec.bound(4, 10.0))], BY_C),
        ([spec.session_attribute(masks=(0, 0b100, 0))], BY_D),
        ([exclude(0, "198.51.2.1")], BY_C),
        ([exclude(1, B), exclude(1, C)], BY_D),
        ([obj(EXCLUDE, 1, struct.pack("!BBH", 2 << 6 | 32, 4, 64500))], BY_C),
        ([obj(14, 1, bytes(8)), obj(200, 1, bytes(4))], BY_B),
    ],
)
def test_what_a_request_can_say(objects, path):
    assert ask(request(*objects)) == [[request_id(), ero(path)]]


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        (request(bps=2e9), [error(), no_path(1, 1, 1e9 / 8)]),
        (request(spec.session_attribute(flags=1), to="192.0.2.6"), [error(), no_path(0, 2)]),
        (request(spec.session_attribute(masks=(0, 0, 0b1011))), [error(), no_path(1, 3, 0b11)]),
        (request(spec.session_attribute(masks=(1, 1, 0))), [error(), no_path(0, 3)]),
        (request(nb_path(3, 5)), [nb_path(2, 5), error(), no_path(1, 4, 2)]),
        (request(flags=COMPLETE | BIDIRECTIONAL, to="192.0.2.7"), [error(), no_path(0, 5)]),
        (request(*(exclude(1, it) for it in (B, C, D))), [error(), no_path(2)]),
        (request(obj(ERO, 1, loose(E) + spec.bound(4, 1.0))), [error(24, 201), no_path(2)]),
        (request(to="203.0.113.1"), [error()]),
    ],
)
def test_each_constraint_that_fails(asked, said):
    (reply,) = ask(asked, net=network(link("e-f"), link("e-g", **{"one-way": True})))
    assert reply[1:] == said


@pytest.mark.parametrize(
    ("extra", "code"),
    [
        (obj(99, 1, bytes(4)), (13, 99 << 8 | 1)),
        (obj(NB_PATH, 2, bytes(4)), (14, NB_PATH << 8 | 2)),
        (obj(ERO, 1, loose(E) + spec.objective(7)), (24, 200)),
        (obj(ERO, 1, loose(E) + spec.objective(9)), (2, 108)),
        (obj(ERO, 1, spec.objective(8)), (24, 1)),
    ],
)
def test_a_bad_request_gets_an_error_and_nothing_else(extra, code):
    (reply,) = ask(request(extra), net=network(deny_objectives="jitter"))
    assert [raw for raw in reply if raw[2] != NB_PATH] == [request_id(), error(*code)]


def test_complete_or_partial():
    beyond = {"to": "203.0.113.1"}
    assert ask(request(obj(ERO, 1, loose(E)), flags=0, **beyond)) == [
        [request_id(1, 0), obj(ERO, 1, ero(BY_B)[4:] + loose("203.0.113.1"))]
    ]
    assert ask(request(obj(ERO, 1, loose(E)), **beyond)) == [[request_id(), error()]]


def test_reoptimisation_counts_its_own_bandwidth_as_free():
    net = network()
    net["b"].add_tunnel("t", to="e", bandwidth="900Mbps")
    net.settle()
    assert ask(request(bps=9e8), net=net)[0][1][2] == ERROR
    assert ask(request(ero(BY_B), number=2, flags=REOPTIMIZE, bps=9e8), net=net)[0][1] == ero(BY_B)


def test_a_repeat_is_answered_without_a_search():
    net = network()
    first = ask(request(), net=net)
    net.set_link("b", "e", up=False)
    assert ask(request(), net=net) == first != ask(request(number=2), net=net)
    assert [it["count"] for it in net["b"].show("counters", "computations")] == [2]


def test_a_reply_is_resent_until_it_is_acknowledged():
    net = network()
    ask(request(), net=net)
    net.run(2)
    first, *again = net.sent("b", "a", COMPUTATION)
    assert [it.data for it in again] == [first.data] * 2
    net.say("a", "b", spec.message(ACK, obj(24, 1, b"\0" + first.body(MESSAGE_ID)[1:])))
    net.run(100)
    assert len(net.sent("b", "a", COMPUTATION)) == 3


def test_opaque_in_both_directions():
    net = network(opaque={7: "c0ffee"})
    (reply,) = ask(request(obj(OPAQUE, 1, bytes.fromhex("0009 0002 abcd 0000"))), net=net)
    assert reply[-1] == obj(OPAQUE, 1, bytes.fromhex("0007 0003 c0ffee 00"))
    assert net["b"].show("clients")[0]["opaque"] == ["9: abcd"]


@pytest.mark.parametrize(
    ("service", "answered", "reason"),
    [
        ({"allow": "203.0.113.0/24"}, 0, "not-allowed"),
        ({"rate": 4}, 4, "rate-limited"),
        ({"queue": 3}, 4, "queue-full"),
    ],
)
def test_the_server_answers_only_whom_and_as_much_as_it_is_told(service, answered, reason):
    net = network(**service)
    replies = ask(*(request(number=n, flags=HIGH) for n in range(10)), net=net)
    assert len(replies) == sum(len(it.objects) for it in net.sent("b", "a", ACK)) == answered
    assert net.drops("b") == {reason: 10 - answered}


def test_the_server_is_off_by_default():
    net = Network(link("a-b")).play("a")
    assert not ask(request(), net=net) and net.drops("b") == {"not-allowed": 1}

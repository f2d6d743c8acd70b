"""Hello, refresh reduction and INTEGRITY: between our routers, and with played ones."""

import hmac
import struct

import pytest

from rsvpd.signaling.events import PacketReceived
from rsvpd.wire.ip import Datagram
from tests.scenarios.test_foreign_routers import B_IN, LSP, THROUGH, TO_B, A, C, between
from tests.support import spec
from tests.support.networks import Network, chain, ipv6, link
from tests.support.spec import ACK, BUNDLE, HELLO, PATH, RESV, SREFRESH, Seen, obj, strict

TARGET = "203.0.113.1"
KEYS = {"keys": [{"id": 7, "secret": "open sesame"}]}


def up(net, count=1, **keys):
    net.run(1)
    for number in range(count):
        net["a"].add_tunnel("t" if not number else f"t{number}", to="d", **keys)
    net.settle()
    return net


def ring(**routers):
    return Network(link("a-b"), link("b-d"), link("a-c", te=50), link("c-d"), **routers)


def hello(ours, theirs=0, c_type=1, *more):
    return spec.message(HELLO, obj(22, c_type, struct.pack("!II", ours, theirs)), *more, ttl=1)


def numbered(data, number, epoch=9, flags=1):
    identifier = obj(23, 1, struct.pack("!II", 1 << 24 | epoch, number))
    return spec.message(data[1], identifier, data[8:], ttl=data[4], flags=flags)


def answers(net, to="a"):
    return [
        (raw[3], int.from_bytes(raw[8:])) for it in net.sent("b", to, ACK) for raw in it.objects
    ]


def test_a_hello_is_answered_with_both_instances():
    net = between()
    net.say("a", "b", hello(0xABCD))
    request, ack = (it for it in net.sent("b", "a", HELLO))
    assert (request.objects[0][3], ack.objects[0][3], ack.ttl, ack.classes) == (
        1,
        2,
        1,
        [22, 131, 134],
    )
    assert ack.body(22) == request.body(22)[:4] + struct.pack("!I", 0xABCD)


@pytest.mark.parametrize("by", ["link", "node"])
def test_a_dead_neighbour_is_noticed_and_routed_around(by):
    keys = {"hello": {"interval": "100ms", "by": by}, "restart": {"restart-time": "0s"}}
    net = up(ring(**dict.fromkeys("abcd", keys)), prefixes=TARGET)
    assert [(it["hello"], it["hello_by"]) for it in net["a"].show("neighbors")] == [("up", by)] * 2
    sources = {
        p.datagram.source for p in net.packets if (p.sender, p.datagram.payload[1]) == ("a", HELLO)
    }
    assert (sources == {0xC0000201}) == (by == "node")
    net.play("b")
    assert net.outage("a", TARGET, 2) <= 0.4 and net.route("a") == ["c", "d"]
    assert (
        len(net["d"].show("sessions")) == 1
        and net["a"].show("neighbors", "b")[0]["hello"] == "down"
    )
    net["b"].start()
    net.run(15)
    assert net.route("a") == ["b", "d"]


def test_one_node_session_outlives_one_of_two_links():
    net = Network(link("a-d"), link("a-d"), **dict.fromkeys("ad", {"hello": {"by": "node"}}))
    up(net).set_link("a", "eth2", loss="100%")
    net.run(60)
    assert net.story("a") == ["up"] and {it["hello"] for it in net["a"].show("neighbors")} == {"up"}


def test_a_neighbour_that_shows_a_new_instance_has_lost_its_lsps():
    net = between()
    net.say("a", "b", hello(1), TO_B.path(A, strict(B_IN)), hello(1))
    assert net["b"].show("sessions")
    net.say("a", "b", hello(2))
    assert not net["b"].show("sessions")


def test_acknowledged_state_is_refreshed_by_summary_alone():
    net = up(chain(), 400)
    net.packets.clear()
    net.run(400)
    assert {it["state"] for it in net["a"].show("tunnels")} == {"up"} and not net.sent()
    first, second, *_ = net.sent("b", "c", SREFRESH)
    assert len(first.body(25)) + len(second.body(25)) == 8 + 4 * 400 and len(first.data) <= 1480


def test_a_burst_shares_bundles_within_the_mtu():
    net = up(chain(), 30, record="latency")
    net.packets.clear()
    net["b"].ask("link-set", name="eth2", values={"latency": "9ms"})
    net.run(0.1)
    bundles = net.sent("b", "c", BUNDLE)
    assert 1 < len(bundles) < 8 and max(len(it.data) for it in bundles) <= 1480
    assert {it["recorded"]["latency_us"] for it in net["d"].show("sessions")} == {14_000}


@pytest.mark.parametrize("kind", [PATH, RESV, spec.PATH_TEAR])
def test_a_lost_message_is_sent_again_in_half_a_second(kind):
    net = chain()
    net.run(1)
    net.lose_one("b", kind)
    net["a"].add_tunnel("t", to="d")
    net.run(0.6)
    assert net.route("a") == list("bcd")
    net["a"].ask("tunnel-delete", name="t")
    net.run(0.6)
    assert net.is_empty()


def test_only_acknowledged_state_is_summarised_and_a_nack_brings_the_whole():
    net = between()
    net.say("c", "b", spec.message(HELLO, hello(5)[8:], flags=1, ttl=1))
    net["b"].reload(hello={"interval": "0s"})
    net.say("a", "b", LSP.path(A, *THROUGH, refresh=900_000))
    net.say("c", "b", numbered(LSP.resv(C, 77, refresh=900_000), 1))
    net.run(100)
    times = [p.time_us / 1e6 for p in net.packets if p.datagram.payload[1] == PATH]
    assert [round(it - times[0], 1) for it in times[:7]] == [
        0,
        0.5,
        1.5,
        3.5,
        7.5,
        15.5,
        31.5,
    ] and times[7:]
    assert not net.sent("b", "c", SREFRESH)
    stamp = b"\0" + net.sent("b", "c", PATH)[0].body(23)[1:]
    net.say("c", "b", spec.message(ACK, obj(24, 1, stamp), flags=1))
    net.packets.clear()
    net.run(100)
    assert {it.body(25) for it in net.sent("b", "c", SREFRESH)} == {stamp} and not net.sent(
        "b", "c", PATH
    )
    net.say("c", "b", spec.message(ACK, obj(24, 2, stamp), flags=1))
    assert net.sent("b", "c", PATH)[0].body(23)[4:] > stamp[4:]
    net.say("c", "b", LSP.resv(C, 77))  # without the flag
    net.run(2)
    assert 23 not in net.sent("b", "c", PATH)[-1].classes


def test_a_summary_refreshes_what_it_names_and_the_rest_is_nacked():
    net = between()
    net.say("a", "b", numbered(TO_B.path(A, strict(B_IN)), 5))
    for _ in range(10):
        net.run(40)
        net.say("a", "b", spec.message(SREFRESH, obj(25, 1, struct.pack("!III", 9, 5, 6)), flags=1))
    assert net["b"].show("sessions") and answers(net) == [(1, 5)] + [(2, 6)] * 10


def test_a_bundle_is_taken_apart_and_an_overtaken_message_is_ignored():
    net = between()
    old, new = (
        TO_B.path(A, strict(B_IN), attribute=spec.session_attribute(it)) for it in (b"old", b"new")
    )
    net.say(
        "a",
        "b",
        spec.message(
            BUNDLE, numbered(new, 8), numbered(old, 7), numbered(TO_B.path_tear(A), 6), flags=1
        ),
    )
    assert [it["name"] for it in net["b"].show("sessions")] == ["new"]
    net.say("a", "b", numbered(old, 1, epoch=10))
    assert [it["name"] for it in net["b"].show("sessions")] == ["old"]


def signed(data, sequence, secret=b"open sesame", algorithm="sha256", key=7, flags=0):
    size = hmac.new(b"", b"", algorithm).digest_size
    head = bytes([flags, 0]) + key.to_bytes(6) + sequence.to_bytes(8)
    blank = spec.message(
        data[1], obj(4, 1, head + bytes(size)), data[8:], ttl=data[4], flags=data[0] & 15
    )
    digest = hmac.digest(secret, blank[:2] + bytes(2) + blank[4:], algorithm)
    return spec.message(
        data[1], obj(4, 1, head + digest), data[8:], ttl=data[4], flags=data[0] & 15
    )


def sequence_of(seen):
    return int.from_bytes(seen.body(4)[8:16])


@pytest.mark.parametrize("algorithm", ["md5", "sha1", "sha256"])
def test_a_signed_message_byte_for_byte(algorithm):
    net = between(
        interfaces={
            "eth1": {"authentication": {"keys": [KEYS["keys"][0] | {"algorithm": algorithm}]}}
        }
    )
    net.say("a", "b", signed(TO_B.path(A, strict(B_IN)), 1, algorithm=algorithm))
    (resv,) = net.sent("b", "a", RESV)
    bare = spec.message(RESV, *resv.objects[1:], flags=1)
    assert resv.data == signed(bare, sequence_of(resv), algorithm=algorithm, flags=0x80)
    assert 4 not in net.sent("b", "c", HELLO)[0].classes


@pytest.mark.parametrize(
    ("forge", "reason"),
    [
        (lambda tear: tear, "unsigned"),
        (lambda tear: spec.message(BUNDLE, tear), "unsigned"),
        (lambda tear: signed(tear, 200, secret=b"guess"), "bad-signature"),
        (lambda tear: signed(tear, 200, key=8), "unknown-key"),
        (lambda tear: signed(tear, 103), "replayed"),
        (lambda tear: signed(tear, 99), "replayed"),
    ],
)
def test_an_unsigned_or_replayed_message_changes_nothing(forge, reason):
    net = between(authentication=KEYS)
    net.say("a", "b", *(signed(TO_B.path(A, strict(B_IN)), it) for it in (100, 103, 102)))
    net.say("a", "b", forge(TO_B.path_tear(A)))
    assert net["b"].show("sessions") and net.drops("b") == {reason: 1}
    assert "sesame" not in repr(
        [net["b"].reports, net["b"].config, net["b"].show("neighbors"), net["b"].show("interfaces")]
    )
    net.say("a", "b", signed(TO_B.path_tear(A), 101))  # late, but within the window
    assert not net["b"].show("sessions")


def test_numbers_rise_in_wire_order_and_across_a_restart_and_keys_roll_over():
    old = {"id": 1, "secret": "old", "accept-until": "1970-01-01T00:03Z"}
    new = {"id": 2, "secret": "new", "algorithm": "md5", "send-from": "1970-01-01T00:02Z"}
    net = up(
        chain(**dict.fromkeys("abcd", {"authentication": {"keys": [old, new], "window": 1}})), 20
    )
    net["b"].stop(crash=True, keep_forwarding=True)
    net["b"].start()
    net.run(300)
    seen = [Seen(p.datagram.payload) for p in net.packets if (p.sender, p.receiver) == ("b", "c")]
    numbers = list(map(sequence_of, seen))
    assert numbers == sorted(set(numbers)) and (seen[0].body(4)[7], seen[-1].body(4)[7]) == (1, 2)
    assert net.story("a") == ["up"] and not any(net.drops(name) for name in "abcd")


def test_the_handshake_both_ways_and_a_peer_that_will_not():
    net = between(authentication=KEYS | {"challenge": True})
    challenge = obj(64, 1, (7).to_bytes(8) + b"a cookie")
    net.say("a", "b", spec.message(25, challenge))
    assert net.sent("b", "a", 26)[0].objects[1:] == [challenge]
    path = TO_B.path(A, strict(B_IN))
    net.say("a", "b", signed(path, 50, flags=0x80))
    (asked,) = net.sent("b", "a", 25)
    net.say(
        "a",
        "b",
        signed(spec.message(26, *asked.objects), 90, flags=0x80),
        signed(path, 50, flags=0x80),
    )
    assert not net["b"].show("sessions")
    net.say("a", "b", signed(path, 91, flags=0x80))
    net.say("c", "b", signed(spec.Lsp("192.0.2.3", "192.0.2.2").path(C, strict("198.51.2.1")), 1))
    assert len(net["b"].show("sessions")) == 2


@pytest.mark.parametrize("server", ["b", "d"])
@pytest.mark.parametrize(("secret", "found"), [("open sesame", True), ("guess", False)])
def test_a_legacy_peer_has_keys_of_its_own(server, secret, found):
    keys = {"keys": [{"id": 7, "secret": secret}]}
    net = chain(
        a={"servers": {"old": {"protocol": "rsvp", "address": server, "authentication": keys}}},
        **{
            server: {
                "serve": {"rsvp": {"allow": [{"address": "192.0.2.1", "authentication": KEYS}]}}
            }
        },
    )
    assert bool(net.ask("a", "path", source="a", to="d", server="old")[0]["paths"]) == found
    net.run(9)
    assert set(net.drops(server)) == (set() if found else {"bad-signature"})
    assert not found or len(net.sent("a", "b", 240)) == 1


def test_a_replay_changes_nothing_from_another_address_or_after_a_restart():
    net = Network(
        link("a-b", addresses=[f"{A}/24", f"{B_IN}/24"]), b={"authentication": KEYS}
    ).play("a")
    path = signed(TO_B.path(A, strict(B_IN)), 5)
    net.say("a", "b", path, signed(TO_B.path_tear(A), 6))
    net["b"].handle(
        PacketReceived("eth1", Datagram(0xC6330163, 0xC6330102, spec.message(BUNDLE, path)))
    )
    net.run(2)
    assert not net["b"].show("sessions")
    net["b"].stop(crash=True)
    net["b"].start()
    net.say("a", "b", path)
    assert not net["b"].show("sessions") and net.drops("b") == {"replayed": 1}


def test_hellos_that_are_not_the_neighbours_own_to_us_cost_no_lsp():
    net = up(chain())
    net.say("a", "b", hello(77, 88))  # it answers somebody else
    net["b"].handle(PacketReceived("eth1", Datagram(0xCB007109, 0xC0000202, hello(5), 1)))
    net.run(60)
    assert net.story("a") == ["up"]


def test_a_router_id_may_be_the_address_of_a_link():
    net = up(chain(b={"router-id": "198.51.1.2"}))
    net.run(30)
    assert net.story("a") == ["up"] and {it["hello"] for it in net["b"].show("neighbors")} == {"up"}


def test_our_own_messages_sent_back_do_not_lock_the_neighbour_out():
    net = between(authentication=KEYS | {"window": 1})
    net.say("a", "b", signed(TO_B.path(A, strict(B_IN)), 1))
    net.run(5)
    net.say("a", "b", net.sent("b", "a", HELLO)[-1].data, signed(TO_B.path_tear(A), 2))
    assert net.drops("b") == {"replayed": 1} and not net["b"].show("sessions")


@pytest.mark.parametrize("subnet", [30, 24])
def test_a_nested_path_cannot_be_replayed_under_another_ip_header(subnet):
    last = link("c-d", addresses=[f"198.51.3.{n}/{subnet}" for n in (1, 2)])
    net = Network(link("a-b"), link("b-c"), last, **dict.fromkeys("abcd", {"authentication": KEYS}))
    net["b"].add_tunnel("fa", to="d", te_link=True)
    up(net, path=list("bd"))["a"].ask("tunnel-delete", name="t")
    net.run(5)
    path = next(it for it in net.sent("c", "d", PATH) if it.body(207)[3] == 1)
    net.bring("c", "d", "192.0.2.2", "192.0.2.4", path.data, path.ttl, router_alert=True)
    assert net.drops("d") == {"replayed": 1} and len(net["d"].show("sessions")) == 1


@pytest.mark.parametrize(("now_at", "next_one", "taken"), [(500, 102, False), (5, 7, True)])
def test_a_handshake_overrides_the_stored_number(now_at, next_one, taken):
    net = between(authentication=KEYS | {"challenge": True})
    for number in 100, now_at:
        net.run(2)
        net["b"].stop(crash=True)
        net["b"].start()
        net.say("a", "b", signed(hello(1), number, flags=0x80))
        response = spec.message(26, *net.sent("b", "a", 25)[-1].objects)
        net.say("a", "b", signed(response, number + 1, flags=0x80))
    net.say("a", "b", signed(TO_B.path(A, strict(B_IN)), next_one, flags=0x80))
    assert bool(net["b"].show("sessions")) == taken


def test_a_restart_that_two_sessions_see_counts_once():
    net = Network(link("a-b"), a={"hello": {"by": "node"}, "tunnels": {"t": {"to": "b"}}})
    net.run(10.3)
    net["a"].stop(crash=True)
    net["a"].start()
    net.run(10)
    assert net.story("a") == ["up"] and sum("restarted" in it.text for it in net["b"].reports) == 1


def test_a_distant_routers_hello_is_answered_and_says_nothing_of_the_neighbour():
    net = between(authentication=KEYS | {"window": 1})
    distant = spec.message(HELLO, hello(9)[8:], flags=1)
    net.bring("c", "b", "192.0.2.1", "192.0.2.2", signed(distant, 10**9), 253)
    assert (9).to_bytes(4) in [it.body(22)[4:] for it in net.sent("b", "a", HELLO)]
    net.say("a", "b", signed(LSP.path(A, *THROUGH), 1))
    net.say("c", "b", signed(LSP.resv(C, 77), 1))
    assert 23 not in net.sent("b", "c", PATH)[0].classes and not net.drops("b")


def test_hello_by_node_over_ipv6_and_on_a_lan_with_a_handshake():
    keys = {"hello": {"by": "node"}, "authentication": KEYS | {"challenge": True}}
    links, routers = ipv6([link("a-b")], a=keys, b=keys)
    lan = link("a-b", addresses=[f"{A}/24", f"{B_IN}/24"])
    for net in Network(*links, **routers), Network(lan, a=keys, b=keys):
        net.run(20)
        assert [(it["hello"], it["hello_by"]) for it in net["a"].show("neighbors")] == [
            ("up", "node")
        ]


@pytest.mark.parametrize(("number", "stays"), [(9, True), (11, False)])
def test_an_overtaken_patherr_removes_nothing(number, stays):
    net = between()
    net.say("a", "b", LSP.path(A, *THROUGH))
    net.say("c", "b", numbered(LSP.resv(C, 77), 10), numbered(LSP.path_err(C, 1, 2, 4), number))
    assert bool(net["b"].show("sessions")) == stays

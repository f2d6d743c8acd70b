"""etc/wireshark/rsvpd.lua, in tshark."""

import re
import socket
import struct
import subprocess
from random import Random

import pytest

from rsvpd.address import parse_address
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.ip import Datagram
from rsvpd.wire.rsvp.errors import Error
from tests.support import spec
from tests.support.command import ROOT
from tests.support.labs import need, tshark, write_pcap
from tests.support.networks import TWO_AREAS, Network, chain, ipv6
from tests.support.spec import (
    COST,
    JITTER,
    LATENCY,
    bound,
    loose,
    metric,
    obj,
    objective,
    recorded,
    strict,
)

LOAD = "-X", f"lua_script:{ROOT / 'etc/wireshark/rsvpd.lua'}"
A, B, C = (f"192.0.2.{n}" for n in (1, 2, 3))
SIX = socket.inet_pton(socket.AF_INET6, "2001:db8::2")
LSP = spec.Lsp(A, C)
ANOMALOUS = 0x80000000
ALL = ["cost", "latency", "jitter"]


@pytest.fixture(scope="module", autouse=True)
def lua(tmp_path_factory):
    """Debian's tshark runs scripts for root too. Other builds may not."""
    need("tshark")
    probe = tmp_path_factory.mktemp("lua") / "probe.lua"
    probe.write_text("print('Lua runs')")
    command = ["tshark", "-X", f"lua_script:{probe}", "-r", write_pcap(probe.parent / "empty", [])]
    if "Lua runs" not in subprocess.run(command, capture_output=True, text=True).stdout:
        pytest.skip("this tshark has no Lua, or runs no script for this user")


@pytest.fixture
def read(tmp_path):
    def read(packets, names, shown="frame", options=()):
        """For each packet, the values of those named fields that it has."""
        names = names.split()
        columns = ["_ws.col.Info" if it == "info" else f"rsvpd.{it}" for it in names]
        rows = tshark(
            write_pcap(tmp_path / "test.pcap", packets),
            shown,
            "_ws.lua.error",
            *columns,
            options=(*LOAD, "-E", "aggregator=|", *options),
        )
        assert not any(row[0] for row in rows)
        return [{name: it for name, it in zip(names, row[1:], strict=True) if it} for row in rows]

    return read


def frames(*messages, ends=(A, B), mtu=9000):
    return ethernet((Datagram(*map(parse_address, ends), it) for it in messages), mtu)


def ethernet(datagrams, mtu=9000):
    return [
        bytes(12) + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00") + packet
        for number, datagram in enumerate(datagrams)
        for packet in datagram.encode(mtu, number)
    ]


def sent(net):
    return ethernet(packet.datagram for packet in net.packets)


def request_id(number, flags=0):
    return obj(112, 1, struct.pack("!B3sI", flags, b"\0\0\7", number))


GOAL = LSP.path(
    A,
    *(strict(B), bound(2, 70, first=67)),
    *(loose(C), objective(8), bound(4, 12.5), bound(5, 0.25, best_effort=True)),
)
RECORD = LSP.resv(
    B,
    16,
    rro=[
        *(recorded(B), metric(COST, 2**32 - 1), metric(LATENCY, ANOMALOUS | 1500)),
        spec.recorded_label(16),
        *(b"\x02\x14" + SIX + b"\x80\0", metric(JITTER, 0x7FFFFFFF, ANOMALOUS | 7)),
        *(b"\x04\x0c\0\0" + spec.ip(C) + b"\0\0\0\x09", metric(COST, 1, 2)),
    ],
)
FLAGS = LSP.path(
    A, extra=[spec.attributes(30, 11, number=spec.REQUIRED_ATTRIBUTES), spec.attributes(29, 31, 12)]
)
REQUEST = spec.message(
    240,
    *(LSP.session, request_id(5, 0x2B), obj(116, 1, struct.pack("!HH", 0x1002, 2))),
    obj(117, 1, request_id(5) + request_id(6)),
    obj(spec.ERO, 1, loose(C) + objective(9)),
    obj(113, 1, bytes([0, 4, 0, 0, 1, 4, 0, 0])),
    obj(118, 1, strict(B, 31) + b"\x42\x14" + SIX + b"\x80\0" + b"\xa0\x04\xfb\xf4"),
    *(LSP.sender, spec.token_bucket()),
    obj(187, 1, bytes.fromhex("ff010000 00050001 ab000000 00060004 01020304")),
    flags=0x3,
)
REPLY = spec.message(
    240,
    *(request_id(5, 0x14), obj(spec.ERO, 1, strict(B)), obj(114, 1, metric(1, 20))),
    *(request_id(6), obj(spec.ERO, 1, strict(C)), obj(114, 1, metric(0, 30))),
    obj(187, 1, struct.pack("!HHId", 0xFF01, 12, 3, 1500)),
    flags=0x4,
)
REFUSAL = spec.message(
    240,
    *(request_id(7), spec.error_spec(B, 24, 5)),
    obj(115, 1, struct.pack("!BxHf", 1, 1, 125_000)),
    obj(115, 1, struct.pack("!BxHI", 1, 3, 9)),
    obj(115, 1, struct.pack("!BxHI", 0, 4, 0)),
    flags=0x4,
)
BUNDLE = spec.message(spec.BUNDLE, obj(4, 1, bytes(32)), GOAL, RECORD, REFUSAL, flags=1)


def test_objectives_and_bounds(read):
    expected = {
        "ero": f"{B} te at most 70|{C} objective latency|{C} latency at most 12.5 ms"
        f"|{C} jitter at most 0.25 ms (best effort)",
        "ero.hop": f"{B}|{C}|{C}|{C}",
        "ero.loose": "0|1|1|1",
        "ero.objective": "8",
        "ero.metric": "2|4|5",
        "ero.best_effort": "0|0|1",
        "ero.bound.te": "70",
        "ero.bound.latency": "12.5",
        "ero.bound.jitter": "0.25",
    }
    odd = LSP.path(A, objective(7), b"\xa0\x04\xfb\xf4", bound(9, 1), loose(C, 24), bound(3, 4))
    rows = read(frames(GOAL, odd), " ".join(expected))
    assert rows[0] == expected
    assert rows[1]["ero"] == f"no hop objective 7|AS64500 unknown at most 1|{C}/24 hops at most 4"


def test_each_metric_is_tied_to_its_hop(read):
    expected = {
        "rro": f"{B} cost 4294967295|{B} latency 1500 µs (anomalous)"
        "|2001:db8::2 jitter at least 16777215 µs, upstream 7 µs (anomalous)"
        f"|{C}%9 cost 1, upstream 2",
        "rro.hop": f"{B}|{B}|2001:db8::2|{C}%9",
        "rro.cost": "4294967295|1",
        "rro.latency": "1500",
        "rro.jitter": "16777215",
        "rro.anomalous": "1|0",
        "rro.upstream.cost": "2",
        "rro.upstream.jitter": "7",
        "rro.upstream.anomalous": "1",
    }
    assert read(frames(RECORD), " ".join(expected)) == [expected]


@pytest.mark.parametrize(
    ("profile", "flags", "cost"),
    [
        ("default", "required.latency desired.cost desired.jitter", "1"),
        ("draft", "required.cost desired.latency", "2"),
    ],
)
def test_the_profile_picks_the_flags_and_subobjects(read, profile, flags, cost):
    both = LSP.path(A, rro=[recorded(A), metric(249, 1), metric(35, 2)])
    names = " ".join(f"{how}.{what}" for how in ("desired", "required") for what in ALL)
    rows = read(
        frames(FLAGS, both), f"{names} rro.cost", options=("-o", f"rsvpd.profile:{profile}")
    )
    assert rows == [dict.fromkeys(flags.split(), "1"), {"rro.cost": cost}]


def test_errors_have_the_words_that_rsvpd_uses(read):
    errors = [(2, 105), (2, 106), (2, 107), (2, 108), (24, 200), (24, 201), (25, 200)]
    wide = spec.message(spec.PATH_ERR, obj(spec.ERROR, 2, SIX + struct.pack("!xBH", 24, 201)))
    messages = *(LSP.path_err(B, *it) for it in errors), wide, LSP.path_err(B, 24, 5)
    words = [PROFILES["default"].meaning(Error(*it)) for it in (*errors, (24, 201))]
    assert read(frames(*messages), "error") == [*({"error": it} for it in words), {}]


def test_a_computation_request(read):
    expected = {
        "computation": "Request",
        "request.id": "5",
        "request.epoch": "7",
        "request.bidirectional": "1",
        "request.reoptimize": "0",
        "request.complete": "1",
        "request.cost": "0",
        "request.priority": "3",
        "nb_path.flag": "1",
        "nb_path.correlation": "2",
        "nb_path.count": "2",
        "correlated": "5|6",
        "ero": f"{C} objective jitter",
        "metric_type": "0|1",
        "exclude": f"{B}/31|2001:db8::2|AS64500",
        "exclude.kind": "0|1|2",
        "opaque.type": "65281|5|6",
        "opaque.value": "ab|01020304",
    }
    (row,) = read(frames(REQUEST), " ".join(["info", *expected]))
    assert row.pop("info").startswith("Path Computation Request 5. SESSION") and row == expected


def test_computation_replies(read):
    names = "info request.reoptimize request.cost path_cost.metric path_cost error no_path.flag no_path.constraint no_path.bandwidth no_path.suggestion"
    found, refused = read(frames(REPLY, REFUSAL), names)
    assert found.pop("info").startswith("Path Computation Reply 5, 6.")
    assert list(found.values()) == ["1|0", "1|0", "1|0", "20|30"]
    assert list(refused.values())[3:] == ["no path found", "1|1|0", "1|3|4", "125000", "9"]


def test_bundles_and_fragments_of_both_families(read):
    packets = [
        frame
        for ends in ((A, B), ("2001:db8::1", "2001:db8::2"))
        for mtu in (9000, 200)
        for frame in frames(BUNDLE, ends=ends, mtu=mtu)
    ]
    rows = read(packets, "info ero.objective rro.latency request.id", "rsvpd")
    assert len(packets) > 4 and all("[Path Computation Reply 7]" in it.pop("info") for it in rows)
    assert rows == [{"ero.objective": "8", "rro.latency": "1500", "request.id": "7"}] * 4


def test_a_plain_message_is_left_alone(read):
    plain = LSP.path(A, strict(B), rro=[recorded(A)], extra=[spec.attributes(0), request_id(1)])
    assert read(frames(plain, GOAL), "ero.objective", "rsvpd") == [{"ero.objective": "8"}]


def test_a_wrong_length_is_marked_and_the_rest_is_read(read):
    last = recorded(B), metric(COST, 3)
    messages = (
        LSP.path(A, loose(C), bound(4, 1, first=66), rro=last),
        LSP.path(A, loose(C), objective(1, first=67), rro=last),
        LSP.path(A, loose(C), bytes(4), rro=last),
        LSP.path(A, rro=[recorded(A), metric(LATENCY, 1, 2, 3), *last]),
        spec.message(240, obj(112, 1, bytes(4)), obj(spec.RRO, 1, b"".join(last)), flags=2),
    )
    rows = read(frames(GOAL, *messages), "rro", "rsvpd.malformed")
    assert rows == [{"rro": f"{B} cost 3"}] * len(messages)


def test_damage_gives_no_lua_error(read):
    dice, packets = Random(0), []
    for whole in (GOAL, RECORD, FLAGS, REQUEST, REPLY, REFUSAL, BUNDLE):
        (frame,) = frames(whole)
        for at in range(len(whole)):
            packets += [frame[: -at - 1], *frames(whole[:at])]
            for octet in (0, 4, 5, 255, dice.randrange(256)):
                packets += frames(whole[:at] + bytes([octet]) + whole[at + 1 :])
    rows = read(packets, "malformed")
    assert len(rows) == len(packets) and 0 < sum(map(bool, rows)) < len(rows)


@pytest.mark.parametrize("profile", PROFILES)
def test_what_routers_record(read, profile):
    net = chain(**dict.fromkeys("abcd", {"code-points": profile}))
    net["a"].add_tunnel("t", to="d", record=ALL)
    net.settle()
    names = "desired.cost desired.latency desired.jitter rro.cost rro.latency rro.jitter malformed"
    rows = read(sent(net), names, "rsvpd", ("-o", f"rsvpd.profile:{profile}"))
    values = [list(row.values()) for row in rows]
    assert ["1", "1", "1", "40|20|10", "4000|2000|1000", "10|10|10"] in values
    assert ["20|40|0", "2000|4000|0", "10|10|0"] in values
    assert not any("malformed" in row for row in rows)


def test_an_ipv6_tunnel_that_asks_a_server(read):
    links, routers = ipv6(
        TWO_AREAS,
        a={"servers": {"old": {"protocol": "rsvp", "address": "2001:db8::4"}}},
        d={"serve": {"rsvp": {"allow": "2001:db8::/32"}}, "topology": {"areas": "all"}},
    )
    net = Network(*links, **routers)
    goal = {"objective": "latency", "bounds": {"latency": "40ms"}}
    net["a"].add_tunnel("t", to="f", server="old", ipv6=True, **goal)
    net.settle()
    rows = read(sent(net), "computation ero rro total.metric total malformed", "rsvpd && ipv6")
    asked = "2001:db8::6 objective latency|2001:db8::6 latency at most 40 ms"
    assert {"computation": "Request", "ero": asked} in rows
    reply = next(row for row in rows if row.get("computation") == "Reply")
    totals = dict(zip(reply["total.metric"].split("|"), reply["total"].split("|"), strict=True))
    assert (totals["0"], totals["2"], totals["3"]) == ("110", "3", "25000")  # TE, hops, latency
    assert any("2001:db8:1::1 latency 5000 µs" in row.get("rro", "") for row in rows)
    assert not any("malformed" in row for row in rows)


def test_the_filters_of_the_manual(read):
    manual = (ROOT / "docs/captures.md").read_text()
    slow, tight = re.findall(r"-Y '(.*)'", manual)
    packets = frames(GOAL, RECORD, FLAGS)
    assert read(packets, "rro.latency", slow) == [{"rro.latency": "1500"}]
    assert read(packets, "ero.bound.latency", tight) == [{"ero.bound.latency": "12.5"}]

"""The codec against bytes written out by hand from the diagrams."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsvpd.address import parse_address as ip
from rsvpd.metrics import Affinities, Bound, Metric, Recorded
from rsvpd.route import Hop
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.ip import Datagram, checksum
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp import objects
from rsvpd.wire.rsvp.describe import describe
from rsvpd.wire.rsvp.explicit_route import encode_hops, read_route, take_hop
from rsvpd.wire.rsvp.intserv import Flowspec, SenderTspec
from rsvpd.wire.rsvp.message import Message, verify_checksum
from rsvpd.wire.rsvp.record_route import RecordedHop, Sample, encode_hop, encode_label, read_hops
from tests.support import spec

CODES = PROFILES["default"]
A, B = ip("192.0.2.1"), ip("192.0.2.9")
BUCKET = "7f000005 49742400 447a0000 7f800000 00000014 000005dc"


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (objects.Session(B, 0, 258, A), "00100107 c0000209 00000102 c0000201"),
        (objects.RsvpHop(A, 7), "000c0301 c0000201 00000007"),
        (objects.TimeValues(30_000), "00080501 00007530"),
        (objects.ErrorSpec(A, 4, 24, 201), "000c0601 c0000201 041800c9"),
        (objects.Style(objects.Style.SE), "00080801 00000012"),
        (objects.Style(objects.Style.FF), "00080801 0000000a"),
        (objects.FilterSpec(A, 5), "000c0a07 c0000201 00000005"),
        (objects.SenderTemplate(A, 5), "000c0b07 c0000201 00000005"),
        (objects.ResvConfirm(B), "00080f01 c0000209"),
        (objects.Label(100_000), "00081001 000186a0"),
        (objects.LabelRequest(), "00081301 00000800"),
        (objects.SessionAttribute(3, 2, 4, b"hello"), "0010cf07 03020405 68656c6c 6f000000"),
        (
            objects.SessionAttribute(7, 7, 0, b"t", Affinities(1, 2, 4)),
            "0018cf01 00000001 00000002 00000004 07070001 74000000",
        ),
        (objects.LspAttributes.of_flags([29, 30, 31]), "000cc501 00010008 00000007"),
        (objects.LspRequiredAttributes.of_flags([11, 12, 13]), "000c4301 00010008 001c0000"),
        (objects.LspAttributes.of_flags([32]), "0010c501 0001000c 00000000 80000000"),
        (SenderTspec(1e6), "00240c02 00000007 01000006" + BUCKET),
        (Flowspec(1e6), "00240902 00000007 05000006" + BUCKET),
    ],
)
def test_objects_of_the_rfcs(value, written):
    assert value.encode() == bytes.fromhex(written)
    assert type(value).decode(bytes.fromhex(written)) == value


@pytest.mark.parametrize(
    ("hop", "written"),
    [
        (Hop(B), "0108c0000209 2000"),
        (Hop(B, True, Metric.LATENCY), "8108c0000209 2000 | c204 0800"),
        (
            Hop(B, True, Metric.JITTER, (Bound(Metric.LATENCY, 40_000),)),
            "8108c0000209 2000 | c204 0900 | c308 0400 42200000",
        ),
        (
            Hop(B, True, None, (Bound(Metric.JITTER, 500, True),)),
            "8108c0000209 2000 | c308 0580 3f000000",
        ),
        (
            Hop(B, bounds=(Bound(Metric.IGP, 100), Bound(Metric.TE, 1), Bound(Metric.HOPS, 8))),
            "0108c0000209 2000 | 4308 0100 42c80000 | 4308 0200 3f800000 | 4308 0300 41000000",
        ),
    ],
)
def test_objective_and_bound_subobjects(hop, written):
    subobjects = tuple(map(bytes.fromhex, written.split("|")))
    assert encode_hops([hop], CODES) == subobjects
    assert take_hop(b"".join(subobjects), CODES) == (hop, b"")


@given(st.integers(0, 8_000_000))
def test_a_latency_bound_survives_its_float_of_milliseconds(microseconds):
    hop = Hop(B, True, bounds=(Bound(Metric.LATENCY, microseconds),))
    assert read_route(encode_hops([hop], CODES), CODES) == (hop,)


@pytest.mark.parametrize(
    ("profile", "kinds"), [("default", ("f9", "fa", "fb")), ("draft", ("23", "24", "25"))]
)
def test_recording_subobjects(profile, kinds):
    samples = {
        Recorded.COST: Sample(2**32 - 1),
        Recorded.LATENCY: Sample(8000, True),
        Recorded.JITTER: Sample(50),
    }
    hop = RecordedHop(A, samples, label=16)
    written = "0108c0000201 2000 | {}08 0000 ffffffff | {}08 0000 80001f40 | {}08 0000 00000032 | 0308 0101 00000010"
    subobjects = tuple(map(bytes.fromhex, written.format(*kinds).split("|")))
    own = encode_hop(A, 0, tuple((*it, None) for it in samples.items()), PROFILES[profile])
    assert own + encode_label(objects.Label(16).encode()) == b"".join(subobjects)
    assert read_hops(subobjects, PROFILES[profile]) == [hop]


def test_a_twelve_octet_subobject_gives_its_downstream_word():
    (hop,) = read_hops((spec.recorded("192.0.2.1"), spec.metric(spec.LATENCY, 7, 9)), CODES)
    assert hop.metrics == {Recorded.LATENCY: Sample(7)}


@given(st.binary(max_size=200).map(lambda data: data + bytes(len(data) % 2)))
def test_the_checksum_is_that_of_rfc_1071(data):
    assert checksum(data) == (spec.checksum(data) or 0xFFFF)


def test_a_datagram_has_router_alert_in_every_fragment():
    first, last = Datagram(A, B, bytes(range(120)), 254, router_alert=True).encode(128, 7)
    assert first[:10] + first[12:24] == bytes.fromhex(
        "46c00080 00072000 fe2e c0000201 c0000209 94040000"
    )
    assert last[2:8] + last[20:24] == bytes.fromhex("0028 0007000d 94040000")
    assert spec.checksum(first[:24]) == spec.checksum(last[:24]) == 0
    assert first[24:] + last[24:] == bytes(range(120))


framed = st.builds(
    lambda kind, words: spec.obj(*kind, b"".join(words)),
    st.sampled_from([*objects.REGISTRY, (99, 1), (200, 9)]),
    st.lists(st.binary(min_size=4, max_size=4), max_size=10),
)


@given(st.integers(0, 255), st.lists(framed, max_size=8))
def test_any_well_framed_message_round_trips_and_can_be_described(kind, raws):
    data = spec.message(kind, *raws)
    verify_checksum(data)
    assert Message.decode(data).encode(keep_checksum=True) == data
    assert [it["class"] for it in describe(data, CODES)["objects"]] == [raw[2] for raw in raws]


@given(st.integers(0, 99))
def test_a_message_cut_anywhere_is_malformed(length):
    with pytest.raises(Malformed):
        Message.decode(spec.Lsp("192.0.2.1", "192.0.2.9").path("198.51.100.1")[:length])

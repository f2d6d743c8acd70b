"""One Path on each link type, and in each tunnel. tshark must find it there too."""

import json
import struct

import dpkt
import pytest

from tests.support import spec
from tests.support.command import rsvpd
from tests.support.labs import tshark

PATH = spec.Lsp("192.0.2.1", "192.0.2.9").path("198.51.100.1", spec.strict("198.51.100.2"))
LABEL, h = bytes.fromhex("003e81ff"), bytes.fromhex


def ip(protocol, payload, fragment=0):
    header = struct.pack("!BxHHHBB2x", 0x45, 20 + len(payload), 1, fragment, 64, protocol)
    return header + spec.ip("192.0.2.1") + spec.ip("192.0.2.9") + payload


def ethernet(kind, payload):
    return h("00000c000002 00000c000001" + kind) + payload


def udp(port, payload):
    return ethernet("0800", ip(17, struct.pack("!4H", 50000, port, 8 + len(payload), 0) + payload))


def gre(header, payload):
    return ethernet("0800", ip(47, h(header) + payload))


BARE = ip(46, PATH)
FRAME = ethernet("0800", BARE)
FRAMES = {
    "ppp": (50, h("ff030021") + BARE),
    "ppp-compressed": (9, h("21") + BARE),
    "cisco-hdlc": (104, h("0f000800") + BARE),
    "labelled-hdlc": (104, h("0f008847") + LABEL + BARE),
    "frame-relay": (107, h("1841 03cc") + BARE),
    "cisco-frame-relay": (107, h("1841 0800") + BARE),
    "junos": (178, b"MGC\0" + FRAME),
    "junos-extensions": (178, b"MGC\x80" + h("0003 030101") + FRAME),
    "junos-no-link": (178, b"MGC\x03" + h("02000000") + BARE),
    "pppoe": (1, ethernet("8864", h("11000001") + (2 + len(BARE)).to_bytes(2) + h("0021") + BARE)),
    "two-vlans": (1, ethernet("88a8", h("0005 8100 0006 0800") + BARE)),
    "pseudowire": (1, ethernet("8847", LABEL + bytes(4) + FRAME)),
    "ip-in-ip": (1, ethernet("0800", ip(4, BARE))),
    "gre-keyed": (1, gre("2000 0800 00000007", BARE)),
    "gre-labelled": (1, gre("0000 8847", LABEL + BARE)),
    "gretap": (1, gre("0000 6558", FRAME)),
    "erspan-1": (1, gre("0000 88be", FRAME)),
    "erspan-2": (1, gre("1000 88be 00000001 1000000100000000", FRAME)),
    "erspan-3": (1, gre("1000 22eb 00000001 200000010000000000000000", FRAME)),
    "vxlan": (1, udp(4789, h("0800000000000100") + FRAME)),
    "geneve": (1, udp(6081, h("0000655800000100") + FRAME)),
    "mpls-in-udp": (1, udp(6635, LABEL + BARE)),
    "tzsp": (1, udp(37008, h("01000001 00 2902 05ea 01") + FRAME)),
}


def capture(folder, link_type, *frames):
    with (folder / "some.pcap").open("wb") as file:
        dpkt.pcap.Writer(file, linktype=link_type).writepkts((0, it) for it in frames)
    return folder / "some.pcap"


@pytest.mark.parametrize("name", FRAMES)
def test_the_path_is_found(tmp_path, name):
    found = json.loads(rsvpd("decode", capture(tmp_path, *FRAMES[name]), "--json"))
    assert (found["type"], found["destination"]) == ("Path", "192.0.2.9")


def test_tshark_finds_it_in_the_same_bytes(tmp_path):
    for link_type in {it for it, _ in FRAMES.values()}:
        frames = [frame for it, frame in FRAMES.values() if it == link_type]
        assert len(tshark(capture(tmp_path, link_type, *frames), "rsvp.msg == 1")) == len(frames)


def test_a_tunnels_fragments_are_joined(tmp_path):
    whole = h("0000 0800") + BARE
    pieces = ip(47, whole[:64], 0x2000), ip(47, whole[64:], 8)
    assert "#2  Path" in rsvpd("decode", capture(tmp_path, 101, *pieces))


def test_what_is_skipped_is_counted_by_why(tmp_path):
    frames = (
        ethernet("0806", bytes(28)),
        udp(53, b""),
        FRAME[:20],
        ethernet("0800", ip(50, bytes(9))),
    )
    said = rsvpd("decode", capture(tmp_path, 1, *frames, gre("0000 880b", BARE)))
    assert "holds no RSVP, PCEP or LSP ping that could be read" in said
    for why in "5 frames: 2 of other", "1 damaged", "1 encrypted", "1 of GRE type 0x880b":
        assert why in said

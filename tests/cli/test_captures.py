"""`rsvpd decode` on captures as they come."""

import gzip
import json
import struct
import subprocess

import pytest

from tests.support import spec
from tests.support.command import ROOT, rsvpd
from tests.support.labs import need

PATH = spec.Lsp("192.0.2.1", "192.0.2.9").path("198.51.100.1", spec.strict("198.51.100.2"))
MACS, IPV4 = bytes(range(12)), b"\x08\0"


def ipv4(data, fragment=0):
    ends = spec.ip("192.0.2.1") + spec.ip("192.0.2.9")
    return struct.pack("!BxHHHBB2x", 0x45, 20 + len(data), 7, fragment, 255, 46) + ends + data


def ipv6(data, header=46):
    return struct.pack("!IHBB", 6 << 28, len(data), header, 255) + bytes(range(32)) + data


def pcap(link_type, *frames):
    records = (struct.pack("<IIII", 1, 0, len(it), len(it)) + it for it in frames)
    return struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def decoded(file, status=0):
    return [
        json.loads(it)["type"] for it in rsvpd("decode", file, "--json", status=status).splitlines()
    ]


FRAMINGS = {
    "ethernet": pcap(1, MACS + IPV4 + ipv4(PATH)),
    "two vlans": pcap(1, MACS + b"\x88\xa8\0\7\x81\0\0\x08" + IPV4 + ipv4(PATH)),
    "mpls": pcap(1, MACS + b"\x88\x47\0\x10\0\xff\0\x11\1\xff" + ipv4(PATH)),
    "cooked": pcap(113, b"\0\0\0\1\0\6" + bytes(8) + IPV4 + ipv4(PATH)),
    "cooked 2": pcap(276, IPV4 + bytes(6) + b"\0\1\0\6" + bytes(8) + ipv4(PATH)),
    "raw": pcap(101, ipv4(PATH)),
    "fragments, the last first": pcap(101, ipv4(PATH[48:], 6), ipv4(PATH[:48], 0x2000)),
    "ipv6 with router alert": pcap(101, ipv6(b"\x2e\0\5\2\0\1\1\0" + PATH, 0)),
    "ipv6 fragments": pcap(
        101,
        ipv6(b"\x2e\0\0\1\0\0\0\7" + PATH[:48], 44),
        ipv6(b"\x2e\0\0\x30\0\0\0\7" + PATH[48:], 44),
    ),
    "gzip": gzip.compress(pcap(101, ipv4(PATH))),
}


@pytest.mark.parametrize("framing", FRAMINGS)
def test_each_framing(tmp_path, framing):
    (tmp_path / "it").write_bytes(FRAMINGS[framing])
    assert decoded(tmp_path / "it") == ["Path"]


def test_pcapng_with_interfaces_of_two_kinds(tmp_path):
    need("mergecap")
    for name in "ethernet", "cooked":
        (tmp_path / name).write_bytes(FRAMINGS[name])
    subprocess.run(["mergecap", "-w", "both", "ethernet", "cooked"], cwd=tmp_path, check=True)
    (tmp_path / "both.gz").write_bytes(gzip.compress((tmp_path / "both").read_bytes()))
    assert decoded(tmp_path / "both") == decoded(tmp_path / "both.gz") == ["Path", "Path"]


def test_it_goes_on_past_damage_and_says_where_the_file_is_cut_off(tmp_path):
    whole = ipv4(PATH)
    (tmp_path / "it").write_bytes(pcap(101, whole[:50], b"\x45", whole, whole)[:-30])
    assert decoded(tmp_path / "it", status=1) == [None, "Path", None]


def test_another_makes_lsp_ping_is_read():
    file = ROOT.parent / "shared/captures/oam/tcpdump_lspping_fec_rsvp.pcap"
    if not file.exists():
        pytest.skip("the public captures in ../shared are absent")
    assert decoded(file) == ["EchoRequest", "EchoReply"] * 5
    said = rsvpd("decode", file)
    assert "destination 12.1.1.1, tunnel id 21362, extended tunnel id 12.4.4.4, lsp id 16" in said
    assert "return code 3, return subcode 0, meaning egress" in said

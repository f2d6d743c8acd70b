"""The eBPF programs, run by the kernel on frames that are written out from RFC 3032."""

import os
from random import Random

import dpkt
import pytest

from rsvpd_ebpf import programs, syscall
from rsvpd_ebpf.programs import DELIVER, DISCARD, PASS, REDIRECTED
from rsvpd_ebpf.tables import Drop, Hop, Tables, count_at, index_key, label_key, tunnel_key, way
from rsvpd_userspace.forwarder import popped
from tests.support.labs import need_ebpf

US, MACS = "00" * 12, ["", "aa" * 12, "bb" * 12]
IPV4 = "45000014 00000000 4011f6d5 c0000201 c0000202"
IPV6 = "60000000 00003b40" + "20010db8" * 8


class Plane:
    def __init__(self):
        self.tables = Tables.create(entries=8, hops=3)
        self.switch = syscall.load("switch", programs.switch(self.tables, range(16, 100)))
        self.push = syscall.load("push", programs.push(self.tables))
        for number in 1, 2:
            self.hop(number)
        self.tables.entries.set(label_key(16), way(1, [20]) + way(2, [30, 31]))
        self.tables.entries.set(label_key(17), way(1) + way())
        self.tables.entries.set(tunnel_key(bytes(6)), way(1, range(1, 7)) + way(2))
        self.tables.counts.add_zeroed(label_key(16))

    def hop(self, number, **keys):
        record = bytes(Hop(**{"interface": 1, "mtu": 100} | keys))
        self.tables.hops.set(index_key(number), bytes.fromhex(MACS[number]) + record[12:])

    def run(self, program, frame, macs=US):
        return syscall.run(program, bytes.fromhex(macs + frame))

    def drops(self):
        return {it: n for it in Drop if (n := count_at(self.tables.drops, index_key(it))[0])}


@pytest.fixture
def plane():
    need_ebpf()
    plane = Plane()
    yield plane
    plane.tables.close()
    os.close(plane.switch)
    os.close(plane.push)


def sent(hop, frame):
    return REDIRECTED, bytes.fromhex(MACS[hop] + frame)


def test_a_swap_keeps_the_class_and_what_is_beneath_and_is_counted(plane):
    assert plane.run(plane.switch, f"8847 00010a09 00309140 {IPV4}") == sent(
        1, f"8847 00014a08 00309140 {IPV4}"
    )
    assert count_at(plane.tables.counts, label_key(16)) == (1, 28)


def test_one_write_sends_entries_by_their_backups_and_the_rest_as_before(plane):
    plane.hop(1, shunned=1)
    assert plane.run(plane.switch, f"8847 00010109 {IPV4}") == sent(
        2, f"8847 0001e008 0001f108 {IPV4}"
    )
    assert plane.run(plane.push, f"0800 {IPV4}") == sent(2, f"0800 {IPV4}")
    assert plane.run(plane.switch, f"8847 00011141 {IPV4}") == sent(1, f"0800 {IPV4}")


def test_six_labels_are_pushed_on_ipv6_and_on_a_vpns_label(plane):
    outer = "00001040 00002040 00003040 00004040 00005040"
    assert plane.run(plane.push, f"86dd {IPV6}") == sent(1, f"8847 {outer} 00006140 {IPV6}")
    assert plane.run(plane.push, f"8847 00309140 {IPV4}") == sent(
        1, f"8847 {outer} 00006040 00309140 {IPV4}"
    )


def test_a_pop_never_raises_a_ttl_and_explicit_null_does_not_spend_one(plane):
    assert plane.run(plane.switch, f"8847 000110ff 00309105 {IPV4}") == sent(
        1, f"8847 00309105 {IPV4}"
    )
    assert plane.run(plane.switch, f"8847 00011005 003091ff {IPV4}") == sent(
        1, f"8847 00309104 {IPV4}"
    )
    verdict, frame = plane.run(plane.switch, f"8847 00000101 {IPV4}")
    assert (verdict, frame[12:14].hex(), frame[22]) == (DELIVER, "0800", 1)
    again = REDIRECTED, bytes.fromhex(f"{US} 8847 00010109 {IPV4}")
    assert plane.run(plane.switch, f"8847 00000009 000101ff {IPV4}") == again


def test_a_popped_packet_has_the_checksum_that_dpkt_gives_it_on_both_planes(plane):
    dice = Random(1)
    for _ in range(2000):
        keys = {"id": dice.randrange(2**16), "src": dice.randbytes(4), "dst": dice.randbytes(4)}
        inner, outer = dice.randint(1, 255), dice.randint(2, 255)
        packet = bytes(dpkt.ip.IP(ttl=inner, **keys))
        expected = b"\x08\x00" + bytes(dpkt.ip.IP(ttl=min(inner, outer - 1), **keys))
        assert plane.run(plane.switch, f"8847 000111{outer:02x} {packet.hex()}")[1][12:] == expected
        assert popped(packet, True, outer - 1) == expected


@pytest.mark.parametrize(
    ("frame", "verdict", "reason"),
    [
        (f"8847 00012109 {IPV4}", DISCARD, Drop.UNKNOWN_LABEL),
        (f"8847 00064109 {IPV4}", PASS, None),  # it may be another program's
        (f"8847 00010101 {IPV4}", PASS, Drop.TTL_EXPIRED),
        (f"8847 00010109 {IPV4}" + "00" * 77, PASS, Drop.TOO_BIG),
        (f"8847 00010109 {IPV4}" + "00" * 76, REDIRECTED, None),
        ("8847 00010109 45", DISCARD, Drop.MALFORMED),
        (f"8847 00011109 ff{IPV4}", DISCARD, Drop.MALFORMED),
    ],
)
def test_each_drop_is_counted_with_its_reason(plane, frame, verdict, reason):
    assert plane.run(plane.switch, frame)[0] == verdict
    assert plane.drops() == ({reason: 1} if reason else {})


def test_a_dead_link_and_a_tunnel_that_is_down_are_counted_and_anothers_frame_is_not(plane):
    plane.hop(1, shunned=1, fault=Drop.LINK_DOWN)
    plane.tables.entries.set(tunnel_key(bytes(6)), way() + way())
    assert plane.run(plane.switch, f"8847 00011109 {IPV4}")[0] == DISCARD
    assert plane.run(plane.push, f"0800 {IPV4}")[0] == DISCARD
    assert plane.run(plane.switch, f"8847 00010109 {IPV4}", "02" * 12)[0] == PASS
    assert plane.drops() == {Drop.LINK_DOWN: 1, Drop.NO_TUNNEL: 1}

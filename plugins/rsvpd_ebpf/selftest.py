"""Frames run through the programs at start, since a pop leans on side effects of the kernel's."""

import os
from contextlib import ExitStack

from rsvpd.plugin import Unavailable
from rsvpd_ebpf import programs, syscall
from rsvpd_ebpf.programs import DELIVER, REDIRECTED
from rsvpd_ebpf.tables import Hop, Tables, index_key, label_key, tunnel_key, way

_ARRIVING, _LEAVING = "00" * 12, "020000000002 020000000001"
_IPV4 = "45000014 00000000 {} c0000201 c0000202".format  # with TTL, protocol and checksum
_IPV6 = f"60000000 00003b{{}} {'20010db8' * 8}".format  # with the hop limit
_PACKET = _IPV4("4011f6d5")

# A name, the program, what comes, the verdict, and what goes.
_TRIALS = (
    ("push", "push", f"0800 {_PACKET}", REDIRECTED, f"8847 00014040 00015140 {_PACKET}"),
    ("swap", "switch", f"8847 00010b09 {_PACKET}", REDIRECTED, f"8847 00014a08 00015b08 {_PACKET}"),
    ("pop", "switch", f"8847 00011109 {_PACKET}", REDIRECTED, f"0800 {_IPV4('08112ed6')}"),
    ("null", "switch", f"8847 00002109 {_IPV6('40')}", DELIVER, f"86dd {_IPV6('09')}"),
)


def self_test() -> None:
    """With tables of its own. Raises `Unavailable` or OSError."""
    with ExitStack() as undo:
        tables = Tables.create(entries=4, hops=2)
        undo.callback(tables.close)
        loaded = {}
        for name, code in (
            ("push", programs.push(tables)),
            ("switch", programs.switch(tables, range(0))),
        ):
            loaded[name] = syscall.load(f"rsvpd_{name}", code)
            undo.callback(os.close, loaded[name])
        hop = bytes.fromhex(_LEAVING) + bytes(Hop(interface=1, mtu=1500))[Hop.interface.offset :]
        tables.hops.set(index_key(1), hop)
        for key in tunnel_key(bytes(6)), label_key(16):
            tables.entries.set(key, way(1, (20, 21)) + way())
        tables.entries.set(label_key(17), way(1) + way())
        for trial, program, coming, verdict, going in _TRIALS:
            expected = bytes.fromhex(f"{_LEAVING if verdict == REDIRECTED else _ARRIVING} {going}")
            result = syscall.run(loaded[program], bytes.fromhex(f"{_ARRIVING} {coming}"))
            if result != (verdict, expected):
                raise Unavailable(f"its self-test of a {trial} gave {result[0]}, {result[1].hex()}")

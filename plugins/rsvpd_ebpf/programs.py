"""The two programs. `switch` takes labelled frames from the links; `push` takes IP from tunnels.

Both look up an entry, take its way or its backup, and write that way's Ethernet header and labels
in place of the old. TTL follows the uniform model (RFC 3443): a label starts with the packet's
TTL, and what is left is copied back when the label is popped.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import Structure, c_uint8, c_uint16, c_uint32, c_uint64, sizeof
from socket import htonl, htons

from rsvpd.plugin import PUNT_MARK
from rsvpd_ebpf.assembler import Helper, Memory, Operand, Pointer, Program, Register
from rsvpd_ebpf.syscall import Map
from rsvpd_ebpf.tables import (
    BOTTOM_OF_STACK,
    MOST_LABELS,
    TUNNEL_KEY_END,
    Count,
    Drop,
    Entry,
    Hop,
    Tables,
    Way,
    tunnel_key,
)

PASS, DELIVER, DISCARD, REDIRECTED = -1, 0, 2, 7  # tc's verdicts
MPLS, IPV4, IPV6 = 0x8847, 0x0800, 0x86DD

_VLAN = 0x8100
_ETHERNET, _MACS, _LABEL = 14, 12, 4  # sizes
_EXPLICIT_NULLS = 0, 2
_CLASS_AND_TTL = 0xEFF
_FOR_THIS_HOST, _TO_INGRESS, _KEEP_CHECKSUM = 0, 1, 1
_MLD_ROUTERS = bytes.fromhex("333300000016")


class _Packet(Structure):
    """The kernel's `__sk_buff`, as far as it is used."""

    _fields_ = (
        *(("length", c_uint32), ("addressee", c_uint32), ("mark", c_uint32), ("_", c_uint32)),
        *(("ethertype", c_uint32), ("has_vlan", c_uint32), ("__", c_uint32 * 4)),
        *(("interface", c_uint32), ("___", c_uint32 * 30), ("segments", c_uint32)),
    )


class _Stack(Structure):
    _fields_ = (
        ("key", c_uint64),
        ("index", c_uint32),
        # What came: the top label, and the start of what is under it.
        ("_", c_uint16),
        ("tag_type", c_uint16),
        ("label", c_uint32),
        ("inner", c_uint8 * 12),
        # What is to go.
        ("macs", c_uint32 * 3),
        ("ethertype", c_uint16),
        ("labels_unaligned", c_uint16 * (2 * MOST_LABELS + 1)),
    )


R0, R1, R2, R3, R4, R5, PACKET, WAY, HOP, OCTETS, TOP = Register
packet, way, hop = Memory(PACKET, _Packet), Memory(WAY, Way), Memory(HOP, Hop)
entry, count = Memory(WAY, Entry), Memory(R0, Count)
stack = Memory(TOP, _Stack, -sizeof(_Stack))
label_ttl = stack.label.as_(c_uint8, 3)


def switch(tables: Tables, ours: range) -> bytes:
    """Swap or pop. An unknown label is lost only if it is among `ours`: Linux may know another.

    What has no TTL left, or is too big, is counted as dropped and left for the daemon to answer.
    """
    p = _Forwarding(tables, punted=(Drop.TTL_EXPIRED, Drop.TOO_BIG))
    p.load(R1, packet.addressee)
    p.jump_if(R1, "!=", _FOR_THIS_HOST, "pass")
    p.load(R1, packet.has_vlan)
    p.jump_if(R1, "!=", 0, "pass")  # it will come by again, on the VLAN's interface
    p.read(_ETHERNET, stack.label, _LABEL + stack.inner.size)
    p.load(OCTETS, stack.label)
    p.swap_order(OCTETS, 32)
    p.let(OCTETS, ">>=", 12)
    for null in _EXPLICIT_NULLS:
        p.jump_if(OCTETS, "==", null, "explicit null")
    p.store(stack.key, OCTETS)
    p.look_up_entry("unknown")

    p.load(R1, label_ttl)
    p.drop_if(R1, "<=", 1, Drop.TTL_EXPIRED)
    p.let(R1, "-=", 1)
    p.store(label_ttl, R1)
    p.choose_way(replaced=_LABEL)
    with p.when(OCTETS, "==", 0):
        p.pop()
        p.send_unlabelled()
    p.send_labelled(replaced=_LABEL)

    p.label("explicit null")
    p.pop()
    p.load(R1, packet.ethertype)
    with p.when(R1, "==", htons(MPLS)):  # the label beneath is looked up in its turn (RFC 4182)
        p.call(Helper.REDIRECT, packet.interface, _TO_INGRESS)
        p.exit()
    p.exit(DELIVER)

    p.label("unknown")
    p.jump_if(OCTETS, "<", ours.start, "pass")
    p.jump_if(OCTETS, ">=", ours.stop, "pass")
    p.load(R1, label_ttl)
    p.drop_if(R1, "<=", 1, Drop.TTL_EXPIRED)
    p.drop(Drop.UNKNOWN_LABEL)
    p.label("pass")
    p.exit(PASS)
    return p.finish()


def push(tables: Tables) -> bytes:
    """A frame's destination MAC names its tunnel."""
    p = _Forwarding(tables)
    p.read(0, stack.key, stack.key.size)
    p.store(stack.key.as_(c_uint16, 6), int.from_bytes(TUNNEL_KEY_END))
    p.look_up_entry("unknown")

    # As if it had come with a label, whose TTL is the packet's.
    p.read(_ETHERNET, stack.inner, stack.inner.size)
    p.store(stack.label, htonl(BOTTOM_OF_STACK))
    p.load(R2, packet.ethertype)
    for ethertype, ttl in (IPV4, stack.inner[8]), (IPV6, stack.inner[7]), (MPLS, stack.inner[3]):
        with p.when(R2, "==", htons(ethertype)):
            if ethertype == MPLS:  # as a VPN's, which Linux has pushed
                p.store(stack.label, 0)
            p.copy(label_ttl, ttl)
            p.jump("known")
    p.drop(Drop.MALFORMED)

    p.label("known")
    p.choose_way(replaced=0)
    with p.when(OCTETS, "==", 0):
        p.send_unlabelled()
    p.send_labelled(replaced=0)

    p.label("unknown")
    p.load(R1, stack.key)
    p.load(R2, int.from_bytes(tunnel_key(_MLD_ROUTERS), "little"))
    p.drop_if(R1, "!=", R2, Drop.NO_TUNNEL)
    p.exit(DISCARD)  # Linux's own reports of its multicast groups are nobody's traffic
    return p.finish()


class _Forwarding(Program):
    """The steps that the programs are made of."""

    def __init__(self, tables: Tables, punted: tuple[Drop, ...] = ()) -> None:
        super().__init__()
        self._tables, self._punted = tables, punted
        self._reasons: set[Drop] = set()
        self.let(PACKET, "=", R1)
        # Without CAP_PERFMON, newer verifiers do not count what a helper writes as initialised.
        for offset in range(0, stack.size, sizeof(c_uint64)):
            self.store(stack.as_(c_uint64, offset), 0)

    def read(self, offset: int, into: Memory, size: int) -> None:
        self.call(Helper.LOAD_BYTES, PACKET, offset, Pointer(into), size)
        self.drop_if(R0, "!=", 0, Drop.MALFORMED)

    def look_up_entry(self, otherwise: str) -> None:
        self.call(Helper.MAP_LOOKUP, self._tables.entries, Pointer(stack.key))
        self.jump_if(R0, "==", 0, otherwise)
        self.let(WAY, "=", R0)

    def choose_way(self, replaced: int) -> None:
        """Point `way` and `hop` at those to use, see that the packet can go, and count it."""
        self._look_up_hop()
        self.load(R1, hop.shunned)
        with self.when(R1, "!=", 0):
            self.load(R1, entry.backup.hop)
            with self.when(R1, "!=", 0):
                self.let(WAY, "+=", entry.backup.offset)
                self._look_up_hop()
        self.load(R1, hop.fault)
        self.jump_if(R1, "!=", 0, "drop")
        self.load(OCTETS, way.octets)
        self.drop_if(OCTETS, ">", way.labels.size, Drop.MALFORMED)  # for the verifier

        self.load(R1, packet.segments)
        with self.when(R1, "<=", 1):  # several are cut to size as they leave
            self.load(R1, packet.length)
            self.let(R1, "+=", OCTETS)
            self.load(R2, hop.mtu)
            self.let(R2, "+=", _ETHERNET + replaced)
            self.drop_if(R1, ">", R2, Drop.TOO_BIG)
        self._count(self._tables.sent, stack.index)
        self._count(self._tables.counts, stack.key)
        for index in range(_MACS // 4):
            self.copy(stack.macs[index], hop.macs[index])

    def send_labelled(self, replaced: int) -> None:
        """Each label gets the class and TTL of the one that came, and the last its bottom bit."""
        self.load(R2, stack.label)
        self.let32(R3, "=", R2)
        self.let32(R2, "&=", htonl(_CLASS_AND_TTL))
        self.let32(R3, "|=", ~htonl(BOTTOM_OF_STACK))
        self.store(stack.ethertype, htons(MPLS))
        for index in range(MOST_LABELS):
            self.load(R1, way.labels[index])
            self.let32(R1, "&=", R3)
            self.let32(R1, "|=", R2)
            self.store(stack.labels_unaligned[2 * index], R1)  # the stack takes only aligned words
            self.let32(R1, ">>=", 16)
            self.store(stack.labels_unaligned[2 * index + 1], R1)
        with self.when(OCTETS, ">", replaced):
            self.let(R2, "=", OCTETS)
            self.let(R2, "-=", replaced)
            self._or_drop(Helper.CHANGE_HEAD, PACKET, R2, 0)
        self.let(OCTETS, "+=", _ETHERNET)
        self._send(OCTETS)

    def send_unlabelled(self) -> None:
        self._send(_MACS)

    def pop(self) -> None:
        """Take off the top label, and lower the TTL beneath it to the label's.

        No helper removes a label. But it is as long as a VLAN tag, so it is dressed as the third
        of three: the first is beside the frame, and the second makes the kernel read on.
        """
        self.load(R2, label_ttl)
        self.load(R1, stack.label)
        self.let32(R1, "&=", htonl(BOTTOM_OF_STACK))
        self.load(R3, stack.inner[0])
        self.let(R3, ">>=", 4)
        popped = f"popped at {len(self._code)}"
        with self.when(R1, "==", 0), self._lowering(stack.inner[3], MPLS, popped):
            pass
        with self.when(R3, "==", 6), self._lowering(stack.inner[7], IPV6, popped):
            pass
        self.drop_if(R3, "!=", 4, Drop.MALFORMED)
        with self._lowering(stack.inner[8], IPV4, popped):
            self._mend_checksum()
        self.label(popped)

        self.store(stack.tag_type, htons(_VLAN))
        self.store(stack.label.as_(c_uint16), 0)
        for _ in range(2):
            self._or_drop(Helper.VLAN_PUSH, PACKET, htons(_VLAN), 0)
        tag, size = Pointer(stack.tag_type), stack.tag_type.size + _LABEL + stack.inner.size
        self._or_drop(Helper.STORE_BYTES, PACKET, _MACS + _LABEL, tag, size, _KEEP_CHECKSUM)
        for _ in range(3):
            self._or_drop(Helper.VLAN_POP, PACKET)

    def drop(self, reason: Drop) -> None:
        self._reasons.add(reason)
        self.jump(reason.name)

    def drop_if(self, register: Register, test: str, value: Operand, reason: Drop) -> None:
        self._reasons.add(reason)
        self.jump_if(register, test, value, reason.name)

    def finish(self) -> bytes:
        for reason in sorted(self._reasons):
            self.label(reason.name)
            self.load(R1, reason)
            self.jump("punt" if reason in self._punted else "drop")
        for end, verdict in [("drop", DISCARD), ("punt", PASS)][: 1 + bool(self._punted)]:
            self.label(end)  # for the reason in R1
            self.store(stack.index, R1)
            self._count(self._tables.drops, stack.index)
            self.load(R1, PUNT_MARK)
            self.store(packet.mark, R1)
            self.exit(verdict)
        return self.assemble()

    def _look_up_hop(self) -> None:
        self.load(R1, way.hop)
        self.drop_if(R1, "==", 0, Drop.NO_TUNNEL)
        self.store(stack.index, R1)
        self.call(Helper.MAP_LOOKUP, self._tables.hops, Pointer(stack.index))
        self.drop_if(R0, "==", 0, Drop.NO_NEIGHBOR)
        self.let(HOP, "=", R0)

    def _count(self, table: Map, key: Memory) -> None:
        self.call(Helper.MAP_LOOKUP, table, Pointer(key))
        with self.when(R0, "!=", 0):
            self.load(R1, 1)
            self.add_atomically(count.packets, R1)
            self.load(R1, packet.length)
            self.let(R1, "-=", _ETHERNET)
            self.add_atomically(count.octets, R1)

    @contextmanager
    def _lowering(self, ttl: Memory, ethertype: int, then: str) -> Iterator[None]:
        """Lower a TTL to R2. The block runs if it has fallen, from R1."""
        self.store(stack.label.as_(c_uint16, 2), htons(ethertype))
        self.load(R1, ttl)
        with self.when(R1, ">", R2):
            self.store(ttl, R2)
            yield
        self.jump(then)

    def _mend_checksum(self) -> None:
        """It rises by as much as the TTL has fallen (RFC 1141)."""
        checksum = stack.inner.as_(c_uint16, 10)
        self.let(R1, "-=", R2)
        self.let(R1, "<<=", 8)
        self.load(R2, checksum)
        self.swap_order(R2, 16)
        self.let(R2, "+=", R1)
        with self.when(R2, ">=", 0xFFFF):
            self.let(R2, "-=", 0xFFFF)
        self.swap_order(R2, 16)
        self.store(checksum, R2)

    def _send(self, header_size: Operand) -> None:
        self._or_drop(Helper.STORE_BYTES, PACKET, 0, Pointer(stack.macs), header_size, 0)
        self.call(Helper.REDIRECT, hop.interface, 0)
        self.exit()

    def _or_drop(self, helper: Helper, *arguments: Pointer | Operand) -> None:
        self.call(helper, *arguments)
        self.drop_if(R0, "!=", 0, Drop.NO_MEMORY)

"""Hops of a recorded route, with the subobjects of the recording draft.

    address  as `nodes` has it
    metric   type  8 or 12  0, 0, downstream word [, upstream word]
    label    3     8        flags, C-Type, label

A cost is a whole word. A latency or variation is the A bit, 7 reserved bits and 24 bits of
microseconds. A metric or label belongs to the address before it.
"""

from functools import lru_cache
from typing import TypeAlias

from msgspec import Struct, field

from rsvpd.address import Address, Prefix
from rsvpd.metrics import Recorded
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp.nodes import IPV4, IPV6, UNNUMBERED, encode_node, node_of

LABEL = 3
# RFC 4090 4.4
PROTECTION_AVAILABLE, PROTECTION_IN_USE, BANDWIDTH_PROTECTION, NODE_PROTECTION = 1, 2, 4, 8
NODE_ID = 0x20  # RFC 4561
MAX_DELAY = 0xFFFFFF  # means "at least this"

_ANOMALOUS = 0x80000000
_GLOBAL_LABEL = bytes((LABEL, 8, 0x01))
_ADDRESSES = (IPV4, IPV6, UNNUMBERED)


class Sample(Struct, frozen=True, gc=False):
    """One metric of one link."""

    value: int
    anomalous: bool = False

    @classmethod
    def of_word(cls, metric: Recorded, word: bytes) -> "Sample":
        number = int.from_bytes(word)
        if metric is Recorded.COST:
            return cls(number)
        return cls(number & MAX_DELAY, bool(number & _ANOMALOUS))

    def word(self, metric: Recorded) -> int:
        if metric is Recorded.COST:
            return self.value
        return min(self.value, MAX_DELAY) | (_ANOMALOUS if self.anomalous else 0)


class RecordedHop(Struct):
    """What one router pushed. Its metrics are those of its link toward the egress."""

    address: Address | None  # None if it is of a kind that rsvpd cannot read
    metrics: dict[Recorded, Sample] = field(default_factory=dict)
    label: int | None = None
    flags: int = 0
    damaged: tuple[Recorded, ...] = ()  # metrics with a subobject of a wrong length
    upstream: dict[Recorded, Sample] = field(default_factory=dict)  # of its link toward the ingress
    start: int = 0  # the offset of its first subobject


Samples: TypeAlias = tuple[tuple[Recorded, Sample | None, Sample | None], ...]  # down and upstream


@lru_cache(maxsize=1024)
def encode_hop(address: Address, flags: int, samples: Samples, codes: CodePoints) -> bytes:
    """A metric with no downstream value is left out."""
    subobjects = encode_node(Prefix.host(address), flags=flags)
    for metric, *both_ways in samples:
        if both_ways[0]:
            words = b"".join(it.word(metric).to_bytes(4) for it in both_ways if it)
            subobjects += bytes((codes.subobject(metric), 4 + len(words), 0, 0)) + words
    return subobjects


def encode_label(label: bytes) -> bytes:
    """From a LABEL object, whose C-Type and contents it repeats (RFC 3209 4.4.1.3)."""
    return _GLOBAL_LABEL + label[3:]


def flags_of(subobject: bytes) -> int:
    return subobject[2 if subobject[0] == UNNUMBERED else -1]


def recorded_addresses(route: tuple[bytes, ...]) -> list[Address]:
    return [node.address for it in route if it[0] in _ADDRESSES and (node := node_of(it))]


def read_hops(route: tuple[bytes, ...], codes: CodePoints) -> list[RecordedHop]:
    """One hop for each address, in wire order. Unknown subobjects are passed over."""
    metrics = {codes.subobject(metric): metric for metric in Recorded}
    hops: list[RecordedHop] = []
    end = 0
    for subobject in route:
        kind, length = subobject[0], len(subobject)
        start, end = end, end + length
        if kind in _ADDRESSES:
            node = node_of(subobject)
            hops.append(
                RecordedHop(node.address if node else None, flags=flags_of(subobject), start=start)
            )
        elif hops and kind == LABEL and length == 8:
            hops[-1].label = int.from_bytes(subobject[4:])
        elif hops and (metric := metrics.get(kind)):
            if length in (8, 12):
                hops[-1].metrics.setdefault(metric, Sample.of_word(metric, subobject[4:8]))
            else:
                hops[-1].damaged += (metric,)
            if length == 12:
                hops[-1].upstream.setdefault(metric, Sample.of_word(metric, subobject[8:]))
    return hops

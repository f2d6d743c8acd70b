"""Hops of a recorded route, with the subobjects of the recording draft.

    address  1     8        IPv4 address, 32, flags
    metric   type  8 or 12  0, 0, downstream word [, upstream word]
    label    3     8        flags, C-Type, label

A cost is a whole word. A latency or variation is the A bit, 7 reserved bits and 24 bits of
microseconds. A metric or label belongs to the address before it.
"""

import struct

from msgspec import Struct, field

from rsvpd.address import HOST_LENGTH, Address
from rsvpd.metrics import Recorded
from rsvpd.wire.codepoints import CodePoints

IPV4, IPV6, LABEL, UNNUMBERED = 1, 2, 3, 4
NODE_ID = 0x20  # RFC 4561
MAX_DELAY = 0xFFFFFF  # means "at least this"

_ANOMALOUS = 0x80000000
_GLOBAL_LABEL = 0x01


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

    def encode(self, codes: CodePoints) -> tuple[bytes, ...]:
        subobjects = [struct.pack("!BBIBB", IPV4, 8, self.address, HOST_LENGTH, self.flags)]
        for metric in Recorded:
            if metric in self.metrics:
                word = self.metrics[metric].word(metric)
                subobjects.append(struct.pack("!BB2xI", codes.subobject(metric), 8, word))
        if self.label is not None:
            subobjects.append(struct.pack("!BBBBI", LABEL, 8, _GLOBAL_LABEL, 1, self.label))
        return tuple(subobjects)


def recorded_addresses(route: tuple[bytes, ...]) -> list[Address]:
    return [int.from_bytes(sub[2:6]) for sub in route if sub[0] == IPV4 and len(sub) == 8]


def read_hops(route: tuple[bytes, ...], codes: CodePoints) -> list[RecordedHop]:
    """One hop for each address, in wire order. Unknown subobjects are passed over."""
    metrics = {codes.subobject(metric): metric for metric in Recorded}
    hops: list[RecordedHop] = []
    for subobject in route:
        kind, length = subobject[0], len(subobject)
        if kind == IPV4 and length == 8:
            hops.append(RecordedHop(int.from_bytes(subobject[2:6]), flags=subobject[7]))
        elif kind in (IPV4, IPV6, UNNUMBERED):
            hops.append(RecordedHop(None))
        elif hops and kind == LABEL and length == 8:
            hops[-1].label = int.from_bytes(subobject[4:])
        elif hops and (metric := metrics.get(kind)):
            if length in (8, 12):
                hops[-1].metrics.setdefault(metric, Sample.of_word(metric, subobject[4:8]))
            else:
                hops[-1].damaged += (metric,)
    return hops

"""The label stack (RFC 3032 2.1)."""

from collections.abc import Sequence

from msgspec import Struct

from rsvpd.wire.malformed import Malformed

ROUTER_ALERT = 1
_BOTTOM = 0x100
_NETWORK_CONTROL = 6 << 9  # as a traffic class
_DEEPEST = 16


class LabelStack(Struct, frozen=True, gc=False):
    data: bytes = b""  # the outermost entry first

    @classmethod
    def of(cls, labels: Sequence[int], ttl: int) -> "LabelStack":
        stack = 0
        for label in labels:
            stack = stack << 32 | label << 12 | _NETWORK_CONTROL | ttl
        return cls((stack | _BOTTOM).to_bytes(4 * len(labels)) if labels else b"")

    @classmethod
    def split(cls, frame: bytes) -> tuple["LabelStack", bytes]:
        """The stack that a frame starts with, and what is beneath it."""
        for end in range(4, min(len(frame), 4 * _DEEPEST) + 1, 4):
            if frame[end - 2] & _BOTTOM >> 8:
                return cls(frame[:end]), frame[end:]
        raise Malformed("truncated", "the label stack has no bottom")

    @property
    def labels(self) -> tuple[int, ...]:
        data = self.data
        return tuple([int.from_bytes(data[at : at + 3]) >> 4 for at in range(0, len(data), 4)])

    @property
    def ttl(self) -> int | None:
        return self.data[3] if self.data else None

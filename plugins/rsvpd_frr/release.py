"""Which FRR is running, and what follows from that. All that differs by release is decided here."""

import re
from typing import Self

from msgspec import Struct

# What FRR floods for a bandwidth that nobody has set, in octets/s.
OLD_UNSET_BANDWIDTH = 176258176  # 10 Gbit/s, overflowed
UNSET_BANDWIDTH = 1250000  # 10 Mbit/s, from 8.5 on

_OLDEST, _NEWEST = (8, 4), 10
_VERSION = re.compile(r"FRRouting ((\d+)\.(\d+)[\w.+~-]{0,40})", re.ASCII)


class Release(Struct, frozen=True):
    name: str = "FRR"
    number: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, show_version: str) -> Self:
        found = _VERSION.match(show_version)
        return cls(f"FRR {found[1]}", (int(found[2]), int(found[3]))) if found else cls()

    @property
    def doubt(self) -> str | None:
        """Why rsvpd may misread it."""
        if self == Release():
            return "FRR's `show version` names no version, so it is taken for 8.4"
        if self.number[0] > _NEWEST:
            return f"{self.name} is newer than rsvpd knows (`show version`), so it is taken for 10"
        if self.number < _OLDEST:
            return f"{self.name} is older than rsvpd knows (`show version`), so it is taken for 8.4"
        return None

    @property
    def managed(self) -> bool:
        """Whether mgmtd takes zebra's commands. 9.x has an mgmtd too, which serves only staticd."""
        return self.number >= (10, 0)

    @property
    def encodes_loss(self) -> bool:
        return self.number >= (10, 0)

    @property
    def unset_bandwidth(self) -> int:
        return UNSET_BANDWIDTH if self.number >= (8, 5) else OLD_UNSET_BANDWIDTH

    def has_json(self, daemon: str) -> bool:
        """Whether its JSON holds the whole database, TE links included."""
        return self.number >= {"ospfd": (10, 0), "isisd": (10, 1)}[daemon]

"""What the probes of one LSP have shown. `oam.probes` writes it, and the head end acts on it."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct, field

from rsvpd.address import Address
from rsvpd.metrics import Metric


class Forwarding(StrEnum):
    UNKNOWN = "checking"
    VERIFIED = "verified"
    UNVERIFIED = "unverified"  # nothing answers, so the LSP may well be sound
    BROKEN = "broken"  # the egress answers by IP, but not through the LSP


class Estimate(Struct, frozen=True, gc=False):
    value: float
    least: float  # that it may really be
    most: float


class Suspect(Struct, frozen=True):
    """The link where probes are lost or held up, by its ends as they were recorded."""

    near: Address
    far: Address


class Measurement(Struct, eq=False):
    forwarding: Forwarding = Forwarding.UNKNOWN
    estimates: dict[Metric, Estimate] = field(default_factory=dict)  # of latency and loss
    round_trip: int | None = None
    # How the estimates stand to the tunnel's bounds, where that is certain.
    standing: dict[Metric, Literal["met", "exceeded"]] = field(default_factory=dict)
    suspect: Suspect | None = None
    has_passed: bool = False  # some probe has, ever

    @property
    def exceeded(self) -> list[Metric]:
        return [metric for metric, status in self.standing.items() if status == "exceeded"]

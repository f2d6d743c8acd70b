"""What the probes of one LSP have shown. `oam.probes` writes it, and the head end acts on it."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct, field

from rsvpd.address import Address
from rsvpd.metrics import Metric
from rsvpd.signaling.headend.estimates import Delay, Estimate, Loss


class Forwarding(StrEnum):
    UNKNOWN = "checking"
    VERIFIED = "verified"
    UNVERIFIED = "unverified"  # nothing answers, so the LSP may well be sound
    BROKEN = "broken"  # the egress answers by IP, but not through the LSP


class Suspect(Struct, frozen=True):
    """The link where probes are lost or held up, by its ends as they were recorded."""

    near: Address
    far: Address


class Measurement(Struct, eq=False):
    forwarding: Forwarding = Forwarding.UNKNOWN
    delay: Delay = field(default_factory=Delay)
    loss: Loss = field(default_factory=Loss)
    by_ip: int | None = None  # the round trip to the egress outside the LSP
    # How the estimates stand to the tunnel's bounds, where that is certain.
    standing: dict[Metric, Literal["met", "exceeded"]] = field(default_factory=dict)
    suspect: Suspect | None = None
    has_passed: bool = False  # some probe has, ever

    @property
    def exceeded(self) -> list[Metric]:
        return [metric for metric, status in self.standing.items() if status == "exceeded"]

    def estimate(self, metric: Metric) -> Estimate | None:
        if metric is Metric.LATENCY and self.delay.round_trips and self.by_ip is not None:
            return self.delay.estimate(self.by_ip)
        return self.loss.estimate() if metric is Metric.LOSS else None

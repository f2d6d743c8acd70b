"""An interface that RSVP runs on: its state, its values, its bandwidth and its LSPs."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from rsvpd.address import Address, Prefix
from rsvpd.config.router import MEASURED, InterfaceConfig
from rsvpd.paths.topology import Link
from rsvpd.signaling.admission import BandwidthPool
from rsvpd.signaling.events import HostInterface
from rsvpd.signaling.gauge import Gauge

if TYPE_CHECKING:
    from rsvpd.signaling.lsp import Lsp

_UNDESCRIBED = Link(0, 0, 0, 0)


class Interface:
    def __init__(self, name: str, config: InterfaceConfig) -> None:
        self.name = name
        self.config = config
        self.host: HostInterface | None = None
        self.advertised: Link | None = None  # what the topology says of it
        self.gauges = {metric: Gauge(metric) for metric in MEASURED}
        self.link = _UNDESCRIBED  # the values in force; `toward` fills in the ends
        self.pool: BandwidthPool[Lsp] = BandwidthPool()
        self.arriving: dict[Lsp, None] = {}
        self.leaving: dict[Lsp, None] = {}

    @property
    def state(self) -> str:
        if self.host is None:
            return "absent"
        return "down" if not self.host.up else "up" if self.host.addresses else "no-address"

    @property
    def up(self) -> bool:
        return self.state == "up"

    @property
    def addresses(self) -> tuple[Prefix, ...]:
        return self.host.addresses if self.host else ()

    @property
    def mtu(self) -> int:
        return self.host.mtu if self.host else 0

    @property
    def handle(self) -> int:
        return self.host.index if self.host else 0

    def subnet_of(self, address: Address) -> Prefix | None:
        """Our address on the subnet that a neighbour's address is in."""
        for own in self.addresses:
            if address in own and address != own.address:
                return own
        return None

    def address_toward(self, neighbor: Address) -> Address:
        return (self.subnet_of(neighbor) or self.addresses[0]).address

    def toward(self, source: Address, target: Address, local: Address, remote: Address) -> Link:
        unreserved = self.pool.unreserved
        return replace(
            self.link,
            source=source,
            target=target,
            local=local,
            remote=remote,
            unreserved=unreserved,
        )

    def resolve(self) -> None:
        """Settle the values in force: a reading, else the configuration's, else the topology's."""
        values = self.config.stated()
        if self.advertised is None and self.config.igp_metric is not None:
            values.setdefault("te_metric", self.config.igp_metric)
        for metric, gauge in self.gauges.items():
            if gauge.reading:
                values[metric.name.lower()] = gauge.reading.value
        self.link = replace(self.advertised or _UNDESCRIBED, **values)
        self.pool.capacity = self.link.capacity
        for metric, gauge in self.gauges.items():
            gauge.threshold = self.config.anomaly.get(metric)
            gauge.reuse = self.config.anomaly_reuse.get(metric)
            gauge.judge(getattr(self.link, metric.name.lower()))

    def source_of(self, value: str) -> str | None:
        """Where a value that no gauge gives comes from. `value` is a field of `LinkValues`."""
        if getattr(self.config, value) is not None:
            return "config"
        if self.advertised and getattr(self.advertised, value) is not None:
            return "topology"
        return None if getattr(_UNDESCRIBED, value) is None else "default"

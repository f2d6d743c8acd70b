"""The Session-Reflector. It answers only neighbours on its link, and only so often."""

import time
from collections import Counter

from rsvpd.plugin import Address, HostInterface
from rsvpd_stamp import packet
from rsvpd_stamp.udp import Arrival, LinkSocket

PER_NEIGHBOR, PER_LINK = 100, 1000  # replies a second


class Reflector:
    def __init__(self, interface: HostInterface, port: int) -> None:
        self._subnets = interface.addresses
        self._socket = LinkSocket(interface.name, port, self._read, departures=False)
        self._second = 0
        self._answered: Counter[Address | None] = Counter()  # None counts them all

    def close(self) -> None:
        self._socket.close()

    def _read(self) -> None:
        for arrival in self._socket.arrivals():
            if packet.is_probe(arrival.data, time.time_ns()) and self._admits(arrival.source):
                self._reflect(arrival)

    def _admits(self, source: Address) -> bool:
        if (second := int(time.monotonic())) != self._second:
            self._second, self._answered = second, Counter()
        on_link = any(source in own and source != own.address for own in self._subnets)
        if (
            not on_link
            or self._answered[source] >= PER_NEIGHBOR
            or self._answered[None] >= PER_LINK
        ):
            return False
        self._answered.update((source, None))
        return True

    def _reflect(self, probe: Arrival) -> None:
        """It is sent from the address that was probed, so one sent to a broadcast address fails."""
        received = probe.time or time.time_ns()
        self._socket.send(
            lambda: packet.reflection(probe.data, received, probe.ttl, time.time_ns()),
            probe.source,
            probe.port,
            probe.destination,
        )

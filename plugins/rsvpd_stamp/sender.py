"""The Session-Sender."""

import asyncio
import math
import random
import time

from msgspec import Struct

from rsvpd.plugin import Address, HostInterface, Publish
from rsvpd_stamp import packet
from rsvpd_stamp.estimate import Estimator
from rsvpd_stamp.udp import Arrival, LinkSocket

# After the longer of these a probe is lost, and without any reply the values are stale.
_SILENCE_SECONDS, _SILENT_PROBES = 3, 5


class Probe(Struct):
    issued: int  # by our clock, before it was handed to the kernel
    left: int | None = None  # by the kernel's
    answered: bool = False


class Sender:
    def __init__(
        self, interface: HostInterface, neighbor: Address, port: int, interval: float
    ) -> None:
        self._reflector = neighbor, port
        self._interval = interval
        self._silence = max(_SILENCE_SECONDS, _SILENT_PROBES * interval)
        self._socket = LinkSocket(interface.name, 0, self._read, departures=True)
        self._probes: dict[int, Probe] = {}
        self._estimator = Estimator()
        self._heard = -math.inf
        self._first_answered = 0
        self._news = False

    def close(self) -> None:
        self._socket.close()

    async def run(self, publish: Publish) -> None:
        sequence = 0
        while True:
            self._send(sequence % 2**32)
            sequence += 1
            await asyncio.sleep(self._interval * random.uniform(0.9, 1.1))
            self._read()  # a busy loop may not have got to it
            self._settle()
            if self._news:
                self._news = False
                publish(self._estimator.values(), lifetime=self._silence)

    def _send(self, sequence: int) -> None:
        probe = self._probes[sequence] = Probe(time.time_ns())
        self._socket.send(lambda: packet.probe(sequence, probe.issued), *self._reflector)

    def _read(self) -> None:
        # A stamp is the latest probe's. One that waited for ARP behind it gets none, and no say.
        for left in self._socket.departures():
            for probe in reversed(self._probes.values()):
                if probe.issued <= left:
                    probe.left = left
                    break
        for arrival in self._socket.arrivals():
            if (arrival.source, arrival.port) == self._reflector:
                self._hear(arrival)

    def _hear(self, arrival: Arrival) -> None:
        reply = packet.read_reply(arrival.data)
        probe = self._probes.get(reply.sequence) if reply else None
        if not reply or not probe or probe.answered:
            return
        if time.monotonic() - self._heard > self._silence:  # an outage is not a rate of loss
            self._estimator, self._first_answered = Estimator(), probe.issued
        probe.answered, self._heard, self._news = True, time.monotonic(), True
        if probe.left and arrival.time:
            self._estimator.add_reply(probe.left, reply.received, reply.sent, arrival.time)

    def _settle(self) -> None:
        while len(self._probes) > self._silence / self._interval:
            probe = self._probes.pop(next(iter(self._probes)))
            if probe.issued >= self._first_answered:
                self._estimator.add_outcome(lost=not probe.answered)

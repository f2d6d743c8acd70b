"""A ping that runs inside a lab's router until told to stop, and accounts for every packet."""

import json
import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress

from msgspec import Struct

from rsvpd.lab.running import Lab
from rsvpd.wire.ip import checksum

_ECHO = struct.Struct("!BBHHH")
_REQUEST, _REPLY = 8, 0
_MOST = 0xFFFF
_LAST_REPLY_SECONDS = 2


class Echo(Struct, frozen=True):
    sent_us: int  # since 1970
    round_trip_us: int | None  # None: lost


class Ping:
    def __init__(self, lab: Lab, router: str, address: str, interval: float) -> None:
        command = sys.executable, "-P", "-m", __name__, address, str(interval)
        self._process = lab.start(router, command)
        assert self._process.stdout
        self._process.stdout.readline()  # it has begun

    def stop(self) -> list[Echo]:
        output, _ = self._process.communicate()
        return [Echo(*echo) for echo in json.loads(output)]


def _ping(address: str, interval: float) -> list[tuple[int, int | None]]:
    icmp = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    identifier = os.getpid() & 0xFFFF
    sent: list[int] = []
    round_trips: dict[int, int] = {}

    def listen(until: float) -> None:
        if select.select([icmp], [], [], max(until - time.monotonic(), 0))[0]:
            packet = icmp.recv(128)
            kind, _, _, whose, sequence = _ECHO.unpack_from(packet, (packet[0] & 0x0F) * 4)
            if (kind, whose) == (_REPLY, identifier) and sequence < len(sent):
                round_trips.setdefault(sequence, time.time_ns() // 1000 - sent[sequence])

    while len(sent) < _MOST and not (sent and select.select([sys.stdin], [], [], 0)[0]):
        check = checksum(_ECHO.pack(_REQUEST, 0, 0, identifier, len(sent)))
        request = _ECHO.pack(_REQUEST, 0, check, identifier, len(sent))
        sent.append(time.time_ns() // 1000)
        with suppress(OSError):  # no route counts as lost
            icmp.sendto(request, (address, 0))
        if len(sent) == 1:
            print(flush=True)
        due = time.monotonic() + interval
        while time.monotonic() < due:
            listen(due)
    due = time.monotonic() + _LAST_REPLY_SECONDS
    while len(round_trips) < len(sent) and time.monotonic() < due:
        listen(due)
    return [(when, round_trips.get(sequence)) for sequence, when in enumerate(sent)]


if __name__ == "__main__":
    print(json.dumps(_ping(sys.argv[1], float(sys.argv[2]))))

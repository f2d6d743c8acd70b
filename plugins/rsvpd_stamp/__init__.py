"""The telemetry source `stamp` (RFC 8762): a sender and a reflector on each measured link."""

import asyncio
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any

from msgspec import Struct

from rsvpd.plugin import (
    Context,
    Duration,
    Invalid,
    LocalLink,
    PortNumber,
    Publish,
    TelemetrySource,
    read_options,
)
from rsvpd_stamp.packet import PORT
from rsvpd_stamp.reflector import Reflector
from rsvpd_stamp.sender import Sender


class Options(Struct):
    port: PortNumber = PORT  # our reflector's
    neighbor_port: PortNumber | None = None  # by default, the same
    interval: Duration = 200_000

    def __post_init__(self) -> None:
        if not 20_000 <= self.interval <= 60_000_000:
            raise Invalid("must be from 20ms to 60s", "interval")


class Stamp(TelemetrySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self._options = read_options(options, Options)

    async def measure(self, link: LocalLink, publish: Publish) -> None:
        options = self._options
        with ExitStack() as sockets:
            try:
                sockets.enter_context(closing(Reflector(link.interface, options.port)))
            except OSError as error:  # the neighbour's reflector may still answer us
                problem = f"cannot answer STAMP on {link.interface.name}, UDP port {options.port}"
                self.context.log.warning("%s: %s", problem, error.strerror)
            if link.neighbor is None:
                problem = (
                    "its neighbour is unknown: put the link in the topology, or use a /30 or /31"
                )
                self.context.log.warning("cannot probe %s: %s", link.interface.name, problem)
                await asyncio.Event().wait()
            else:
                port = options.neighbor_port or options.port
                sender = Sender(link.interface, link.neighbor, port, options.interval / 1e6)
                await sockets.enter_context(closing(sender)).run(publish)

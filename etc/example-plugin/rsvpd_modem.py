"""A telemetry source: the link's latency is the milliseconds that a modem writes to a file."""

import asyncio
from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from rsvpd.plugin import (
    Context,
    Duration,
    LocalLink,
    Metric,
    Publish,
    TelemetrySource,
    read_options,
)


class Options(Struct):
    path: str
    interval: Duration = 1_000_000  # µs


class Modem(TelemetrySource):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        super().__init__(context, options)
        self.options = read_options(options, Options)

    async def measure(self, link: LocalLink, publish: Publish) -> None:
        file, seconds = self.context.folder / self.options.path, self.options.interval / 1e6
        while True:
            milliseconds = float(await asyncio.to_thread(file.read_text))
            publish({Metric.LATENCY: milliseconds * 1000}, lifetime=3 * seconds)
            await asyncio.sleep(seconds)

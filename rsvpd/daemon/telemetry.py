"""One task for each source on each link that it is to measure."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import Any

from rsvpd.address import Address, ip_of, is_ipv6
from rsvpd.config.router import MEASURED
from rsvpd.daemon import plugins
from rsvpd.metrics import Metric
from rsvpd.plugin import Advertisement, Context, LocalLink, TelemetrySource
from rsvpd.signaling.events import LinkMeasured
from rsvpd.signaling.state import Interface, Node
from rsvpd.units import SECOND


class Telemetry:
    def __init__(
        self,
        context: Context,
        lsp_octets: Callable[[str], Awaitable[int | None]],
        measured: Callable[[LinkMeasured], None],
    ) -> None:
        self._context, self._lsp_octets, self._measured = context, lsp_octets, measured
        self._jobs: dict[tuple[str, str], tuple[object, asyncio.Task[None]]] = {}

    def follow(self, interfaces: Iterable[Interface]) -> None:
        """Start what is wanted, end what is not, and restart what a change has outdated."""
        old, self._jobs = self._jobs, {}
        for interface in interfaces:
            if not (interface.host and interface.up):
                continue
            facts = interface.host, _neighbor(interface), interface.link.bandwidth
            link = LocalLink(*facts, partial(self._lsp_octets, interface.name))
            for source, options in _sources_of(interface).items():
                key, given = (source, interface.name), (facts, options)
                if key in old and old[key][0] == given:
                    self._jobs[key] = old.pop(key)
                else:
                    run = partial(self._measure, source, options, link)
                    running = plugins.keep_running(f"{source} on {interface.name}", run)
                    self._jobs[key] = given, asyncio.create_task(running)
        for _, task in old.values():
            task.cancel()

    async def stop(self) -> None:
        tasks = [task for _, task in self._jobs.values()]
        self.follow(())
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _measure(self, source: str, options: dict[str, Any], link: LocalLink) -> None:
        def publish(values: Mapping[Metric, float], lifetime: float) -> None:
            checked = {metric: _checked(metric, value) for metric, value in values.items()}
            self._measured(
                LinkMeasured(link.interface.name, source, checked, round(lifetime * SECOND))
            )

        await asyncio.sleep(0)  # the task that this one replaces must let go of its sockets
        plugin: TelemetrySource = plugins.find("telemetry", source)(self._context, options)
        await plugin.measure(link, publish)


def advertisement(node: Node, interface: Interface) -> Advertisement:
    config, gauges = interface.config, interface.gauges
    known = {
        m: it.reading.value if it.reading else getattr(config, m.name.lower())
        for m, it in gauges.items()
    }
    return Advertisement(
        {metric: value for metric, value in known.items() if value is not None},
        frozenset(metric for metric, gauge in gauges.items() if gauge.anomalous),
        config.bandwidth,
        node.advertised(interface),
        tuple(interface.addresses),
    )


def _sources_of(interface: Interface) -> dict[str, dict[str, Any]]:
    """Counters cost no packets, so they run wherever no utilisation is written down."""
    written = interface.source_of("utilization") in ("config", "topology")
    counted = interface.link.bandwidth and not written
    return ({"counters": {}} if counted else {}) | interface.config.measure


def _neighbor(interface: Interface) -> Address | None:
    """Its IPv4 address: from the topology, or the only other one of a /30 or /31."""
    known = [interface.advertised.remote] if interface.advertised else []
    return next((ip_of(it) for it in known + interface.far_ends if not is_ipv6(it)), None)


def _checked(metric: Metric, value: float) -> float:
    if metric not in MEASURED or not 0 <= value < math.inf:
        raise ValueError(f"{value} is no measure of {metric}")
    return round(value) if metric.unit == "_us" else min(value, 100.0)

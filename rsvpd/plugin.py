"""The three interfaces that plugins implement, and everything that a plugin may import.

A plugin is a class, named by an entry point in the group `rsvpd.topology`, `rsvpd.telemetry` or
`rsvpd.dataplane`. It runs on the daemon's event loop and must not block it. Whatever it raises is
logged, and signalling goes on.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from logging import Logger
from pathlib import Path
from typing import Any, Protocol

from msgspec import Struct

from rsvpd.address import (
    Address,
    Prefix,
    format_address,
    is_ipv6,
    pack_address,
    parse_address,
    unpack_address,
)
from rsvpd.config.convert import load as read_options
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.config.network import LinkStates, NetworkFile
from rsvpd.config.topologies import load_network
from rsvpd.config.values import Duration, PortNumber, Timer
from rsvpd.metrics import Metric
from rsvpd.paths.igp import Igp, IgpLink, Reach
from rsvpd.paths.topology import Border, Directory, Link, Skipped, Topology
from rsvpd.signaling.actions import (
    ForwardingEntry,
    LabelRoute,
    NextHop,
    PrefixRoute,
    Share,
    TunnelRoute,
)
from rsvpd.signaling.events import HostInterface

__all__ = [
    "DEVICE_GROUP",
    "PUNT_MARK",
    "ROUTE_PROTOCOL",
    "Address",
    "Advertisement",
    "Border",
    "ConfigError",
    "Context",
    "DataPlane",
    "Directory",
    "Doubt",
    "Duration",
    "ForwardingEntry",
    "HostInterface",
    "Igp",
    "IgpLink",
    "Invalid",
    "LabelRoute",
    "LabelTaken",
    "Link",
    "LinkStates",
    "LocalLink",
    "Metric",
    "NetworkFile",
    "NextHop",
    "PortNumber",
    "Prefix",
    "PrefixRoute",
    "Publish",
    "Reach",
    "Share",
    "Skipped",
    "Sysctls",
    "TelemetrySource",
    "Timer",
    "Topology",
    "TopologySource",
    "Traffic",
    "TunnelRoute",
    "Unavailable",
    "format_address",
    "is_ipv6",
    "load_network",
    "pack_address",
    "parse_address",
    "read_options",
    "unpack_address",
]

ROUTE_PROTOCOL = 46  # marks the kernel routes that are rsvpd's
DEVICE_GROUP = 4646  # and its network devices, which RSVP never runs on
PUNT_MARK = 0x4646  # on a labelled frame that is too big, and is left to the daemon to answer


class Unavailable(Exception):
    """This host cannot do what was asked. The message says why, and how to mend it."""


class LabelTaken(Unavailable):
    """Another program uses this incoming label."""


class Doubt(Unavailable):
    """For `rsvpd doctor`: it works, but not as well as it should."""


class Sysctls(Protocol):
    """Kernel settings, by their path under /proc/sys. The daemon puts them back when it stops."""

    def get(self, path: str) -> int | None:
        """None if this kernel has no such setting."""

    def set(self, path: str, value: int) -> None:
        """Raises `Unavailable`, naming the setting."""

    def keep(self, under: str) -> None:
        """Do not put back the settings whose path starts so."""


class Context(Struct, frozen=True):
    router_id: Address
    labels: range
    folder: Path  # where relative paths start
    log: Logger
    sysctls: Sysctls
    state: Path | None = None  # the state directory; name a file there after the plugin


class Advertisement(Struct, frozen=True):
    """What rsvpd itself knows of one of its links. It never echoes what the topology said."""

    values: Mapping[Metric, float]  # written, pushed, or measured and damped
    anomalous: frozenset[Metric]
    bandwidth: int | None  # bit/s, if the configuration states it
    unreserved: tuple[int, ...] | None  # by priority, undamped; None if there is no limit
    addresses: tuple[Prefix, ...] = ()  # the interface's own


class TopologySource(ABC):
    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        """Only check the options here, with `read_options`: `rsvpd check` calls this too."""
        self.context = context

    def load(self) -> Topology | None:
        """The topology, if it can be had at once. Raise `ConfigError` to refuse a configuration."""
        return None

    async def check_host(self) -> str | None:
        """For `rsvpd doctor`: try the source, and return what was found.

        Raise `Unavailable("what is wrong; how to mend it")`.
        """
        return None

    @abstractmethod
    async def watch(self, publish: Callable[[Topology], None]) -> None:
        """Publish the whole topology each time it changes, until cancelled."""

    async def advertise(self, links: Mapping[str, Advertisement]) -> None:
        """Tell the network of our links. Called ten times a second, changed or not."""
        return

    async def withdraw(self, successor: "TopologySource | None") -> None:
        """Take back what was advertised, unless the source that a reload has made carries it on.

        It is called after `watch` is cancelled, and not if forwarding is to stay in place.
        """
        return


class LocalLink(Struct, frozen=True):
    interface: HostInterface
    neighbor: Address | None  # its address on the link, if that is known
    bandwidth: int | None  # bit/s
    lsp_octets: Callable[[], Awaitable[int | None]]  # as the data plane in use counts them


class Publish(Protocol):
    def __call__(self, values: Mapping[Metric, float], lifetime: float) -> None:
        """Microseconds and percent. The values go stale after `lifetime` seconds."""


class TelemetrySource(ABC):
    """There is one for each link."""

    def __init__(self, context: Context, options: Mapping[str, Any]) -> None:
        """Only check the options here, with `read_options`: `rsvpd check` calls this too."""
        self.context = context

    @abstractmethod
    async def measure(self, link: LocalLink, publish: Publish) -> None:
        """Publish samples until cancelled, which happens when the link changes.

        Publish filtered values, and as often as you like: the daemon damps them.
        """


class Traffic(Struct, frozen=True, gc=False):
    packets: int
    octets: int  # as they came, without an Ethernet header


class DataPlane(ABC):
    """Its changes are made one at a time, in order. Its counters may be read at any time."""

    def __init__(self, context: Context) -> None:
        self.context = context

    async def check_host(self) -> str | None:
        """For `rsvpd doctor`, as a topology source's. It must not disturb a running daemon."""
        return None

    @abstractmethod
    async def start(self) -> Iterable[int | Prefix | str]:
        """Raise `Unavailable` if it cannot work on this host.

        Return the matches of the entries that an earlier rsvpd left, and the names of the tunnels
        whose interfaces it left. Keep them in force: each will be installed again or uninstalled.
        """

    @abstractmethod
    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        """These are now the interfaces that RSVP runs on. Accept labelled packets from them."""

    @abstractmethod
    async def install(self, entry: ForwardingEntry) -> None:
        """Return once packets follow the entry, which replaces one of the same `match` with no gap.

        Raise `LabelTaken` if another program has the label, and rsvpd will pick another.
        """

    async def install_all(self, entries: Sequence[ForwardingEntry]) -> Sequence[Exception | None]:
        """In order, with the outcome of each. Override it if a batch is faster."""
        outcomes: list[Exception | None] = []
        for entry in entries:
            try:
                await self.install(entry)
                outcomes.append(None)
            except Exception as error:
                outcomes.append(error)
        return outcomes

    @abstractmethod
    async def uninstall(self, match: int | Prefix) -> None:
        """Remove the entry for an incoming label or a prefix. There may be none."""

    async def install_tunnel(self, tunnel: TunnelRoute) -> None:
        """It comes before the prefixes that have it as a share, and again whenever it changes.

        A data plane may pass over tunnels, and send each prefix to its `next_hop`.
        """
        if tunnel.interface:
            raise Unavailable("this data plane cannot make a tunnel an interface")

    async def uninstall_tunnel(self, name: str) -> None:
        return

    async def divert(self, interface: str, address: Address, diverted: bool) -> None:
        """A next hop has fallen silent: use the `backup` of each entry by it, or no longer.

        It is only a short cut, since those entries are all installed anew between the two calls.
        """
        return

    async def mend(self) -> Sequence[str]:
        """Asked four times a second. Name what another program has undone: "the route to X".

        If anything is named, every entry is installed again. Put the rest back here.
        """
        return ()

    def send(self, next_hop: NextHop, frame: bytes) -> bool:
        """A packet of the router's own, which starts with its label stack. Say whether it went."""
        return False

    async def traffic(self, matches: Sequence[int | str]) -> Sequence[Traffic | None]:
        """What each incoming label or tunnel has carried; None where that is not counted."""
        return [None] * len(matches)

    async def drops(self) -> Mapping[str, int]:
        """The packets that it has dropped, by reason."""
        return {}

    async def lsp_octets(self, interface: str) -> int | None:
        """The octets that LSPs have sent on an interface, if that is counted."""
        return None

    @abstractmethod
    async def stop(self) -> None:
        """Remove everything. It is not called if forwarding is to stay in place."""

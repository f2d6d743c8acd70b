"""The data plane `kernel`: push, swap and pop in the Linux MPLS tables."""

import struct
from collections.abc import Sequence

from rsvpd.plugin import (
    ROUTE_PROTOCOL,
    Context,
    ForwardingEntry,
    HostInterface,
    LabelRoute,
    LabelTaken,
    NextHop,
    Prefix,
    PrefixRoute,
    Traffic,
    TunnelRoute,
    Unavailable,
    pack_address,
)
from rsvpd_kernel.interfaces import Hairpins
from rsvpd_linux import filters, links, routes, rtnetlink, watch
from rsvpd_linux.plane import LinuxDataPlane
from rsvpd_linux.routes import Way
from rsvpd_linux.rtnetlink import attribute, attributes
from rsvpd_linux.tunnels import TAKE_ALL
from rsvpd_linux.watch import Watch

_AF_MPLS = 28
_VIA, _NEW_DESTINATION, _ENCAP_TYPE, _ENCAP = 18, 19, 21, 22
_ENCAP_MPLS, _ENCAP_LABELS = 1, 1
_STATS_BY_FAMILY, _MPLS_LINK_STATS = 5, 1
# The places of Linux's own counters in its statistics, which lump some reasons together.
_SENT_OCTETS = 3
_DROPS = {"ttl-or-malformed": 4, "too-big-or-link-down": 5, "refused": 6, "unknown-label": 8}
_ETHERNET_HEADER = 14
_BY_KERNEL = 2  # the protocol of the routes for explicit null
_BATCH = 64  # so that their errors fit the socket's buffer
_TABLE_SIZE = "net/mpls/platform_labels"
_TABLE_STEP, _LARGEST_TABLE = 2**16, 2**20 - 1


class KernelDataPlane(LinuxDataPlane):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._indexes: dict[str, int] = {}
        self._labels: set[int] = set()
        self._table_size = 0

    async def check_host(self) -> str:
        if self.context.sysctls.get(_TABLE_SIZE) is None:
            advice = "`modprobe -a mpls_router mpls_iptunnel` loads it"
            raise Unavailable(f"the kernel has no MPLS ({advice})")
        return "the kernel has MPLS"

    async def start(self) -> list[int | Prefix | str]:
        await self.check_host()
        self._make_room(self.context.labels.start)
        self._open()
        filters.detach_all(self._netlink)
        self._hairpins = Hairpins(self._netlink, self._devices)
        self._label_watch = Watch(self._netlink, watch.LABELS)
        self._labels = self._labels_in_force()
        return [*self._labels, *self._prefixes.routes, *self._devices.interfaces]

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        self._indexes = {interface.name: interface.index for interface in interfaces}
        self._take_labels()

    async def mend(self) -> list[str]:
        lost = await super().mend()
        if self._label_watch.stirred():
            gone = self._labels - self._labels_in_force()
            self._labels, self._table_size = self._labels - gone, 0
            lost += [f"the route of label {it}" for it in sorted(gone)]
        return lost

    async def _look(self) -> list[str]:
        lost = await super()._look() or [f"the routing of {it}" for it in self._hairpins.lost()]
        return lost + self._take_labels()

    def _labels_in_force(self) -> set[int]:
        found = routes.dump(self._netlink, _AF_MPLS, ROUTE_PROTOCOL)
        return {int.from_bytes(it.destination) >> 12 for it in found}

    def _take_labels(self) -> list[str]:
        """Returns the sysctls that it had to set. What had explicit null is routed as from lo."""
        wanted = {f"net/mpls/conf/{name}/input": 1 for name in (*self._indexes, "lo")}
        wanted |= {f"net/{setting.format('lo')}": it for setting, it in TAKE_ALL.items()}
        sysctls = self.context.sysctls
        wrong = [path for path, value in wanted.items() if sysctls.get(path) not in (value, None)]
        for path in wrong:
            sysctls.set(path, wanted[path])
        return [path.replace("/", ".") for path in wrong]

    async def install(self, entry: ForwardingEntry) -> None:
        (error,) = await self.install_all([entry])
        if error:
            raise error

    async def install_all(self, entries: Sequence[ForwardingEntry]) -> list[Exception | None]:
        outcomes: list[Exception | None] = [None] * len(entries)
        labels: list[tuple[int, int, tuple[int, bytes]]] = []
        for index, entry in enumerate(entries):
            try:
                if entry.next_hop.interface not in self._indexes:
                    raise Unavailable(f"{entry.next_hop.interface} is gone")
                if isinstance(entry, LabelRoute):
                    labels.append((index, entry.label, self._label_request(entry)))
                else:
                    self._install_prefix(entry)
            except (Unavailable, OSError) as error:
                outcomes[index] = error
        # A label that is set twice counts as it is set last.
        latest = list({label: (index, label, request) for index, label, request in labels}.values())
        for start in range(0, len(latest), _BATCH):
            batch = latest[start : start + _BATCH]
            failures = self._netlink.request_all(
                rtnetlink.NEW_ROUTE, [request for *_, request in batch]
            )
            for place, (index, label, _) in enumerate(batch):
                if place not in failures:
                    self._labels.add(label)
                elif isinstance(failures[place], FileExistsError):
                    outcomes[index] = LabelTaken(f"another program uses label {label}")
                else:
                    outcomes[index] = failures[place]
        return outcomes

    async def uninstall(self, match: int | Prefix) -> None:
        if isinstance(match, Prefix):
            self._prefixes.uninstall(match)
        elif match in self._labels:
            self._labels.remove(match)
            routes.delete(self._netlink, _label_route(match))

    async def install_tunnel(self, tunnel: TunnelRoute) -> None:
        await self._hairpins.place(tunnel, self._way(tunnel.next_hop) if tunnel.next_hop else None)

    async def uninstall_tunnel(self, name: str) -> None:
        await self._hairpins.remove(name)

    async def traffic(self, matches: Sequence[int | str]) -> list[Traffic | None]:
        """Linux counts nothing for a label or a route, but it does for an interface."""
        counted: list[Traffic | None] = []
        for match in matches:
            name = self._devices.interfaces.get(match) if isinstance(match, str) else None
            if name and (device := links.get(self._netlink, name)):
                packets, octets = device.sent
                counted.append(Traffic(packets, octets - _ETHERNET_HEADER * packets))
            else:
                counted.append(None)
        return counted

    async def drops(self) -> dict[str, int]:
        each = list(filter(None, map(self._statistics, self._indexes)))
        return {reason: sum(it[place] for it in each) for reason, place in _DROPS.items()}

    async def lsp_octets(self, interface: str) -> int | None:
        found = self._statistics(interface) if interface in self._indexes else None
        return found[_SENT_OCTETS] if found else None

    async def stop(self) -> None:
        self._prefixes.flush()
        for name in self._devices.interfaces:
            self._hairpins.unroute(name)
        await self._devices.close()
        for label in self._labels:
            routes.delete(self._netlink, _label_route(label))
        if any(it.protocol != _BY_KERNEL for it in routes.dump(self._netlink, _AF_MPLS)):
            self.context.sysctls.keep("net/mpls/")  # another program's labels depend on them
        self._label_watch.close()
        self._close()

    def _statistics(self, interface: str) -> tuple[int, ...] | None:
        """The kernel counts every labelled packet, whoever set up its label."""
        ask = struct.pack("=4xII", self._indexes[interface], 1 << _STATS_BY_FAMILY - 1)
        (reply,) = self._netlink.request(rtnetlink.GET_STATS, 0, ask)
        found = reply[len(ask) :]
        for kind in _STATS_BY_FAMILY, _AF_MPLS, _MPLS_LINK_STATS:
            found = attributes(found).get(kind, b"")
        return struct.unpack_from("=9Q", found) if found else None

    def _make_room(self, label: int) -> None:
        """The table is an array, so it grows only as labels are used. It is never made smaller."""
        if label >= self._table_size:
            self._table_size = self.context.sysctls.get(_TABLE_SIZE) or 0
        if label >= self._table_size:
            size = min((label // _TABLE_STEP + 1) * _TABLE_STEP, _LARGEST_TABLE)
            self.context.sysctls.set(_TABLE_SIZE, size)
            self._table_size = size

    def _label_request(self, entry: LabelRoute) -> tuple[int, bytes]:
        hop = entry.next_hop
        request = _label_route(entry.label)
        request += attribute(routes.INTERFACE, struct.pack("=I", self._indexes[hop.interface]))
        request += attribute(
            _VIA, struct.pack("=H", routes.family_of(hop.address)) + pack_address(hop.address)
        )
        if hop.labels:
            request += attribute(_NEW_DESTINATION, _stack(*hop.labels))
        self._make_room(entry.label)
        how = rtnetlink.REPLACE if entry.label in self._labels else rtnetlink.EXCLUSIVE
        return rtnetlink.CREATE | how, request

    def _install_prefix(self, entry: PrefixRoute) -> None:
        """The route itself has the labels where it can, so that a VPN's route resolves over it."""
        ways = [
            self._devices.way_into(it.tunnel, entry.prefix, it.weight)
            if it.tunnel.interface
            else self._way(it.tunnel.next_hop or entry.next_hop, it.weight)
            for it in entry.shares
        ]
        self._prefixes.install(entry.prefix, ways, entry.mtu)

    def _way(self, hop: NextHop, weight: int = 1) -> Way:
        if hop.interface not in self._indexes:
            raise Unavailable(f"{hop.interface} is gone")
        labels = b""
        if hop.labels:
            labels = attribute(_ENCAP_TYPE, struct.pack("=H", _ENCAP_MPLS))
            labels += attribute(_ENCAP, attribute(_ENCAP_LABELS, _stack(*hop.labels)))
        return Way(self._indexes[hop.interface], hop.address, weight, labels)


def _stack(*labels: int) -> bytes:
    """With the bottom bit in its last entry."""
    *outer, last = (label << 12 for label in labels)
    return struct.pack(f"!{len(labels)}I", *outer, last | 0x100)


def _label_route(label: int) -> bytes:
    return routes.route(_AF_MPLS, 20, _stack(label))

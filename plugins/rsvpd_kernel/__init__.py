"""The data plane `kernel`: push, swap and pop in the Linux MPLS tables."""

import struct
from collections.abc import Sequence

from rsvpd.plugin import (
    ROUTE_PROTOCOL,
    Context,
    DataPlane,
    ForwardingEntry,
    HostInterface,
    LabelRoute,
    LabelTaken,
    Prefix,
    PrefixRoute,
    Unavailable,
    pack_address,
)
from rsvpd_kernel import routes, rtnetlink
from rsvpd_kernel.rtnetlink import Rtnetlink, attribute, attributes

_AF_MPLS = 28
_VIA, _NEW_DESTINATION, _ENCAP_TYPE, _ENCAP = 18, 19, 21, 22
_ENCAP_MPLS, _ENCAP_LABELS = 1, 1
_STATS_BY_FAMILY, _MPLS_LINK_STATS = 5, 1
_BY_KERNEL = 2  # the protocol of the routes for explicit null
_BATCH = 64  # so that their errors fit the socket's buffer
_TABLE_SIZE = "net/mpls/platform_labels"
_TABLE_STEP, _LARGEST_TABLE = 2**16, 2**20 - 1


class KernelDataPlane(DataPlane):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._indexes: dict[str, int] = {}
        self._labels: set[int] = set()
        self._table_size = 0

    async def start(self) -> list[int | Prefix]:
        if self.context.sysctls.get(_TABLE_SIZE) is None:
            advice = "`modprobe -a mpls_router mpls_iptunnel` loads it"
            raise Unavailable(f"the kernel has no MPLS ({advice})")
        self._make_room(self.context.labels.start)
        self._netlink = Rtnetlink()
        self._prefixes = routes.PrefixRoutes(self._netlink)
        found = routes.dump(self._netlink, _AF_MPLS)
        self._labels = {
            int.from_bytes(it) >> 12 for protocol, it, _ in found if protocol == ROUTE_PROTOCOL
        }
        return [*self._labels, *self._prefixes.routes]

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        self._indexes = {interface.name: interface.index for interface in interfaces}
        for name in self._indexes:
            self.context.sysctls.set(f"net/mpls/conf/{name}/input", 1)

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

    async def lsp_octets(self, interface: str) -> int | None:
        """The kernel counts every labelled packet, whoever set up its label."""
        if interface not in self._indexes:
            return None
        ask = struct.pack("=4xII", self._indexes[interface], 1 << _STATS_BY_FAMILY - 1)
        (reply,) = self._netlink.request(rtnetlink.GET_STATS, 0, ask)
        found = reply[len(ask) :]
        for kind in _STATS_BY_FAMILY, _AF_MPLS, _MPLS_LINK_STATS:
            found = attributes(found).get(kind, b"")
        return struct.unpack_from("=4Q", found)[3] if found else None

    async def stop(self) -> None:
        self._prefixes.flush()
        for label in self._labels:
            routes.delete(self._netlink, _label_route(label))
        if any(protocol != _BY_KERNEL for protocol, *_ in routes.dump(self._netlink, _AF_MPLS)):
            self.context.sysctls.keep("net/mpls/")  # another program's labels depend on them
        self._netlink.close()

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
        hop = entry.next_hop
        way = attribute(routes.GATEWAY, pack_address(hop.address))
        if hop.labels:
            way += attribute(_ENCAP_TYPE, struct.pack("=H", _ENCAP_MPLS))
            way += attribute(_ENCAP, attribute(_ENCAP_LABELS, _stack(*hop.labels)))
        self._prefixes.install(entry.prefix, self._indexes[hop.interface], entry.mtu, way)


def _stack(*labels: int) -> bytes:
    """With the bottom bit in its last entry."""
    *outer, last = (label << 12 for label in labels)
    return struct.pack(f"!{len(labels)}I", *outer, last | 0x100)


def _label_route(label: int) -> bytes:
    return routes.route(_AF_MPLS, 20, _stack(label))

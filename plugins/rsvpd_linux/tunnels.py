"""How an IP packet gets from Linux's routing into a tunnel.

    ip route ─► rsvpd1496 ─┐
    ip route ─► trading ───┴► rsvpd0 ══ rsvpd-in ─► the data plane

A route leads to a macvlan, whose frames cross a veth to the data plane. Their destination MAC names
the tunnel. So whatever route resolves over a tunnel's, as BGP's do, goes down that tunnel too.

A tunnel with `interface` has a macvlan of its own, with that MAC and no ARP. The others share one
for each MTU, since a route that resolves over ours takes its device and gateway but not its MTU.
There each tunnel is a made-up gateway, with a permanent neighbour entry.
"""

import asyncio
from hashlib import blake2b

from rsvpd.plugin import (
    Address,
    Context,
    Prefix,
    PrefixRoute,
    TunnelRoute,
    Unavailable,
    format_address,
    is_ipv6,
    parse_address,
)
from rsvpd_linux import links, neighbors
from rsvpd_linux.links import Device
from rsvpd_linux.routes import PrefixRoutes, Way, gateways_in_use
from rsvpd_linux.rtnetlink import Rtnetlink, attribute, text, word

NEAR_END, FAR_END = "rsvpd0", "rsvpd-in"
# Also what is from our own address, as a self-ping is (RFC 7746).
TAKE_ALL = {
    "ipv4/conf/{}/forwarding": 1,
    "ipv4/conf/{}/rp_filter": 0,
    "ipv4/conf/{}/accept_local": 1,
}

_LARGEST_MTU, _MTU_UNTIL_UP = 65535, 1500
_FIRST_GATEWAY = parse_address("240.0.0.1")  # reserved, so it is nobody's (RFC 1112 4)
_LINK_LOCAL = parse_address("fe80::")
_NO_LINK_LOCAL = 1
_POLL_SECONDS, _POLLS = 0.002, 1000


def mac_of(tunnel: str) -> bytes:
    """Local and unicast. It follows from the name, so a restart finds it again."""
    digest = blake2b(tunnel.encode(), digest_size=6).digest()
    return bytes([digest[0] & 0xFC | 0x02]) + digest[1:]


class TunnelDevices:
    def __init__(self, context: Context, netlink: Rtnetlink) -> None:
        """It takes over the devices that an earlier daemon left."""
        self._context, self._netlink = context, netlink
        self._devices = {it.name: it.number for it in links.dump(netlink) if it.ours}
        self.interfaces = {it.alias: it.name for it in links.dump(netlink) if it.ours and it.alias}
        self._gateways: dict[bytes, Address] = {}  # IPv4 ones, by a tunnel's MAC
        self._fixed: dict[bytes, set[tuple[int, Address]]] = {}  # its neighbour entries
        self._last_gateway = _FIRST_GATEWAY - 1
        self._opened = False
        self._sysctls: dict[str, dict[str, int]] = {}  # by device
        self._adopt_gateways()

    @property
    def macs(self) -> set[bytes]:
        """Of the tunnels that traffic can reach."""
        return {*self._fixed, *map(mac_of, self.interfaces)}

    async def open(self) -> Device:
        """Make the veth, if need be. Returns its far end."""
        if not self._opened:
            if NEAR_END not in self._devices:
                self._check_free(NEAR_END, FAR_END)
                links.add_veth(self._netlink, NEAR_END, FAR_END, _LARGEST_MTU)
            # A labelled packet cannot be segmented later, nor given its checksum.
            links.turn_off_offloads(NEAR_END)
            self.set_up(FAR_END, {"ipv6/conf/{}/disable_ipv6": 1})
            self.set_up(NEAR_END, TAKE_ALL)
            for _ in range(_POLLS):  # its carrier's coming would give one to every macvlan
                if self.find(NEAR_END).flags & links.RUNNING:
                    break
                await asyncio.sleep(_POLL_SECONDS)
            self._opened = True
        return self.find(FAR_END)

    async def place(self, tunnel: TunnelRoute) -> None:
        """Make a tunnel's own interface as it should be, or remove one that it no longer has."""
        if self.interfaces.get(tunnel.name, tunnel.interface) != tunnel.interface:
            await self.delete(self.interfaces.pop(tunnel.name))
        if not (name := tunnel.interface):
            return
        await self.open()
        device = links.get(self._netlink, name)
        if device and device.ours and device.alias != tunnel.name and device.alias:
            await self.delete(self.interfaces.pop(device.alias))  # a reload has passed it on
        if not (device and device.ours and device.alias == tunnel.name):
            mac = attribute(links.ADDRESS, mac_of(tunnel.name))
            self.add_macvlan(name, NEAR_END, mac + word(links.MTU, _MTU_UNTIL_UP))
            links.change(self._netlink, name, text(links.ALIAS, tunnel.name))
            self.interfaces[tunnel.name] = name
            await asyncio.sleep(0)
        settings = word(links.MTU, tunnel.mtu) if tunnel.next_hop else b""
        settings += attribute(links.PROTO_DOWN, bytes([not tunnel.next_hop]))
        links.change(self._netlink, name, settings)

    async def remove(self, tunnel: str) -> None:
        self._forget(mac_of(tunnel))
        if tunnel in self.interfaces:
            await self.delete(self.interfaces.pop(tunnel))

    def way_into(self, tunnel: TunnelRoute, prefix: Prefix, weight: int) -> Way:
        name, mac = tunnel.interface or f"rsvpd{tunnel.mtu}", mac_of(tunnel.name)
        if tunnel.interface and self.interfaces.get(tunnel.name) != name:
            raise Unavailable(f"{tunnel.name} has no interface")
        if name not in self._devices:
            self.add_macvlan(name, NEAR_END, word(links.MTU, tunnel.mtu))
        if is_ipv6(prefix.address):
            gateway = _LINK_LOCAL | int.from_bytes(mac)
        elif not (gateway := self._gateways.get(mac, 0)):
            gateway = self._gateways[mac] = self._last_gateway = self._last_gateway + 1
        neighbors.fix(self._netlink, self._devices[name], gateway, mac)
        self._fixed.setdefault(mac, set()).add((self._devices[name], gateway))
        return Way(self._devices[name], gateway, weight)

    def route(self, routes: PrefixRoutes, entry: PrefixRoute) -> None:
        ways = [self.way_into(it.tunnel, entry.prefix, it.weight) for it in entry.shares]
        routes.install(entry.prefix, ways, entry.mtu)

    async def close(self) -> None:
        """The macvlans, and their routes, go with the veth."""
        if NEAR_END in self._devices:
            await self.delete(NEAR_END)

    def find(self, name: str) -> Device:
        if device := links.get(self._netlink, name):
            return device
        raise Unavailable(f"the interface {name} has been deleted")

    def add_macvlan(self, name: str, parent: str, settings: bytes) -> None:
        self._check_free(name)
        try:
            links.add_macvlan(self._netlink, name, self.find(parent).number, settings)
        except OSError as error:
            raise Unavailable(f"cannot make the macvlan {name}: {error.strerror}") from None
        fall_back = {f"ipv{it}/conf/{{}}/ignore_routes_with_linkdown": 1 for it in (4, 6)}
        self.set_up(name, fall_back, links.NO_ARP)

    def set_up(self, name: str, settings: dict[str, int], flags: int = 0) -> None:
        settings = {"ipv6/conf/{}/addr_gen_mode": _NO_LINK_LOCAL} | settings
        wanted = {f"net/{setting.format(name)}": it for setting, it in settings.items()}
        self._sysctls[name] = {path: it for path, it in wanted.items() if self._set(path, it)}
        links.change(self._netlink, name, flags=links.UP | flags)
        self._devices[name] = self.find(name).number

    async def mend(self, found: dict[str, Device]) -> list[str]:
        """Says what was undone. Installing every entry again makes the rest."""
        gone = {name: it for name, it in self._devices.items() if name not in found}
        for name, number in gone.items():
            del self._devices[name]
            for entries in self._fixed.values():
                entries -= {it for it in entries if it[0] == number}
        lost = [f"the interface {name}" for name in ([NEAR_END] if NEAR_END in gone else gone)]
        if NEAR_END in gone:
            self._opened = False
            await self.open()
        for name in self._devices.keys() & found.keys():
            if not found[name].flags & links.UP:
                links.change(self._netlink, name, flags=links.UP)
                lost.append(f"the interface {name}")
            for path, value in self._sysctls.get(name, {}).items():
                if self._context.sysctls.get(path) != value and self._set(path, value):
                    lost.append(path.replace("/", "."))
        fixed = {entry for entries in self._fixed.values() for entry in entries}
        if fixed:
            fixed -= {it[:2] for it in neighbors.dump(self._netlink) if it.permanent}
        return lost or [f"the neighbour entry {format_address(it)}" for _, it in sorted(fixed)]

    def _set(self, path: str, value: int) -> bool:
        sysctls = self._context.sysctls
        try:
            if sysctls.get(path) is not None:
                sysctls.set(path, value)
                sysctls.keep(path)  # it goes with the device
                return True
        except Unavailable as error:
            self._context.log.warning("%s", error)
        return False

    def _check_free(self, *names: str) -> None:
        for name in names:
            if links.get(self._netlink, name):
                raise Unavailable(f'this host already has an interface "{name}"')

    async def delete(self, name: str) -> None:
        self._devices.pop(name, None)
        self._sysctls.pop(name, None)
        await asyncio.to_thread(links.delete, name)

    def _adopt_gateways(self) -> None:
        ours = set(self._devices.values())
        for it in neighbors.dump(self._netlink) if ours else ():
            if it.interface in ours and it.permanent and it.mac:
                self._fixed.setdefault(it.mac, set()).add((it.interface, it.address))
                if not is_ipv6(it.address):
                    self._gateways[it.mac] = it.address
        self._last_gateway = max(self._gateways.values(), default=self._last_gateway)
        used = gateways_in_use(self._netlink) if self._fixed else set()
        for mac, entries in list(self._fixed.items()):
            if used.isdisjoint(gateway for _, gateway in entries):
                self._forget(mac)

    def _forget(self, mac: bytes) -> None:
        self._gateways.pop(mac, None)
        for interface, gateway in self._fixed.pop(mac, ()):
            neighbors.forget(self._netlink, interface, gateway)

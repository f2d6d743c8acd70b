"""The next hops: their MACs, and whether their links have carrier, as the kernel tells them.

The kernel's news is read here and not by way of the router, which would first repair every LSP.
"""

import asyncio
from ctypes import c_uint8, c_uint32

from msgspec import Struct

from rsvpd.plugin import Address, Unavailable, pack_address, unpack_address
from rsvpd_ebpf.tables import MOST_HOPS, Drop, Hop, Tables, count_at, index_key
from rsvpd_linux import links, neighbors, rtnetlink
from rsvpd_linux.links import Device
from rsvpd_linux.neighbors import Neighbor
from rsvpd_linux.rtnetlink import News, Rtnetlink

_REFRESH_SECONDS = 5
_CARRIER = links.UP | links.LOWER_UP


class _NextHop(Struct):
    number: int
    address: Address
    mac: bytes | None = None  # the last that was known
    diverted: bool = False
    packets: int = 0  # when it was last refreshed
    written: bytes = b""


class Hops:
    def __init__(self, tables: Tables, netlink: Rtnetlink) -> None:
        """It takes over those that are in the tables."""
        self._tables, self._netlink = tables, netlink
        self._news = News(rtnetlink.LINK_NEWS | rtnetlink.NEIGHBOR_NEWS)
        self._devices: dict[str, Device] = {}
        self._names: dict[int, str] = {}
        self._hops: dict[str, dict[Address, _NextHop]] = {}  # by interface
        self._count = 0
        self._adopt()
        loop = asyncio.get_running_loop()
        loop.add_reader(self._news, self._hear)
        self._refresher = loop.create_task(self._keep_fresh())

    def number_of(self, interface: str, address: Address) -> int:
        if hop := self._hops.get(interface, {}).get(address):
            return hop.number
        device = links.get(self._netlink, interface)
        if not (device and device.mac):
            raise Unavailable(f"{interface} is {'not Ethernet' if device else 'gone'}")
        if self._count + 1 >= MOST_HOPS:
            raise Unavailable(f"the ebpf data plane has had its {MOST_HOPS - 1} next hops")
        self._count += 1
        mac = neighbors.resolve(self._netlink, device.number, address)
        self._hops.setdefault(interface, {})[address] = _NextHop(self._count, address, mac)
        self._see(device)
        return self._count

    def divert(self, interface: str, address: Address, diverted: bool) -> None:
        if hop := self._hops.get(interface, {}).get(address):
            hop.diverted = diverted
            self._write(interface, hop)

    def octets(self, interface: str) -> int:
        hops = self._hops.get(interface, {}).values()
        return sum(count_at(self._tables.sent, index_key(it.number))[1] for it in hops)

    def close(self) -> None:
        self._refresher.cancel()
        asyncio.get_running_loop().remove_reader(self._news)
        self._news.close()

    def _adopt(self) -> None:
        devices = {it.number: it for it in links.dump(self._netlink)}
        for number in range(1, MOST_HOPS):
            found = Hop.from_buffer_copy(self._tables.hops.get(index_key(number)) or b"")
            if not found.address_size:
                break
            self._count = number
            if device := devices.get(found.interface):
                address = unpack_address(bytes(found.address)[: found.address_size])
                mac = bytes(found.macs)[:6] if found.fault != Drop.NO_NEIGHBOR else None
                self._hops.setdefault(device.name, {})[address] = _NextHop(number, address, mac)
                self._see(device)
        self._read_all()

    def _hear(self) -> None:
        try:
            news = self._news.read()
        except OSError:  # some was lost
            return self._read_all()
        for kind, body in news:
            if kind in (rtnetlink.NEW_LINK, rtnetlink.DELETE_LINK):
                device = Device.read(body)
                self._see(device if kind == rtnetlink.NEW_LINK else device._replace(flags=0))
            elif kind == rtnetlink.NEW_NEIGHBOR and (neighbor := Neighbor.read(body)):
                self._learn(self._names.get(neighbor.interface, ""), neighbor.address, neighbor.mac)
        return None

    def _read_all(self) -> None:
        for name, hops in self._hops.items():
            self._see(links.get(self._netlink, name) or self._devices[name]._replace(flags=0))
            for hop in hops.values():
                self._refresh(name, hop)

    def _see(self, device: Device) -> None:
        if device.name in self._hops and device.mac:
            self._devices[device.name], self._names[device.number] = device, device.name
            for hop in self._hops[device.name].values():
                self._write(device.name, hop)

    def _learn(self, interface: str, address: Address, mac: bytes | None) -> None:
        if mac and (hop := self._hops.get(interface, {}).get(address)):
            hop.mac = mac
            self._write(interface, hop)

    def _refresh(self, interface: str, hop: _NextHop) -> None:
        mac = neighbors.resolve(self._netlink, self._devices[interface].number, hop.address)
        self._learn(interface, hop.address, mac)

    async def _keep_fresh(self) -> None:
        """The kernel does not see our packets use its entries, so it would not check them."""
        while True:
            await asyncio.sleep(_REFRESH_SECONDS)
            for name, hop in [
                (name, it) for name, hops in self._hops.items() for it in hops.values()
            ]:
                packets, _ = count_at(self._tables.sent, index_key(hop.number))
                if packets != hop.packets or not hop.mac:
                    hop.packets = packets
                    self._refresh(name, hop)

    def _write(self, interface: str, hop: _NextHop) -> None:
        device, address = self._devices[interface], pack_address(hop.address)
        down = device.flags & _CARRIER != _CARRIER
        fault = Drop.LINK_DOWN if down else 0 if hop.mac else Drop.NO_NEIGHBOR
        record = Hop(
            macs=(c_uint32 * 3).from_buffer_copy((hop.mac or bytes(6)) + (device.mac or bytes(6))),
            interface=device.number,
            mtu=device.mtu,
            fault=fault,
            shunned=bool(fault or hop.diverted),
            address=(c_uint8 * 16)(*address),
            address_size=len(address),
        )
        if bytes(record) != hop.written:
            hop.written = bytes(record)
            self._tables.hops.set(index_key(hop.number), hop.written)

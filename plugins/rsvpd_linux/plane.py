"""What the three data planes do alike: send the router's own packets, and look after the host."""

import socket
import time
from contextlib import suppress

from rsvpd.plugin import Address, DataPlane, NextHop
from rsvpd_linux import links, neighbors, watch
from rsvpd_linux.routes import PrefixRoutes
from rsvpd_linux.rtnetlink import Rtnetlink
from rsvpd_linux.tunnels import TunnelDevices
from rsvpd_linux.watch import Watch

_MPLS = 0x8847
_WATCHED = (
    watch.LINKS + watch.NEIGHBORS + watch.FILTERS + watch.ROUTES + watch.RULES + watch.SYSCTLS
)


class LinuxDataPlane(DataPlane):
    def _open(self) -> None:
        """It takes over the devices and routes that an earlier daemon left."""
        self._netlink = Rtnetlink()
        self._watch = Watch(self._netlink, _WATCHED)
        self._prefixes = PrefixRoutes(self.context, self._netlink)
        self._devices = TunnelDevices(self.context, self._netlink)
        self._sender: socket.socket | None = None
        self._macs: dict[tuple[str, Address], tuple[bytes | None, float]] = {}

    def _close(self) -> None:
        self._watch.close()
        self._netlink.close()
        if self._sender:
            self._sender.close()

    def send(self, next_hop: NextHop, frame: bytes) -> bool:
        with suppress(OSError):
            if mac := self._mac_of(next_hop.interface, next_hop.address):
                kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
                self._sender = self._sender or socket.socket(socket.AF_PACKET, kind, 0)
                return bool(self._sender.sendto(frame, (next_hop.interface, _MPLS, 0, 0, mac)))
        return False

    def _mac_of(self, interface: str, address: Address) -> bytes | None:
        """The kernel is asked once a second, and not for every probe."""
        mac, asked = self._macs.get((interface, address), (None, 0.0))
        if not mac or time.monotonic() - asked > 1:
            mac = neighbors.resolve(self._netlink, socket.if_nametoindex(interface), address)
            self._macs[interface, address] = mac, time.monotonic()
        return mac

    async def mend(self) -> list[str]:
        return await self._look() if self._watch.stirred() else []

    async def _look(self) -> list[str]:
        """A device takes along what was on it, so then only the device is named."""
        devices = {it.name: it for it in links.dump(self._netlink) if it.ours}
        lost, routes = await self._devices.mend(devices), self._prefixes.lost()
        return lost or [f"the route to {it}" for it in routes]

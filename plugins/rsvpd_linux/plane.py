"""What the three data planes do alike: send the router's own packets, and look after the host."""

import socket
from contextlib import suppress

from rsvpd.plugin import DataPlane, NextHop
from rsvpd_linux import links, neighbors, watch
from rsvpd_linux.routes import PrefixRoutes
from rsvpd_linux.rtnetlink import Rtnetlink
from rsvpd_linux.tunnels import TunnelDevices
from rsvpd_linux.watch import Watch

_MPLS, _BOTTOM, _TTL = 0x8847, 0x100, 255
_NETWORK_CONTROL = 6 << 9  # as a label's traffic class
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

    def _close(self) -> None:
        self._watch.close()
        self._netlink.close()
        if self._sender:
            self._sender.close()

    def send(self, next_hop: NextHop, packet: bytes) -> bool:
        stack = [label << 12 | _NETWORK_CONTROL | _TTL for label in next_hop.labels]
        stack[-1] |= _BOTTOM
        with suppress(OSError):
            index = socket.if_nametoindex(next_hop.interface)
            if mac := neighbors.resolve(self._netlink, index, next_hop.address):
                kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
                self._sender = self._sender or socket.socket(socket.AF_PACKET, kind, 0)
                frame = b"".join(it.to_bytes(4) for it in stack) + packet
                return bool(self._sender.sendto(frame, (next_hop.interface, _MPLS, 0, 0, mac)))
        return False

    async def mend(self) -> list[str]:
        return await self._look() if self._watch.stirred() else []

    async def _look(self) -> list[str]:
        """A device takes along what was on it, so then only the device is named."""
        devices = {it.name: it for it in links.dump(self._netlink) if it.ours}
        lost, routes = await self._devices.mend(devices), self._prefixes.lost()
        return lost or [f"the route to {it}" for it in routes]

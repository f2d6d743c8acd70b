"""A lab's namespaces, links and IP routes. Links have real delay: by netem, or else by a relay."""

import asyncio
import json
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.tcmsg import sched_netem, tcmsg

from rsvpd.address import Prefix, format_address, is_ipv6
from rsvpd.config.network import End, NetworkFile
from rsvpd.lab.namespaces import Namespace, die_with_parent
from rsvpd.lab.plan import Impairment, ip_routes
from rsvpd.plugin import Unavailable

_LOOPBACK = 1
_IGP_METRIC = 20  # as FRR's routes have
_ON_LINK = 4
_SETTINGS = {
    "ipv4/ip_forward": 1,
    "ipv4/conf/all/rp_filter": 0,
    "ipv6/conf/all/forwarding": 1,
    "ipv6/conf/all/keep_addr_on_down": 1,
    "ipv6/conf/all/accept_dad": 0,
}
_DROP_ALL = 'bpf bytecode "1,6 0 0 2" direct-action'
_HANDLE = 0x10000
_NEW_QDISC, _CREATE_OR_REPLACE = 36, 0x505
_NETEM_QUEUE = {"limit": 100_000, "rate": "30gbit"}  # with a rate, jitter does not reorder


class Wiring:
    def __init__(self, network: NetworkFile) -> None:
        self.network = network
        self.namespaces = {name: Namespace() for name in network.configs}
        self.impairments = [Impairment.of(cable.config) for cable in network.cables]
        self.down: set[int] = set()
        self._black_holes: set[int] = set()  # that have their filters
        self._routes: dict[str, dict[Prefix, tuple[End, End]]] = {
            name: {} for name in self.namespaces
        }
        self._relay: asyncio.subprocess.Process | None = None

    @property
    def method(self) -> str:
        return "relay" if self._relay else "netem"

    async def build(self) -> None:
        async with AsyncIPRoute() as hub:
            if not await _has_netem(hub):
                self._relay = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", "-m", "rsvpd.lab.relay"),
                    stdin=asyncio.subprocess.PIPE,
                    stdout=asyncio.subprocess.PIPE,
                    preexec_fn=die_with_parent,
                )
            for index in range(len(self.network.cables)):
                await self._lay(hub, index)
        for name in self.namespaces:
            await self._address(name)
        for index in range(len(self.network.cables)):
            await self.apply(index)
        await self.route()

    async def apply(self, index: int) -> None:
        """Make one link as `impairments` and `down` say."""
        link, up = self.impairments[index], index not in self.down
        if self._relay:
            assert self._relay.stdin and self._relay.stdout
            order = {"latency": link.latency, "spread": link.spread, "loss": link.loss, "up": up}
            order["black_hole"] = link.black_hole
            self._relay.stdin.write(json.dumps(order | {"ports": _ports(index)}).encode() + b"\n")
            await self._relay.stdout.readexactly(1)
            return
        for end in self.network.cables[index].ends:
            async with self._inside(end.router) as netlink:
                own = socket.if_nametoindex(end.interface)
                await _set_netem(netlink, own, link)
                await netlink.link("set", index=own, state="up" if up else "down")
                if link.black_hole != (index in self._black_holes):
                    _set_black_hole(end.interface, link.black_hole)
        (self._black_holes.add if link.black_hole else self._black_holes.discard)(index)

    async def route(self) -> None:
        """Stand in for an IGP that has converged."""
        for name, old in () if self.network.igp else self._routes.items():
            new = self._routes[name] = ip_routes(self.network, name, self.down)
            async with self._inside(name) as netlink:
                for prefix in old.keys() | new.keys():
                    route = {"dst": str(prefix), "priority": _IGP_METRIC}
                    with suppress(NetlinkError):  # it may have gone with its link
                        if prefix not in new:
                            await netlink.route("del", **route)
                        elif new[prefix] != old.get(prefix):
                            await netlink.route(
                                "replace", **route, **self._way(name, prefix, *new[prefix])
                            )

    def _way(self, router: str, prefix: Prefix, near: End, far: End) -> dict[str, Any]:
        way = {
            "gateway": format_address(far.gateway(prefix.address) or 0),
            "oif": socket.if_nametoindex(near.interface),
        }
        if not is_ipv6(prefix.address):
            way["prefsrc"] = format_address(self.network.router_ids[router])
        return way if near.numbered else way | {"flags": _ON_LINK}

    async def close(self) -> None:
        if self._relay and self._relay.stdin:
            self._relay.stdin.close()
            await self._relay.wait()

    @asynccontextmanager
    async def _inside(self, router: str) -> AsyncIterator[Any]:
        with self.namespaces[router].entered():
            async with AsyncIPRoute() as netlink:
                yield netlink

    async def _lay(self, hub: Any, index: int) -> None:
        cable = self.network.cables[index]
        mtu = cable.config.mtu
        near, far = (
            {
                "ifname": end.interface,
                "mtu": mtu,
                "net_ns_fd": self.namespaces[end.router].descriptor,
            }
            for end in cable.ends
        )
        # Linux reports carrier up to a second late on a veth whose peer has the same index.
        distinct = 1000 * (index + 1)
        if self._relay:
            for port, end in zip(_ports(index), (near, far), strict=True):
                await hub.link(
                    "add", kind="veth", index=distinct, peer={"ifname": port, "mtu": mtu}, **end
                )
                with suppress(OSError):  # or the hub would speak on the link
                    Path(f"/proc/sys/net/ipv6/conf/{port}/disable_ipv6").write_text("1")
        else:
            await hub.link("add", kind="veth", index=distinct, peer=far, **near)

    async def _address(self, name: str) -> None:
        async with self._inside(name) as netlink:
            for setting, value in _SETTINGS.items():
                with suppress(OSError):  # the daemon names what is then in its way
                    Path("/proc/sys/net", setting).write_text(str(value))
            held = {"lo": tuple(map(Prefix.host, self.network.loopbacks(name)))}
            held |= {
                end.interface: end.numbered
                for cable in self.network.cables
                for end in cable.ends
                if end.router == name
            }
            if customers := self.network.customers.get(name):
                await netlink.link("add", kind="veth", ifname="customers", peer="customers-far")
                held |= {"customers": customers, "customers-far": ()}
            for interface, addresses in held.items():
                index = socket.if_nametoindex(interface)
                with suppress(OSError):
                    Path(f"/proc/sys/net/ipv6/conf/{interface}/accept_dad").write_text("0")
                for own in addresses:
                    await netlink.addr(
                        "add",
                        index=index,
                        address=format_address(own.address),
                        prefixlen=own.length,
                    )
                await netlink.link("set", index=index, state="up")


def _ports(cable: int) -> list[str]:
    return [f"link{cable}a", f"link{cable}b"]


async def _set_netem(netlink: Any, index: int, link: Impairment) -> None:
    """The message is built here, since pyroute2's `tc` also sends the rate as an estimator."""
    netem = {"delay": link.latency, "jitter": link.spread, "loss": link.loss} | _NETEM_QUEUE
    message = tcmsg()
    message.update(index=index, handle=_HANDLE, parent=sched_netem.parent)
    message["attrs"] = [["TCA_KIND", "netem"], ["TCA_OPTIONS", sched_netem.get_parameters(netem)]]
    async for _ in await netlink.nlm_request(message, _NEW_QDISC, _CREATE_OR_REPLACE):
        pass


def _set_black_hole(interface: str, wanted: bool) -> None:
    """By a filter of one instruction, which says to drop."""
    where = f"dev {interface} egress pref 46"
    add = f"qdisc replace dev {interface} clsact\nfilter add {where} protocol 0x8847 {_DROP_ALL}"
    orders = add if wanted else f"filter del {where}"
    try:
        subprocess.run(
            ["tc", "-batch", "-"], input=orders.encode(), capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        raise Unavailable("a black hole needs tc, and the kernel's cls_bpf module") from None


async def _has_netem(hub: Any) -> bool:
    try:
        await _set_netem(hub, _LOOPBACK, Impairment())
    except NetlinkError:
        return False
    return True

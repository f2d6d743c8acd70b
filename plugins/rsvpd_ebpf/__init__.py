"""The data plane `ebpf`: MPLS in the kernel, on a host whose kernel has none.

Its programs, maps, devices and routes all stay when the daemon dies, and the next one adopts them.
"""

import errno
import os
import struct
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress

from rsvpd.plugin import (
    Address,
    Context,
    ForwardingEntry,
    HostInterface,
    LabelRoute,
    NextHop,
    Prefix,
    Traffic,
    TunnelRoute,
    Unavailable,
)
from rsvpd_ebpf import programs, syscall
from rsvpd_ebpf.hops import Hops
from rsvpd_ebpf.selftest import self_test
from rsvpd_ebpf.tables import (
    MOST_ENTRIES,
    TUNNEL_KEY_END,
    Drop,
    Tables,
    count_at,
    index_key,
    label_key,
    tunnel_key,
    way,
)
from rsvpd_linux import filters
from rsvpd_linux.plane import LinuxDataPlane
from rsvpd_linux.tunnels import FAR_END, mac_of

_ANY_ETHERTYPE = 3
_ALL_LABELS = range(2**20)


class EbpfDataPlane(LinuxDataPlane):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._attached: dict[int, str] = {}  # interfaces, by index
        self._undo = AsyncExitStack()

    async def check_host(self) -> str:
        try:
            self_test()
        except PermissionError:
            problem = "loading eBPF needs CAP_BPF and CAP_NET_ADMIN, outside any user namespace"
            raise Unavailable(problem) from None
        return "its programs load, and pass their self-test"

    async def start(self) -> list[int | Prefix | str]:
        await self.check_host()
        async with AsyncExitStack() as undo:
            self._open()
            undo.callback(self._close)
            former = filters.attached(self._netlink)
            adopted = self._adopt(next(iter(former.values()))) if former else None
            self._tables = adopted or Tables.create()
            undo.callback(self._tables.close)
            undo.push_async_callback(self._devices.close)
            undo.callback(self._prefixes.flush)
            if not adopted:
                self._prefixes.flush()
            undo.callback(filters.detach_all, self._netlink)

            shared = self.context.sysctls.get("net/mpls/platform_labels")
            ours = self.context.labels if shared else _ALL_LABELS
            self._switch = syscall.load("rsvpd_switch", programs.switch(self._tables, ours))
            undo.callback(os.close, self._switch)
            self._push = syscall.load("rsvpd_push", programs.push(self._tables))
            undo.callback(os.close, self._push)
            far_end = (await self._devices.open()).number
            try:
                filters.attach(self._netlink, far_end, _ANY_ETHERTYPE, self._push)
            except OSError as error:
                lack = "the kernel needs its sch_ingress and cls_bpf modules"
                raise Unavailable(f"no tc filter can be set ({error.strerror}): {lack}") from None
            self._former = former.keys() - {far_end}
            self._hops = Hops(self._tables, self._netlink)
            undo.callback(self._hops.close)
            self._undo = undo.pop_all()
        return [*self._inherited_labels(), *self._prefixes.routes, *self._devices.interfaces]

    async def attach(self, interfaces: Sequence[HostInterface]) -> None:
        wanted = {it.index for it in interfaces}
        for index in (self._attached.keys() | self._former) - wanted:
            filters.detach(self._netlink, index)
        self._attached = {index: it for index, it in self._attached.items() if index in wanted}
        self._former = set()
        failures = []
        for it in interfaces:
            if it.index not in self._attached:
                try:
                    filters.attach(self._netlink, it.index, programs.MPLS, self._switch)
                    self._attached[it.index] = it.name
                except OSError as error:
                    failures.append(f"{it.name} takes no filter, so no labels: {error.strerror}")
        if failures:
            raise Unavailable("; ".join(failures))

    async def _look(self) -> list[str]:
        lost, far_end = await super()._look(), self._devices.find(FAR_END)
        wanted = {it: (name, programs.MPLS, self._switch) for it, name in self._attached.items()}
        wanted[far_end.number] = FAR_END, _ANY_ETHERTYPE, self._push
        bare = []
        for index in wanted.keys() - filters.attached(self._netlink).keys():
            name, ethertype, program = wanted[index]
            with suppress(OSError):  # the interface itself has gone
                filters.attach(self._netlink, index, ethertype, program)
                bare.append(f"the tc filter on {name}")
        return lost or bare

    async def install(self, entry: ForwardingEntry) -> None:
        if isinstance(entry, LabelRoute):
            self._set(label_key(entry.label), entry.next_hop, entry.backup)
        else:
            self._devices.route(self._prefixes, entry)

    async def uninstall(self, match: int | Prefix) -> None:
        if isinstance(match, Prefix):
            self._prefixes.uninstall(match)
        else:
            self._delete(label_key(match))

    async def install_tunnel(self, tunnel: TunnelRoute) -> None:
        self._set(_key(tunnel.name), tunnel.next_hop, tunnel.backup)
        await self._devices.place(tunnel)

    async def uninstall_tunnel(self, name: str) -> None:
        await self._devices.remove(name)
        self._delete(_key(name))

    async def divert(self, interface: str, address: Address, diverted: bool) -> None:
        self._hops.divert(interface, address, diverted)

    async def traffic(self, matches: Sequence[int | str]) -> list[Traffic | None]:
        return [Traffic(*count_at(self._tables.counts, _key(it))) for it in matches]

    async def drops(self) -> dict[str, int]:
        return {
            it.name.lower().replace("_", "-"): count_at(self._tables.drops, index_key(it))[0]
            for it in Drop
        }

    async def lsp_octets(self, interface: str) -> int | None:
        return self._hops.octets(interface)

    async def stop(self) -> None:
        await self._undo.aclose()

    def _adopt(self, program_id: int) -> Tables | None:
        try:
            return Tables.among(syscall.maps_of(program_id))
        except (PermissionError, Unavailable) as error:
            why = error if isinstance(error, Unavailable) else "that needs CAP_SYS_ADMIN"
            self.context.log.warning(
                "LSPs lose traffic until they are refreshed: cannot adopt the eBPF maps; %s", why
            )
            return None

    def _inherited_labels(self) -> list[int]:
        """A tunnel's entry goes now if nothing leads to it, since its name is not known."""
        keys, reachable = list(self._tables.entries), set(map(tunnel_key, self._devices.macs))
        for key in keys:
            if key.endswith(TUNNEL_KEY_END) and key not in reachable:
                self._delete(key)
        return [struct.unpack("=Q", it)[0] for it in keys if not it.endswith(TUNNEL_KEY_END)]

    def _set(self, key: bytes, next_hop: NextHop | None, backup: NextHop | None) -> None:
        value = self._way(next_hop) + self._way(backup)
        try:
            self._tables.counts.add_zeroed(key)
            self._tables.entries.set(key, value)
        except OSError as error:
            if error.errno == errno.E2BIG:
                raise Unavailable(f"the ebpf data plane is full, at {MOST_ENTRIES}") from None
            raise

    def _way(self, to: NextHop | None) -> bytes:
        return way(self._hops.number_of(to.interface, to.address), to.labels) if to else way()

    def _delete(self, key: bytes) -> None:
        self._tables.entries.delete(key)
        self._tables.counts.delete(key)


def _key(match: int | str) -> bytes:
    return tunnel_key(mac_of(match)) if isinstance(match, str) else label_key(match)

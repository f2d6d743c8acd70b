"""The daemon: it feeds a `Router` from the host, and carries out what the router asks."""

import asyncio
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import AsyncGenerator, Coroutine, Iterable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from pyroute2 import AsyncIPRoute

from rsvpd import __version__
from rsvpd.address import format_address
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.daemon import netlink, oam_socket, plugins, pulse
from rsvpd.daemon.commands import WAITING, run_command
from rsvpd.daemon.configuration import Configuration, load_configuration
from rsvpd.daemon.control import ControlServer
from rsvpd.daemon.forwarding import Forwarding
from rsvpd.daemon.intercept import Interception
from rsvpd.daemon.journal import Journal
from rsvpd.daemon.pacer import Pacer
from rsvpd.daemon.questions import Questions
from rsvpd.daemon.rsvp_socket import ROUTED, Batch, RsvpSocket
from rsvpd.daemon.site import Site
from rsvpd.daemon.store import Store, Tables
from rsvpd.daemon.streams import Streams
from rsvpd.daemon.sysctl import ProcSysctls
from rsvpd.daemon.telemetry import Telemetry, advertisement
from rsvpd.daemon.traffic import AT_ONCE, Meter
from rsvpd.paths.topology import Topology
from rsvpd.plugin import TopologySource, Unavailable
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.signaling import actions, events
from rsvpd.units import SECOND
from rsvpd.wire.ip import RSVP_PROTOCOL

log = logging.getLogger("rsvpd")

_FAREWELL_SECONDS = 5
_DRAIN_SECONDS, _STUCK_SECONDS = 4, 1.5  # before a clean stop: in all, and since an LSP last left
_COLLECT_AFTER = 2000, 2, 100  # young collections stay short, and full ones are rare
_THREAD_TURN_SECONDS = 0.0002  # the loop waits this long after each system call, if a thread works
_POLL_SECONDS = 0.002
_ADVERTISE_SECONDS = 0.1
_IF_NOT_STORED = {
    "tunnel-add": "it will not survive a restart",
    "tunnel-set": "the change will not survive a restart",
    "drain": "it will not survive a restart",
    "undrain": "the drain may return after a restart",
    "tunnel-delete": "it may return after a restart",
}


async def serve(path: Path) -> None:
    """Until SIGTERM or SIGINT. Raises `ConfigError` or `Unavailable`."""
    sysctls = ProcSysctls()
    loaded = load_configuration(path, sysctls)
    if not loaded.config.router_id:
        log.info("the router ID will be the first address on lo")
        loaded = load_configuration(path, sysctls, await netlink.await_router_id())
    daemon = Daemon(path, loaded, sysctls)
    gc.freeze()  # what has been imported and loaded need never be looked at again
    gc.set_threshold(*_COLLECT_AFTER)
    sys.setswitchinterval(_THREAD_TURN_SECONDS)
    await daemon.run()


class Daemon:
    def __init__(self, path: Path, loaded: Configuration, sysctls: ProcSysctls) -> None:
        """Nothing on the host is touched until `run`."""
        self._path, self._loaded, self._sysctls = path, loaded, sysctls
        self._epoch = time.time() - time.monotonic()  # so that times read as dates, yet never jump
        self.router = Router(self._loaded.config, self._now(), Random())
        self._speaks_rsvp = self._loaded.config.speaks_rsvp
        self._socket: RsvpSocket | None = None
        self._oam: oam_socket.OamSocket | None = None
        self._journal = Journal()
        self._forwarding = Forwarding(self.handle_all)
        self._telemetry = Telemetry(self._loaded.context, self._forwarding.lsp_octets, self.handle)
        self._streams = Streams(self.handle)
        self._questions = Questions(self.router.node, self._find_route, self.handle)
        self._background = Questions(self.router.node, self._find_route, self.handle)
        self._meter = Meter(self.router, self._forwarding)
        self._site = Site(self.router, self._meter, self._lacks)
        self._hosts: dict[int, events.HostInterface] = {}
        self._names: dict[int, str] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at: int | None = None
        self._source_tasks: list[asyncio.Task[None]] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._host_lock = asyncio.Lock()
        self._by_name: dict[str | None, events.HostInterface] = {None: ROUTED}
        self._store: Store | None = None
        self._stop = asyncio.Event()
        self._running = self._keeps_forwarding = False

    async def run(self) -> None:
        config, loop = self._loaded.config, asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, self._end, None)
        loop.add_signal_handler(signal.SIGUSR1, self._end, True)
        loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload_on_signal()))
        async with AsyncExitStack() as undo:
            if self._speaks_rsvp:
                self._socket = RsvpSocket(
                    self._received, self._dropped, self._flush_store, self._forwarding.send
                )
                self._oam = oam_socket.OamSocket(self._punted, self._forwarding.send)
            self._netlink = await undo.enter_async_context(AsyncIPRoute())
            control = ControlServer(Path(config.control_socket), self._answer)
            undo.callback(control.close)
            stored = Tables()
            if self._speaks_rsvp:
                self._store = store = Store(Path(config.state_dir or ""))
                undo.push_async_callback(store.close)
                stored = store.take()
                self._sysctls.resume(stored.pop("sysctls", {}), partial(store.remember, "sysctls"))
            await self._site.configure(config.http)
            undo.callback(self._site.close)
            host = await undo.enter_async_context(AsyncExitStack())
            host.callback(self._sysctls.restore)
            changes = netlink.Changes()
            undo.callback(changes.close)
            dataplane = config.dataplane if self._speaks_rsvp else "none"
            await self._forwarding.start(dataplane, self._loaded.context)
            host.push_async_callback(self._forwarding.stop)
            self._interception = Interception(self._netlink, self._sysctls)
            if self._speaks_rsvp:
                await self._interception.start()
                host.push_async_callback(self._interception.stop)
            undo.push_async_callback(self._wind_down)

            self._use_topology_of(self._loaded)
            await self._read_host()
            await self._streams.configure(config, self._loaded.certificates)
            self.handle(events.Started(stored, self._forwarding.inherited))
            stored.clear()
            if self._socket and self._oam:
                self._socket.start()
                self._oam.start()
            self._spawn(self._forwarding.run())
            await control.start()
            watchers = [self._forwarding.watch, control.watch]
            watchers += [self._interception.watch, self._store.watch] if self._store else []
            for watch in watchers:
                self._spawn(plugins.keep_running("watching the host", watch))
            for questions in self._questions, self._background:
                self._spawn(plugins.keep_running("path computation", questions.run))
            self._spawn(plugins.keep_running("netlink", partial(self._follow_host, changes)))
            undo.callback(pulse.Pulse(self._site.lag).stop)
            log.info("rsvpd %s is running as %s", __version__, format_address(config.router_id))
            self._running = True
            pulse.notify("READY=1")
            await self._stop.wait()
            self._running = False
            pulse.notify("STOPPING=1")
            if self._keeps_forwarding:
                host.pop_all()
            else:
                await self._drain()
        log.info("stopped, with forwarding left in place" if self._keeps_forwarding else "stopped")

    async def _drain(self) -> None:
        """For as long as LSPs are leaving."""
        roles, began = self.router.lsps.roles, time.monotonic()
        fewest, progress = roles["transit"], began
        if fewest:
            self.handle(events.DrainSet(None, drained=True, lasting=False))
        while fewest and time.monotonic() < min(began + _DRAIN_SECONDS, progress + _STUCK_SECONDS):
            await asyncio.sleep(10 * _POLL_SECONDS)
            if roles["transit"] < fewest:
                fewest, progress = roles["transit"], time.monotonic()

    def _end(self, keep_forwarding: bool | None) -> None:
        self._keeps_forwarding = (
            self._loaded.config.restart.keep_forwarding
            if keep_forwarding is None
            else keep_forwarding
        )
        self._stop.set()

    def _lacks(self) -> list[str]:
        """What stands between the router and readiness."""
        lacks = {
            "it is starting or stopping": not self._running,
            "its topology has no link": self._loaded.source
            and not self.router.node.ted.source.links,
            str(self._forwarding.failure): self._forwarding.failure,
        }
        return [text for text, holds in lacks.items() if holds]

    def _flush_store(self) -> None:
        if self._store:
            self._store.flush()

    def handle(self, event: events.Event) -> None:
        self.handle_all((event,))

    def handle_all(self, happened: Iterable[events.Event]) -> None:
        for action in self.router.handle_all(happened, self._now()):
            match action:
                case actions.Send():
                    self._send(action)
                case actions.Remember():
                    if self._store:
                        self._store.remember(action.table, action.key, action.value)
                case actions.Compute(background=True):
                    self._background.put(action)
                case actions.Compute() | actions.FindRoute():
                    self._questions.put(action)
                case actions.Install() | actions.Uninstall() | actions.Divert():
                    self._forwarding.submit(action)
                case actions.ReadTraffic():
                    self._spawn(self._read_traffic(action))
                case actions.Report():
                    self._journal.add(action)
                case _:
                    self._streams.perform(action)
        wake = self.router.next_wake
        if wake is not None and (self._timer_at is None or wake < self._timer_at):
            if self._timer:
                self._timer.cancel()
            delay = (wake - self._now()) / SECOND
            self._timer, self._timer_at = (
                asyncio.get_running_loop().call_later(delay, self._tick),
                wake,
            )

    def _now(self) -> int:
        return int((self._epoch + time.monotonic()) * SECOND)

    def _tick(self) -> None:
        self._timer_at = None
        self.handle(events.TimePassed())

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _wind_down(self) -> None:
        await self._telemetry.stop()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if not self._keeps_forwarding:
            self.handle(events.Stopping())
            await self._withdraw(self._loaded.source, None)
        await self._streams.close()
        if self._oam:
            self._oam.close()
        if self._socket:
            await self._socket.close(_FAREWELL_SECONDS)
        if self._timer:
            self._timer.cancel()

    # Packets

    def _received(self, batch: Batch) -> None:
        """What had explicit null comes by lo, or by a device of the data plane's."""
        names, other = self._names, events.UNLABELLED
        self.handle_all([events.PacketReceived(names.get(by, other), it) for by, it in batch])

    def _punted(self, batch: oam_socket.Batch) -> None:
        now, punted = self._now(), []
        for name, labelled, packet, age in batch:
            link = name if name in self._by_name and name != "lo" else events.UNLABELLED
            punted.append(events.Punted(link, labelled, packet, now - age))
        self.handle_all(punted)

    def _send(self, send: actions.Send) -> None:
        if self._socket and self._oam and (host := self._by_name.get(send.interface)):
            if send.datagram.protocol == RSVP_PROTOCOL:
                self._socket.send(host, send)
            elif not self._oam.send(host, send):
                self._dropped("send-failed")

    def _dropped(self, reason: str) -> None:
        self.router.node.counters.drops[reason] += 1

    # The host, the topology and the configuration

    async def _follow_host(self, changes: netlink.Changes) -> None:
        while True:
            await self._read_host()
            await changes.wait()

    async def _read_host(self) -> None:
        async with self._host_lock:
            hosts = await netlink.read_interfaces(self._netlink)
            chosen = self._loaded.config.interfaces_among(host.name for host in hosts)
            ours = tuple(host for host in hosts if host.name in chosen)
            await self._interception.prepare(ours)
            self._forwarding.submit(ours)
            if self._socket and self._oam:
                self._socket.listen(ours)
                self._oam.listen(hosts)
            self._by_name = {None: ROUTED, **{host.name: host for host in hosts}}
            self._hosts = {host.index: host for host in hosts}
            self._names = {host.index: host.name for host in hosts if host.name != "lo"}
            self.handle(events.InterfacesChanged(hosts))
            self._telemetry.follow(self.router.node.interfaces.values())

    def _use_topology_of(self, loaded: Configuration) -> None:
        while self._source_tasks:
            self._source_tasks.pop().cancel()
        if loaded.topology or not loaded.source:
            self._topology_changed(loaded.topology or Topology())
        if source := loaded.source:
            jobs = partial(source.watch, self._topology_changed), partial(self._advertise, source)
            self._source_tasks = [
                self._spawn(plugins.keep_running("the topology source", it)) for it in jobs
            ]

    async def _advertise(self, source: TopologySource) -> None:
        while type(source).advertise is not TopologySource.advertise:
            if self._running:  # or a link that has not been looked at would be withdrawn
                node = self.router.node
                links = (it for it in node.interfaces.values() if it.up)
                await source.advertise({it.name: advertisement(node, it) for it in links})
            await asyncio.sleep(_ADVERTISE_SECONDS)

    async def _withdraw(
        self, source: TopologySource | None, successor: TopologySource | None
    ) -> None:
        try:
            if source:
                await source.withdraw(successor)
        except Exception as error:
            log.warning("the topology source failed to withdraw: %s", plugins.explain(error))

    def _topology_changed(self, topology: Topology) -> None:
        self.handle(events.TopologyChanged(topology))
        self._telemetry.follow(self.router.node.interfaces.values())

    async def _reload(self) -> None:
        """Raises `ConfigError`, and then nothing has changed."""
        loaded = await asyncio.to_thread(
            load_configuration, self._path, self._sysctls, self.router.node.router_id
        )
        with loaded.document.located():
            self.router.check(loaded.config)
            if loaded.config.speaks_rsvp and not self._speaks_rsvp:
                raise Invalid(
                    "it began as a PCEP server only, so this needs a restart", "interfaces"
                )
        keys: tuple[str, ...] = ("http",)
        try:
            await self._site.configure(loaded.config.http)
            keys = "serve", "pcep"
            await self._streams.configure(loaded.config, loaded.certificates)
        except Unavailable as error:
            await self._site.configure(self._loaded.config.http)
            raise ConfigError(loaded.document.place(Invalid(str(error), *keys))) from None
        former, self._loaded = self._loaded, loaded
        self._use_topology_of(loaded)
        self.handle(events.Reconfigured(loaded.config))
        await self._read_host()
        while self.router.sources.reconfiguring:
            await asyncio.sleep(_POLL_SECONDS)
        await self._withdraw(former.source, loaded.source)
        self._journal.add(actions.Report(self._now(), "reload", "", f"applied {self._path}"))

    async def _reload_on_signal(self) -> None:
        try:
            await self._reload()
        except ConfigError as error:
            text = f"keeping the running configuration: {error}"
            self._journal.add(actions.Report(self._now(), "reload", "", text, warning=True))

    async def _read_traffic(self, asked: actions.ReadTraffic) -> None:
        (traffic,) = await self._forwarding.traffic([asked.name])
        self.handle(events.TrafficRead(asked.ticket, traffic.octets if traffic else None))

    async def _find_route(self, asked: actions.FindRoute) -> events.RouteFound:
        ours = self.router.node.interfaces
        speaking = [index for index, it in self._hosts.items() if it.name in ours and it.up]
        route = await netlink.find_route(self._netlink, asked.address, speaking, self._hosts)
        if route is None:
            return events.RouteFound(asked.ticket, None)
        name = self._hosts[route.interface].name if route.interface in self._hosts else None
        return events.RouteFound(asked.ticket, name, route.gateway, route.doubtful)

    # Operators

    async def _answer(self, request: dict[str, Any]) -> AsyncGenerator[Row | None, None]:
        if request.get("command") == "events":
            async for report in self._journal.read(bool(request.get("follow"))):
                yield report
        elif request.get("command") == "stop":
            asyncio.get_running_loop().call_later(
                _POLL_SECONDS, self._end, True if request.get("keep_forwarding") else None
            )
            yield {"pid": os.getpid()}
        elif request.get("command") == "reload":
            await self._reload()
            yield {"file": str(self._path)}
        elif request.get("command") == "samples":
            pacer = Pacer()
            for name, labels, value in await self._site.samples():
                yield {"name": name, "labels": labels, "value": value}
                await pacer.breathe()
        else:
            async for rows in self._run_command(request):
                await self._complete(request, rows)
                for row in rows or (None,):
                    yield row
            self._flush_store()
            if self._store and self._store.trouble and request.get("command") in _IF_NOT_STORED:
                yield {"warning": f"{_IF_NOT_STORED[request['command']]}: {self._store.trouble}"}

    async def _run_command(self, request: dict[str, Any]) -> AsyncGenerator[list[Row], None]:
        """Its rows, some at a time."""
        pacer, rows = Pacer(), []
        drops = await self._meter.drops() if request.get("view") == "counters" else []
        for row in run_command(self.router, self.handle, request, drops):
            if row is WAITING:
                await asyncio.sleep(_POLL_SECONDS)
            elif row:
                rows.append(row)
            if await pacer.breathe() or len(rows) >= AT_ONCE or (rows and row is WAITING):
                yield rows
                rows = []
        yield rows

    async def _complete(self, request: dict[str, Any], rows: list[Row]) -> None:
        """Add what only the host knows."""
        await self._meter.fill_in(rows)
        for row in rows if request.get("view") == "interfaces" else ():
            row["obstacles"] = self._interception.obstacles.get(row["name"], [])
            row["dataplane"] = self._forwarding.name

"""The daemon: it feeds a `Router` from the host, and carries out what the router asks."""

import asyncio
import gc
import logging
import os
import signal
import time
from collections.abc import AsyncGenerator, Coroutine, Iterable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, TypeAlias

from pyroute2 import AsyncIPRoute

from rsvpd import __version__
from rsvpd.address import format_address
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.daemon import netlink, plugins
from rsvpd.daemon.commands import WAITING, run_command
from rsvpd.daemon.configuration import Configuration, load_configuration
from rsvpd.daemon.control import ControlServer
from rsvpd.daemon.forwarding import Forwarding
from rsvpd.daemon.intercept import Interception
from rsvpd.daemon.journal import Journal
from rsvpd.daemon.pacer import Pacer
from rsvpd.daemon.rsvp_socket import ROUTED, Batch, RsvpSocket
from rsvpd.daemon.store import Store
from rsvpd.daemon.streams import Streams
from rsvpd.daemon.sysctl import ProcSysctls
from rsvpd.daemon.telemetry import Telemetry, advertisement
from rsvpd.paths.topology import Topology
from rsvpd.plugin import TopologySource, Unavailable
from rsvpd.router.router import Router
from rsvpd.router.status import Row
from rsvpd.signaling import actions, events
from rsvpd.units import SECOND

log = logging.getLogger("rsvpd")

Questions: TypeAlias = asyncio.Queue[actions.Compute | actions.FindRoute]

_FAREWELL_SECONDS = 5
_YOUNG_OBJECTS = 10_000
_POLL_SECONDS = 0.002
_ADVERTISE_SECONDS = 0.1


async def serve(path: Path) -> None:
    """Until SIGTERM or SIGINT. Raises `ConfigError` or `Unavailable`."""
    sysctls = ProcSysctls()
    loaded = load_configuration(path, sysctls)
    if not loaded.config.router_id:
        log.info("the router ID will be the first address on lo")
        loaded = load_configuration(path, sysctls, await netlink.await_router_id())
    daemon = Daemon(path, loaded, sysctls)
    gc.freeze()  # what has been imported and loaded need never be looked at again
    gc.set_threshold(_YOUNG_OBJECTS)
    await daemon.run()


class Daemon:
    def __init__(self, path: Path, loaded: Configuration, sysctls: ProcSysctls) -> None:
        """Nothing on the host is touched until `run`."""
        self._path, self._loaded, self._sysctls = path, loaded, sysctls
        self._epoch = time.time() - time.monotonic()  # so that times read as dates, yet never jump
        self.router = Router(self._loaded.config, self._now(), Random())
        self._speaks_rsvp = self._loaded.config.speaks_rsvp
        self._socket: RsvpSocket | None = None
        self._journal = Journal()
        self._forwarding = Forwarding(self.handle_all)
        self._telemetry = Telemetry(self._loaded.context, self._forwarding.lsp_octets, self.handle)
        self._streams = Streams(self.handle)
        self._questions: Questions = asyncio.Queue()
        self._background: Questions = asyncio.Queue()
        self._hosts: dict[int, events.HostInterface] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at: int | None = None
        self._topology_watch: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._host_lock = asyncio.Lock()
        self._by_name: dict[str | None, events.HostInterface] = {None: ROUTED}
        self._store: Store | None = None
        self._stop = asyncio.Event()
        self._keeps_forwarding = False

    async def run(self) -> None:
        config, loop = self._loaded.config, asyncio.get_running_loop()
        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, self._end, None)
        loop.add_signal_handler(signal.SIGUSR1, self._end, True)
        loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload_on_signal()))
        async with AsyncExitStack() as undo:
            if self._speaks_rsvp:
                self._socket = RsvpSocket(self._received, self._dropped, self._flush_store)
            self._netlink = await undo.enter_async_context(AsyncIPRoute())
            control = ControlServer(Path(config.control_socket), self._answer)
            undo.callback(control.close)
            if self._speaks_rsvp:
                self._store = Store(Path(config.state_dir or ""))
                undo.push_async_callback(self._store.close)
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
            stored, inherited = (
                self._store.take() if self._store else {},
                self._forwarding.inherited,
            )
            self.handle(events.Started(stored, inherited))
            if self._socket:
                self._socket.start()
            self._spawn(self._forwarding.run())
            for queue in self._questions, self._background:
                work = partial(self._answer_questions, queue)
                self._spawn(plugins.keep_running("path computation", work))
            self._spawn(plugins.keep_running("netlink", partial(self._follow_host, changes)))
            self._spawn(plugins.keep_running("advertising", self._advertise))
            await control.start()
            log.info("rsvpd %s is running as %s", __version__, format_address(config.router_id))
            await self._stop.wait()
            if self._keeps_forwarding:
                host.pop_all()
        log.info("stopped, with forwarding left in place" if self._keeps_forwarding else "stopped")

    def _end(self, keep_forwarding: bool | None) -> None:
        self._keeps_forwarding = (
            self._loaded.config.restart.keep_forwarding
            if keep_forwarding is None
            else keep_forwarding
        )
        self._stop.set()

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
                    self._background.put_nowait(action)
                case actions.Compute() | actions.FindRoute():
                    self._questions.put_nowait(action)
                case actions.Install() | actions.Uninstall():
                    self._forwarding.submit(action)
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
        await self._streams.close()
        if self._socket:
            await self._socket.close(_FAREWELL_SECONDS)
        if self._timer:
            self._timer.cancel()

    # Packets

    def _received(self, batch: Batch) -> None:
        hosts = self._hosts
        self.handle_all(
            [
                events.PacketReceived(
                    hosts[index].name if index in hosts else f"#{index}", datagram
                )
                for index, datagram in batch
            ]
        )

    def _send(self, send: actions.Send) -> None:
        if self._socket and (host := self._by_name.get(send.interface)):
            self._socket.send(host, send.next_hop, send.datagram)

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
            if self._socket:
                self._socket.listen(ours)
            self._by_name = {None: ROUTED, **{host.name: host for host in hosts}}
            self._hosts = {host.index: host for host in hosts}
            self.handle(events.InterfacesChanged(hosts))
            self._telemetry.follow(self.router.node.interfaces.values())

    def _use_topology_of(self, loaded: Configuration) -> None:
        for warning in loaded.warnings:
            log.warning("%s", warning)
        if self._topology_watch:
            self._topology_watch.cancel()
        if loaded.topology or not loaded.source:
            self._topology_changed(loaded.topology or Topology())
        if loaded.source:
            watch = partial(loaded.source.watch, self._topology_changed)
            self._topology_watch = self._spawn(plugins.keep_running("the topology source", watch))

    async def _advertise(self) -> None:
        while True:
            source, interfaces = self._loaded.source, self.router.node.interfaces
            if source and type(source).advertise is not TopologySource.advertise:
                await source.advertise(
                    {it.name: advertisement(it) for it in interfaces.values() if it.up}
                )
            await asyncio.sleep(_ADVERTISE_SECONDS)

    def _topology_changed(self, topology: Topology) -> None:
        self.handle(events.TopologyChanged(topology))
        self._telemetry.follow(self.router.node.interfaces.values())

    async def _reload(self) -> list[str]:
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
        try:
            await self._streams.configure(loaded.config, loaded.certificates)
        except Unavailable as error:
            raise ConfigError(loaded.document.place(Invalid(str(error), "serve", "pcep"))) from None
        self._loaded = loaded
        self._use_topology_of(loaded)
        self.handle(events.Reconfigured(loaded.config))
        await self._read_host()
        self._journal.add(actions.Report(self._now(), "reload", "", f"applied {self._path}"))
        return loaded.warnings

    async def _reload_on_signal(self) -> None:
        try:
            await self._reload()
        except ConfigError as error:
            text = f"keeping the running configuration: {error}"
            self._journal.add(actions.Report(self._now(), "reload", "", text, warning=True))

    # Questions, from the router and from operators

    async def _answer_questions(self, queue: Questions) -> None:
        pacer = Pacer()
        while True:
            question = await queue.get()
            if isinstance(question, actions.Compute):
                result = await pacer.finish(question.search(self.router.node.ted.topology()))
                self.handle(events.Computed(question.ticket, result))
            else:
                route = await netlink.find_route(self._netlink, question.address)
                index, gateway = route or (0, None)
                name = self._hosts[index].name if index in self._hosts else None
                self.handle(events.RouteFound(question.ticket, name, gateway))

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
            yield {"file": str(self._path), "warnings": await self._reload()}
        else:
            pacer = Pacer()
            for row in run_command(self.router, self.handle, request):
                if row is WAITING:
                    await asyncio.sleep(_POLL_SECONDS)
                    continue
                if row and request.get("view") == "interfaces":
                    row["obstacles"] = self._interception.obstacles.get(row["name"], [])
                    row["dataplane"] = self._forwarding.name
                yield row
                await pacer.breathe()
            self._flush_store()
            if self._store and self._store.trouble and request.get("command") == "tunnel-add":
                yield {"warning": f"it will not survive a restart: {self._store.trouble}"}

"""The data plane in use, and the queue that gives it its changes in order."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rsvpd.daemon import plugins
from rsvpd.daemon.pacer import Pacer
from rsvpd.plugin import Context, DataPlane, LabelTaken, PrefixRoute, Traffic, Unavailable
from rsvpd.signaling.actions import (
    Divert,
    ForwardingEntry,
    Install,
    Match,
    NextHop,
    TunnelRoute,
    Uninstall,
)
from rsvpd.signaling.events import ForwardingLost, HostInterface, Installed

log = logging.getLogger("rsvpd")

_PATIENCE_SECONDS = 10
_MOST_INSTALLS = 1024  # at one go: after a failure, packets move before any message is built
_ANSWERS = 64
_MEND_SECONDS = 0.25

AUTOMATIC = "kernel", "ebpf", "userspace"  # the first that can start

Change = Install | Uninstall | Divert | tuple[HostInterface, ...] | None  # None: look at the host


class Forwarding:
    def __init__(self, tell: Callable[[Sequence[Installed | ForwardingLost]], None]) -> None:
        self.name = "none"
        self._plane: DataPlane | None = None
        self.failure: Unavailable | None = None
        self._tell = tell
        self._changes: deque[Change] = deque()
        self._news = asyncio.Event()
        self._told_of_sharing = False
        self.inherited: frozenset[Match] = frozenset()

    async def start(self, choice: str, context: Context) -> None:
        """Raises `Unavailable` if the one that was named cannot start."""
        if choice == "auto":
            await self._choose(context)
        elif choice != "none":
            await self._open(choice, context)

    def submit(self, change: Change) -> None:
        self._changes.append(change)
        self._news.set()

    def send(self, next_hop: NextHop, frame: bytes) -> bool:
        try:  # `_logged` would cost as much as the sending
            return bool(self._plane and self._plane.send(next_hop, frame))
        except Exception as error:
            log.warning("the %s data plane: %s", self.name, plugins.explain(error))
        return False

    async def watch(self) -> None:
        """Only between changes, since the host differs from the tables until they are all made."""
        while self._plane:
            await asyncio.sleep(_MEND_SECONDS)
            if not self._changes:
                self.submit(None)

    async def lsp_octets(self, interface: str) -> int | None:
        return await self._plane.lsp_octets(interface) if self._plane else None

    async def traffic(self, matches: Sequence[int | str]) -> Sequence[Traffic | None]:
        with self._logged():
            if self._plane:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    return await self._plane.traffic(matches)
        return [None] * len(matches)

    async def drops(self) -> Mapping[str, int]:
        with self._logged():
            if self._plane:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    return await self._plane.drops()
        return {}

    async def run(self) -> None:
        changes, pacer = self._changes, Pacer()
        while True:
            if not changes:
                self._news.clear()
                await self._news.wait()
            installs: list[Install] = []
            while changes and isinstance(changes[0], Install) and len(installs) < _MOST_INSTALLS:
                installs.append(changes[0])
                changes.popleft()
            if installs:
                answers = await self._install(installs)
                for start in range(0, len(answers), _ANSWERS):
                    self._tell(answers[start : start + _ANSWERS])
                    await pacer.breathe()
            else:
                await self._apply(changes.popleft(), pacer)

    async def stop(self) -> None:
        try:
            if self._plane:
                await self._plane.stop()
        except Exception as error:
            log.warning(
                "the %s data plane did not stop cleanly: %s", self.name, plugins.explain(error)
            )

    async def _choose(self, context: Context) -> None:
        reasons: list[str] = []
        for name in AUTOMATIC:
            try:
                await self._open(name, context)
            except Unavailable as error:
                reasons.append(f"not {name}, since {error}")
            else:
                log.info("data plane: %s", "; ".join([name, *reasons]))
                return
        self.failure = Unavailable(f"there is no data plane: {'; '.join(reasons)}")
        log.warning("%s", self.failure)

    async def _open(self, name: str, context: Context) -> None:
        try:
            plane: DataPlane = plugins.find("dataplane", name)(context)
            self.inherited = frozenset(await plane.start())
        except Exception as error:
            raise Unavailable(plugins.explain(error)) from None
        self.name, self._plane = name, plane

    async def _install(self, installs: list[Install]) -> list[Installed]:
        entries = [entry for install in installs for entry in install.entries]
        outcomes: Sequence[Exception | None] = [self.failure] * len(entries)
        try:
            if self._plane:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    outcomes = await self._install_in(self._plane, entries)
        except Exception as error:
            outcomes = [_plainly(error)] * len(entries)
        if not any(outcomes):
            return [Installed(install.ticket) for install in installs]
        answers, each = [], iter(outcomes)
        for install in installs:
            failure = next(filter(None, [next(each, None) for _ in install.entries]), None)
            answers.append(
                Installed(
                    install.ticket,
                    plugins.explain(failure) if failure else None,
                    isinstance(failure, LabelTaken),
                )
            )
        return answers

    async def _install_in(
        self, plane: DataPlane, entries: list[ForwardingEntry | TunnelRoute]
    ) -> Sequence[Exception | None]:
        """Tunnels first, so that the rest can be one batch."""
        failures: dict[int, Exception] = {}
        pacer = Pacer()
        for place, entry in enumerate(entries):
            if isinstance(entry, TunnelRoute):
                try:
                    await plane.install_tunnel(entry)
                except Exception as error:
                    failures[place] = error
                await pacer.breathe()
            elif isinstance(entry, PrefixRoute) and len(entry.shares) > 1:
                self._check_sharing(plane)
        batch = [it for it in entries if not isinstance(it, TunnelRoute)]
        answers: list[Exception | None] = []
        for start in range(0, len(batch), _MOST_INSTALLS):  # one tunnel may have many autoroutes
            answers += await plane.install_all(batch[start : start + _MOST_INSTALLS])
            await pacer.breathe()
        outcomes = iter(answers)
        return [
            failures.get(place) if isinstance(it, TunnelRoute) else next(outcomes)
            for place, it in enumerate(entries)
        ]

    def _check_sharing(self, plane: DataPlane) -> None:
        if type(plane).install_tunnel is DataPlane.install_tunnel and not self._told_of_sharing:
            self._told_of_sharing = True
            log.warning("the %s data plane gives a shared prefix to its heaviest tunnel", self.name)

    async def _apply(self, change: Change, pacer: Pacer) -> None:
        if not (plane := self._plane):
            return
        with self._logged():
            async with asyncio.timeout(_PATIENCE_SECONDS):
                if change is None:
                    if lost := await plane.mend():
                        self._tell([ForwardingLost(tuple(lost))])
                elif isinstance(change, tuple):
                    await plane.attach(change)
                elif isinstance(change, Divert):
                    await plane.divert(change.interface, change.address, change.diverted)
                for match in change.matches if isinstance(change, Uninstall) else ():
                    if isinstance(match, str):
                        await plane.uninstall_tunnel(match)
                    else:
                        await plane.uninstall(match)
                    await pacer.breathe()

    @contextmanager
    def _logged(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("the %s data plane: %s", self.name, plugins.explain(_plainly(error)))


def _plainly(error: Exception) -> Exception:
    return (
        Unavailable(f"no answer in {_PATIENCE_SECONDS} s")
        if isinstance(error, TimeoutError)
        else error
    )

"""The data plane in use, and the queue that gives it its changes in order."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence

from rsvpd.daemon import plugins
from rsvpd.daemon.pacer import Pacer
from rsvpd.plugin import Context, DataPlane, LabelTaken, Prefix, Unavailable
from rsvpd.signaling.actions import Install, Uninstall
from rsvpd.signaling.events import HostInterface, Installed

log = logging.getLogger("rsvpd")

_PATIENCE_SECONDS = 10
_MOST_INSTALLS = 1024  # at one go: after a failure, packets move before any message is built
_ANSWERS = 64

Change = Install | Uninstall | tuple[HostInterface, ...]


class Forwarding:
    def __init__(self, installed: Callable[[list[Installed]], None]) -> None:
        self.name = "none"
        self._plane: DataPlane | None = None
        self.failure: Unavailable | None = None
        self._installed = installed
        self._changes: deque[Change] = deque()
        self._news = asyncio.Event()
        self.inherited: frozenset[int | Prefix] = frozenset()

    async def start(self, choice: str, context: Context) -> None:
        """Raises `Unavailable` if the one that was named cannot start."""
        if choice == "auto":
            await self._choose(context)
        elif choice != "none":
            await self._open(choice, context)

    def submit(self, change: Change) -> None:
        self._changes.append(change)
        self._news.set()

    async def lsp_octets(self, interface: str) -> int | None:
        return await self._plane.lsp_octets(interface) if self._plane else None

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
                    self._installed(answers[start : start + _ANSWERS])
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
        try:
            await self._open("kernel", context)
            log.info("data plane: kernel, since this kernel has MPLS")
        except Unavailable as no_kernel:
            try:
                await self._open("userspace", context)
                log.info("data plane: userspace, which is for labs, since %s", no_kernel)
            except Unavailable as no_userspace:
                self.failure = Unavailable(f"there is no data plane: {no_kernel}; {no_userspace}")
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
                    outcomes = await self._plane.install_all(entries)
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

    async def _apply(self, change: Change, pacer: Pacer) -> None:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                if self._plane and isinstance(change, tuple):
                    await self._plane.attach(change)
                elif self._plane and isinstance(change, Uninstall):
                    for match in change.matches:
                        await self._plane.uninstall(match)
                        await pacer.breathe()
        except Exception as error:
            log.warning("the %s data plane: %s", self.name, plugins.explain(_plainly(error)))


def _plainly(error: Exception) -> Exception:
    return (
        Unavailable(f"no answer in {_PATIENCE_SECONDS} s")
        if isinstance(error, TimeoutError)
        else error
    )

"""The data plane in use, and the queue that gives it one change at a time."""

import asyncio
import logging
from collections.abc import Callable

from rsvpd.daemon import plugins
from rsvpd.plugin import Context, DataPlane, LabelTaken, Unavailable
from rsvpd.signaling.actions import Install, Uninstall
from rsvpd.signaling.events import HostInterface, Installed

log = logging.getLogger("rsvpd")

_PATIENCE_SECONDS = 10
_BATCH = 32

Change = Install | Uninstall | tuple[HostInterface, ...]


class Forwarding:
    def __init__(self, installed: Callable[[Installed], None]) -> None:
        self.name = "none"
        self._plane: DataPlane | None = None
        self._failure: Unavailable | None = None
        self._installed = installed
        self._changes: asyncio.Queue[Change] = asyncio.Queue()

    async def start(self, choice: str, context: Context) -> None:
        """Raises `Unavailable` if the one that was named cannot start."""
        if choice == "auto":
            await self._choose(context)
        elif choice != "none":
            await self._open(choice, context)

    def submit(self, change: Change) -> None:
        self._changes.put_nowait(change)

    async def lsp_octets(self, interface: str) -> int | None:
        return await self._plane.lsp_octets(interface) if self._plane else None

    async def run(self) -> None:
        while True:
            for _ in range(_BATCH):
                change = await self._changes.get()
                error = await self._apply(change)
                if isinstance(change, Install):
                    taken = isinstance(error, LabelTaken)
                    self._installed(
                        Installed(change.ticket, plugins.explain(error) if error else None, taken)
                    )
                elif error:
                    log.warning("the %s data plane: %s", self.name, plugins.explain(error))
            await asyncio.sleep(0)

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
                self._failure = Unavailable(f"there is no data plane: {no_kernel}; {no_userspace}")
                log.warning("%s", self._failure)

    async def _open(self, name: str, context: Context) -> None:
        try:
            plane: DataPlane = plugins.find("dataplane", name)(context)
            await plane.start()
        except Exception as error:
            raise Unavailable(plugins.explain(error)) from None
        self.name, self._plane = name, plane

    async def _apply(self, change: Change) -> Exception | None:
        if self._plane is None:
            return self._failure if isinstance(change, Install) and change.entries else None
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                if isinstance(change, tuple):
                    await self._plane.attach(change)
                else:
                    apply = (
                        self._plane.install
                        if isinstance(change, Install)
                        else self._plane.uninstall
                    )
                    for entry in change.entries:
                        await apply(entry)
        except TimeoutError:
            return Unavailable(f"no answer in {_PATIENCE_SECONDS} s")
        except Exception as error:
            return error
        return None

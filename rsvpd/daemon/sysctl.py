"""Kernel settings that are changed only if need be, and put back, even by a later daemon."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from rsvpd.plugin import Unavailable

_ROOT = Path("/proc/sys")


def dotted(path: str) -> str:
    """As sysctl(8) names it."""
    return path.translate(str.maketrans("/.", "./"))


class ProcSysctls:
    def __init__(self) -> None:
        self._originals: dict[str, int] = {}
        self._remember: Callable[[str, Any], None] = lambda path, value: None
        self._host = ""

    def resume(self, stored: Mapping[str, Any], remember: Callable[[str, Any], None]) -> None:
        """Take over what an earlier daemon changed, if in this boot and this namespace."""
        self._remember = remember
        with suppress(OSError):
            boot = (_ROOT / "kernel/random/boot_id").read_text().strip()
            self._host = f"{boot} {Path('/proc/self/ns/net').stat().st_ino}"
        for path, entry in stored.items():
            ours = self._host and path.startswith("net/") and ".." not in path.split("/")
            match entry:
                case [self._host, int(original)] if ours:
                    self._originals[path] = original
                case _:
                    remember(path, None)

    def get(self, path: str) -> int | None:
        try:
            return int((_ROOT / path).read_text())
        except (OSError, ValueError):
            return None

    def set(self, path: str, value: int) -> None:
        before = self.get(path)
        if before == value:
            return
        try:
            (_ROOT / path).write_text(str(value))
        except OSError as error:
            name = dotted(path)
            problem = f"{name} is {before} and cannot be set ({error.strerror})"
            raise Unavailable(f"{problem}; run: sysctl -w {name}={value}") from None
        if before is not None and path not in self._originals:
            self._originals[path] = before
            self._remember(path, [self._host, before])

    def can_set(self, path: str) -> bool:
        try:
            (_ROOT / path).open("a").close()
        except OSError:
            return False
        return True

    def keep(self, under: str) -> None:
        self._forget(under)

    def names(self, path: str) -> list[str]:
        return sorted(entry.name for entry in (_ROOT / path).iterdir())

    def restore(self, under: str = "") -> None:
        """Put back the settings whose path starts so, the latest first."""
        for path, original in reversed(self._forget(under).items()):
            with suppress(OSError):  # its interface may be gone
                (_ROOT / path).write_text(str(original))

    def _forget(self, under: str) -> dict[str, int]:
        forgotten = {path: it for path, it in self._originals.items() if path.startswith(under)}
        for path in forgotten:
            del self._originals[path]
            self._remember(path, None)
        return forgotten

"""Kernel settings that are changed only if need be, and put back."""

from contextlib import suppress
from pathlib import Path

from rsvpd.plugin import Unavailable

_ROOT = Path("/proc/sys")


def dotted(path: str) -> str:
    """As sysctl(8) names it."""
    return path.translate(str.maketrans("/.", "./"))


class ProcSysctls:
    def __init__(self) -> None:
        self._originals: dict[str, int] = {}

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
        if before is not None:
            self._originals.setdefault(path, before)

    def can_set(self, path: str) -> bool:
        try:
            (_ROOT / path).open("a").close()
        except OSError:
            return False
        return True

    def keep(self, under: str) -> None:
        self._originals = {p: was for p, was in self._originals.items() if not p.startswith(under)}

    def names(self, path: str) -> list[str]:
        return sorted(entry.name for entry in (_ROOT / path).iterdir())

    def restore(self, under: str = "") -> None:
        """Put back the settings whose path starts so, the latest first."""
        for path in [path for path in reversed(self._originals) if path.startswith(under)]:
            with suppress(OSError):  # its interface may be gone
                (_ROOT / path).write_text(str(self._originals.pop(path)))

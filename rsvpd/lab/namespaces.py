"""Network namespaces with no name: each lasts only while a process or a descriptor holds it."""

import ctypes
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rsvpd.plugin import Unavailable

_NEWUSER, _NEWNET = 0x10000000, 0x40000000
_PR_SET_PDEATHSIG, _PR_SET_TIMERSLACK = 1, 29

_libc = ctypes.CDLL(None, use_errno=True)


def _call(function: str, *arguments: int) -> None:
    if getattr(_libc, function)(*map(ctypes.c_long, arguments)) < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def leave_the_host() -> None:
    """Move this process to a new network namespace; without privileges, by way of a user one."""
    try:
        try:
            _call("unshare", _NEWNET)
        except PermissionError:
            user, group = os.geteuid(), os.getegid()
            _call("unshare", _NEWUSER)
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"0 {user} 1")
            Path("/proc/self/gid_map").write_text(f"0 {group} 1")
            _call("unshare", _NEWNET)
    except OSError as error:
        advice = "a lab needs root, or a kernel that allows user namespaces"
        raise Unavailable(f"cannot make a network namespace ({error.strerror}): {advice}") from None


def _current() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


class Namespace:
    def __init__(self) -> None:
        home = _current()
        _call("unshare", _NEWNET)
        self.descriptor = _current()
        _call("setns", home, _NEWNET)
        os.close(home)

    @property
    def path(self) -> str:
        return f"/proc/{os.getpid()}/fd/{self.descriptor}"

    def enter(self) -> None:
        _call("setns", self.descriptor, _NEWNET)

    @contextmanager
    def entered(self) -> Iterator[None]:
        home = _current()
        self.enter()
        try:
            yield
        finally:
            _call("setns", home, _NEWNET)
            os.close(home)

    def inhabitants(self) -> list[int]:
        """The processes in it."""
        own = os.fstat(self.descriptor)
        found = []
        for path in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.path.samestat((path / "ns/net").stat(), own):
                    found.append(int(path.name))
        return found


def join(supervisor: int, namespace: str) -> None:
    """Move this process into a namespace that a lab's supervisor holds."""
    user = Path(f"/proc/{supervisor}/ns/user")
    network = os.open(namespace, os.O_RDONLY)
    if not user.samefile("/proc/self/ns/user"):
        _call("setns", os.open(user, os.O_RDONLY), _NEWUSER)
    _call("setns", network, _NEWNET)


def die_with_parent() -> None:
    _call("prctl", _PR_SET_PDEATHSIG, signal.SIGTERM, 0, 0, 0)


def wake_on_time() -> None:
    """Linux lets a sleep run 50 µs over unless it is told not to."""
    _call("prctl", _PR_SET_TIMERSLACK, 1, 0, 0, 0)

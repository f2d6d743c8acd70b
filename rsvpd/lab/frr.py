"""FRR's daemons inside one router of a lab, kept apart from any FRR that the host runs."""

import os
import shlex
import shutil
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from rsvpd.plugin import Unavailable

_PATIENCE_SECONDS = 30
_POLL_SECONDS = 0.05
_END = bytes(3)  # then one octet of status

# FRR's daemons meet, and keep state, in these places whatever their options say.
_FIXED_PLACES = Path("/run/frr"), Path("/var/lib/frr"), Path("/var/tmp/frr")


def find_frr(*daemons: str) -> Path:
    """The root that FRR is installed or unpacked under."""
    root = Path(os.environ.get("RSVPD_FRR_ROOT") or "/").absolute()
    for daemon in daemons:
        if not os.access(_program(root, daemon), os.X_OK):
            raise Unavailable(
                f"a lab with an IGP needs FRR, and there is no {_program(root, daemon)}: "
                "install the frr package, or set RSVPD_FRR_ROOT to where one is unpacked"
            )
    if not shutil.which("unshare"):
        raise Unavailable("a lab with an IGP needs the unshare command, from util-linux")
    return root


def _program(root: Path, daemon: str) -> Path:
    places = [root / "usr" / folder / "frr" / daemon for folder in ("lib", "libexec")]
    return next(filter(Path.exists, places), places[0])


class Frr:
    def __init__(self, root: Path, folder: Path) -> None:
        self._root, self.folder = root, folder
        self._etc = folder / "etc"
        if not self._etc.exists():
            self._make_etc()
        # From 10.0 on, mgmtd takes zebra's commands. 9.x has one too, which serves only staticd.
        self.managed = b"frr-zebra" in _contents(_program(root, "mgmtd"))

    def _make_etc(self) -> None:
        """FRR reads /etc/frr, and insists on a group that an unpacked package has not made."""
        self._etc.mkdir(parents=True)
        (self._etc / "frr").symlink_to(self.folder)
        (self._etc / "passwd").write_text("root:x:0:0::/:\n")
        (self._etc / "group").write_text("root:x:0:\nfrrvty:x:0:root\n")
        for kept in filter(Path.exists, (Path("/etc/ld.so.cache"), Path("/etc/localtime"))):
            shutil.copy(kept, self._etc)

    def file(self, daemon: str, kind: str) -> Path:
        return self.folder / f"{daemon}.{kind}"

    def command(self, daemon: str, *options: str) -> list[str]:
        """Runs a daemon in the foreground. It logs to standard output."""
        words = [
            *(*self._loader(), str(_program(self._root, daemon))),
            *("-u", "root", "-g", "root", "-P", "0", "-i", str(self.file(daemon, "pid"))),
            *("--vty_socket", str(self.folder), "--log", "stdout", *options),
        ]
        if daemon != "mgmtd":
            words += ["-z", str(self.folder / "zserv")]
        if modules := next(self._root.glob("usr/lib/*/frr/modules"), None):
            words += ["--moduledir", str(modules)]
        script = "; ".join(map(shlex.join, [*self._mounts(), ["exec", *words]]))
        return ["unshare", "--mount", "sh", "-ec", script]

    def _loader(self) -> list[str]:
        """What makes an unpacked FRR use the libraries beside it, its C library included."""
        folders = [it for top in ("usr/lib", "lib") for it in self._root.glob(f"{top}/*-linux-*")]
        libraries = os.pathsep.join(f"{it}{os.pathsep}{it}/frr" for it in folders)
        loaders = [loader for it in folders for loader in it.glob("ld-linux*")]
        if self._root == Path("/"):
            return []
        if loaders:
            return [str(loaders[0]), "--library-path", libraries]
        return ["env", f"LD_LIBRARY_PATH={libraries}"]

    def _mounts(self) -> Iterator[list[str]]:
        for place in _FIXED_PLACES:
            covered = place if place.is_dir() else place.parent
            if covered.is_dir() and covered not in (*self.folder.parents, *self._root.parents):
                yield ["mount", "-n", "-t", "tmpfs", "none", str(covered)]
            yield ["mkdir", "-p", str(place)]
            yield ["mount", "-n", "--bind", str(self.folder), str(place)]
        if (self._root / "usr/share/yang").is_dir():  # libyang looks only there
            yield ["mount", "-n", "--bind", str(self._root / "usr/share"), "/usr/share"]
        yield ["mount", "-n", "--bind", str(self._etc), "/etc"]

    def configure(self, lines: Iterable[str], daemon: str = "zebra") -> None:
        """Change a daemon's configuration. Raises `Unavailable` if it cannot be done."""
        if not self.managed or daemon != "zebra":
            return self._insist(daemon, "configure terminal", *lines)
        # As vtysh loads a file: under mgmtd's lock, and as one transaction.
        start, commit = "XFRR_start_configuration", "XFRR_end_configuration"
        return self._insist("mgmtd", "configure terminal file-lock", start, *lines, commit)

    def _insist(self, daemon: str, *lines: str) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                self._say(daemon, *lines)
            except OSError as error:
                raise Unavailable(f"FRR's {daemon} does not answer: {error}") from None
            except Unavailable as refusal:
                if "locked" not in str(refusal) or time.monotonic() > deadline:
                    raise
                time.sleep(_POLL_SECONDS)
            else:
                return

    def ask(self, daemon: str, *lines: str) -> str | None:
        """The answer to the last line, or None if the daemon is not running."""
        try:
            return self._say(daemon, *lines)
        except OSError:
            return None

    def connect(self, daemon: str) -> "Session":
        """Raises OSError."""
        return Session(daemon, self.file(daemon, "vty"))

    def _say(self, daemon: str, *lines: str) -> str:
        with closing(self.connect(daemon)) as session:
            return session.say("enable", *lines)


class Session:
    """With one daemon, as vtysh has it."""

    def __init__(self, daemon: str, path: Path) -> None:
        self._daemon, self._vty = daemon, socket.socket(socket.AF_UNIX)
        self._vty.settimeout(_PATIENCE_SECONDS)
        try:
            self._vty.connect(str(path))
        except OSError:
            self.close()
            raise

    def say(self, *lines: str) -> str:
        """The answer to the last line. Raises OSError, or `Unavailable` if one is refused."""
        for line in lines:
            self._vty.sendall(line.encode() + b"\0")
            said = b""
            while said[-4:-1] != _END:
                if not (more := self._vty.recv(2**16)):
                    raise ConnectionResetError("it has ended")
                said += more
            text = said[:-4].decode(errors="replace")
            if said[-1]:
                raise Unavailable(f"FRR's {self._daemon} refused `{line.strip()}`: {text.strip()}")
        return text

    def close(self) -> None:
        self._vty.close()


def _contents(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""

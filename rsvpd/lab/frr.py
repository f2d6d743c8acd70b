"""FRR's daemons inside one router of a lab, kept apart from any FRR that the host runs."""

import os
import shlex
import shutil
import socket
from pathlib import Path

from rsvpd.plugin import Unavailable

_PATIENCE_SECONDS = 30
_END = bytes(3)  # then one octet of status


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
        folder.mkdir(exist_ok=True)
        (folder / "group").write_text("root:x:0:\nfrrvty:x:0:root\n")

    def file(self, daemon: str, kind: str) -> Path:
        return self.folder / f"{daemon}.{kind}"

    def command(self, daemon: str, *options: str) -> list[str]:
        """Runs a daemon in the foreground. It logs to standard output."""
        words = [
            *(str(_program(self._root, daemon)), "-u", "root", "-g", "root", "-P", "0"),
            *("-f", str(self.file(daemon, "conf")), "-i", str(self.file(daemon, "pid"))),
            *("-z", str(self.folder / "zserv"), "--vty_socket", str(self.folder)),
            *("--log", "stdout", *options),
        ]
        if libraries := next(self._root.glob("usr/lib/*/frr/modules"), None):
            words = ["env", f"LD_LIBRARY_PATH={libraries.parent}", *words]
            words += ["--moduledir", str(libraries)]
        # FRR insists on a group that an unpacked package has not made, and has some fixed paths.
        steps = [["mount", "-n", "--bind", str(self.folder / "group"), "/etc/group"]]
        for fixed in Path("/var/tmp"), Path("/run/frr"):
            if fixed.is_dir() and fixed not in (*self.folder.parents, *self._root.parents):
                steps.append(["mount", "-n", "-t", "tmpfs", "none", str(fixed)])
        script = "; ".join(map(shlex.join, [*steps, ["exec", *words]]))
        return ["unshare", "--mount", "sh", "-ec", script]

    def ask(self, daemon: str, *lines: str) -> str | None:
        """The answer to the last line, or None if the daemon is not running."""
        try:
            with socket.socket(socket.AF_UNIX) as vty:
                vty.settimeout(_PATIENCE_SECONDS)
                vty.connect(str(self.file(daemon, "vty")))
                for line in "enable", *lines:
                    vty.sendall(line.encode() + b"\0")
                    said = b""
                    while said[-4:-1] != _END:
                        if not (more := vty.recv(2**16)):
                            return None
                        said += more
        except OSError:
            return None
        return said[:-4].decode(errors="replace")

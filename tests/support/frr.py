"""Debian's FRR, run from where tests/install-tools unpacks it, inside a router of a lab."""

import socket
from contextlib import suppress

import pytest

from tests.support.command import ROOT
from tests.support.labs import need, until

FRR = ROOT / ".cache/frr"


class Frr:
    def __init__(self, lab, router, folder):
        need("unshare")
        if not FRR.is_dir():
            pytest.skip(f"FRR is not in {FRR}")
        self.lab, self.router, self.folder = lab, router, folder
        self.processes = {}
        folder.mkdir(exist_ok=True)
        (folder / "group").write_text("root:x:0:\nfrrvty:x:0:root\n")

    def start(self, daemon, config="", *options):
        folder, (libraries,) = self.folder, FRR.glob("usr/lib/*/frr")
        (folder / f"{daemon}.conf").write_text(config)
        script = f"""
            mount --bind {folder}/group /etc/group; mount -t tmpfs none /var/tmp
            LD_LIBRARY_PATH={libraries} exec {FRR}/usr/lib/frr/{daemon} -u root -g root -P 0 \\
                -f {folder}/{daemon}.conf -i {folder}/{daemon}.pid -z {folder}/zserv --vty_socket {folder} \\
                --moduledir {libraries}/modules --log file:{folder}/{daemon}.log {" ".join(options)} >{folder}/{daemon}.out 2>&1
        """
        self.processes[daemon] = self.lab.start(self.router, ["unshare", "-m", "sh", "-ec", script])
        until(lambda: self.ask(daemon, "show version"))

    def ask(self, daemon, *lines):
        with suppress(OSError), socket.socket(socket.AF_UNIX) as vty:
            vty.connect(str(self.folder / f"{daemon}.vty"))
            for line in "enable", *lines:
                vty.sendall(line.encode() + b"\0")
                said = b""
                while said[-4:-1] != bytes(3):
                    said += vty.recv(2**16) or bytes(4)
            return said[:-4].decode()
        return ""

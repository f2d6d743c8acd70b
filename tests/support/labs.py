"""Labs of real daemons, and ways to reach into their namespaces."""

import array
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from threading import Event, Thread

import dpkt
import pytest
import yaml

from rsvpd.daemon.client import ControlError
from rsvpd.lab.namespaces import join
from rsvpd.lab.running import Lab
from rsvpd.plugin import Unavailable
from tests.support.command import rsvpd, rsvpd_json
from tests.support.networks import lab

SO_RCVBUFFORCE = 33
PATIENCE = float(os.environ.get("RSVPD_TEST_PATIENCE", 30))
DATAPLANES = os.environ.get("RSVPD_TEST_DATAPLANE", "ebpf userspace").split()


def need(*tools):
    for tool in tools:
        if not shutil.which(tool, path=f"{os.environ['PATH']}:/usr/sbin:/sbin"):
            pytest.skip(f"{tool} is not installed")


def need_ebpf():
    if os.geteuid():
        pytest.skip("loading eBPF needs root")


def need_data_plane(name):
    if name == "ebpf":
        need_ebpf()


def until(check):
    """The first true result. Tests wait for outcomes and never time them."""
    deadline = time.monotonic() + PATIENCE
    while not (result := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class RealLab(Lab):
    @classmethod
    def of(cls, folder, *links, dataplane="none", precise=False, http="off", **routers):
        file = folder / f"test{os.getpid()}.yaml"
        file.write_text(
            yaml.safe_dump(lab(*links, **routers) | {"defaults": {"dataplane": dataplane}})
        )
        return cls.from_file(file, precise, http)

    @classmethod
    def from_file(cls, file, precise=False, http="off"):
        need("ip")
        try:
            return cls.up(
                file, f"t{os.getpid()}-{time.monotonic_ns() % 10**6}", precise=precise, http=http
            )
        except Unavailable as error:
            if "cannot make a network namespace" in str(error):
                pytest.skip(str(error))
            raise

    def __exit__(self, kind, *_):
        logs = {it["name"]: self.log(it["name"]) for it in self.status()["routers"]}
        self.down()
        for process in self.revived.values():
            process.communicate()
        for session in self.sessions.values():
            session.close()
        for name, log in logs.items():
            print(f"--- {name}\n{log[-3000:]}")
        assert not any("Traceback" in log for log in logs.values())

    def log(self, router):
        return Path(self.router(router)["log"]).read_text()

    def sh(self, router, script, status=0):
        process = self.start(router, ["sh", "-c", script])
        out, err = process.communicate(timeout=4 * PATIENCE)
        assert status in (None, process.returncode), out + err
        return (out + err).decode()

    def cli(self, router, *words, **options):
        return rsvpd(*words, "--socket", self.router(router)["socket"], **options)

    def json(self, router, *words, **options):
        return rsvpd_json(*words, "--socket", self.router(router)["socket"], **options)

    def show(self, router, view, name=None):
        return self.ask(router, "show", view=view, name=name)

    def tunnel(self, router, name="t"):
        return self.show(router, "tunnels", name)[0]

    def add(self, router, name="t", **keys):
        """Add a tunnel, and wait for its first outcome."""
        self.ask(router, "tunnel-add", name=name, tunnel=keys)
        return until(lambda: (it := self.tunnel(router, name))["state"] != "signaling" and it)

    def route(self, router, name="t"):
        return [hop["router"] for hop in self.tunnel(router, name)["hops"][1:]]

    def error(self, router, name="t"):
        error = self.tunnel(router, name)["error"]
        return error and (error["code"], error["value"])

    def edit(self, router, **keys):
        file = Path(self.router(router)["config"])
        file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | keys))

    def kill(self, router, number=signal.SIGKILL):
        """End a router's daemon: the lab's own, or the one that `revive` started."""
        if revived := self.revived.pop(router, None):
            revived.send_signal(number)
            revived.communicate()
        else:
            os.kill(self.router(router)["pid"], number)
            until(lambda: not self.router(router)["pid"])

    def revive(self, router, *before):
        files = self.router(router)
        self.revived[router] = self.start(
            router,
            [
                "sh",
                "-c",
                f"exec {' '.join(before)} rsvpd run -c {files['config']} 2>>{files['log']}",
            ],
        )
        until(lambda: self.answers(router))

    def answers(self, router):
        with suppress(ControlError):
            return self.show(router, "interfaces") is not None

    @cached_property
    def revived(self):
        return {}

    @cached_property
    def sessions(self):
        """With FRR's daemons."""
        return {}

    def socket(self, router, *kind):
        """A socket that lives in a router's namespace."""
        place = self.status()["pid"], self.router(router)["namespace"]
        ours, theirs = socket.socketpair()

        def make():
            join(*place)
            made = socket.socket(*kind)
            theirs.sendmsg(
                [b"."], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [made.fileno()]))]
            )

        with ours, theirs:
            subprocess.run(["true"], preexec_fn=make, check=True)
            made = socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0])
        made.settimeout(PATIENCE)
        return made

    def capture(self, router, interface):
        return Capture(self.socket(router, socket.AF_PACKET, socket.SOCK_RAW, 0), interface)


class Probe:
    """A steady stream of numbered datagrams from one router to an address of another."""

    def __init__(self, lab, source, sink, address, interval=0.02):
        kind = socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
        self._out, self._in = lab.socket(source, *kind), lab.socket(sink, *kind)
        self._in.bind((address, 0))
        self._in.setblocking(False)
        self._interval, self._done = interval, Event()
        self.sent, self.arrived = 0, set()

    def __enter__(self):
        until(lambda: self._step() or self.arrived)  # once neighbours are resolved
        self.first = self.sent
        self._thread = Thread(target=self._run)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self.last = self.sent
        until(lambda: self._step() or max(self.arrived) >= self.last)
        self._out.close()
        self._in.close()

    @property
    def lost(self):
        return len(set(range(self.first, self.last)) - self.arrived)

    def _run(self):
        began = time.monotonic()
        while not self._done.wait(
            began + (self.sent - self.first) * self._interval - time.monotonic()
        ):
            self._step()

    def _step(self):
        with suppress(OSError):  # there is no route
            self._out.sendto(self.sent.to_bytes(4), self._in.getsockname())
        self.sent += 1
        with suppress(BlockingIOError):
            while True:
                self.arrived.add(int.from_bytes(self._in.recv(4)))


class Capture:
    def __init__(self, raw, interface):
        try:
            raw.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**23)
        except PermissionError:  # then the host's limit holds, which may be 300 frames
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**23)
        raw.bind((interface, 3))
        raw.setblocking(False)
        self.socket, self._frames = raw, []

    def __del__(self):
        self.socket.close()

    @property
    def frames(self):
        with suppress(OSError):
            while True:
                self._frames.append(self.socket.recv(2**16))
        return self._frames

    def save(self, file):
        return write_pcap(file, self.frames)


def write_pcap(file, frames):
    with file.open("wb") as out:
        writer = dpkt.pcap.Writer(out, snaplen=2**17)
        for index, frame in enumerate(frames):
            writer.writepkt(frame, index)
    return file


def tshark(file, shown, *fields, options=()):
    """A row of the fields for each packet that the filter shows."""
    need("tshark")
    columns = [word for field in fields or ["frame.number"] for word in ("-e", field)]
    command = [
        "tshark",
        "-r",
        file,
        "-o",
        "ip.check_checksum:TRUE",
        *options,
        "-Y",
        shown,
        "-T",
        "fields",
        *columns,
    ]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in out.splitlines()]


def assert_sound(file, protocol="rsvp"):
    need("tshark")
    shown = f"{protocol} && !icmp"  # an ICMP error quotes only the start of a message
    text = subprocess.run(
        ["tshark", "-r", file, "-V", "-Y", shown], capture_output=True, text=True, check=True
    ).stdout
    unchecked = len(tshark(file, "rsvp.msg == 12 && !icmp")) if protocol == "rsvp" else 0  # Bundles
    assert protocol != "rsvp" or (
        text.count("Message Checksum") - unchecked == text.count("[correct]") > 0
    )
    # tshark 4.0 warns of every IPv6 SESSION, since it reads the address as IPv4.
    assert not tshark(
        file, f"{shown} && ((_ws.malformed && !ipv6) || _ws.expert.severity >= error)"
    )

"""Deploys a containerlab topology with podman, wiring containers after they start as it does.

The containers have no network but their own links, and a management network that leads nowhere.
"""

import ctypes
import json
import os
import shlex
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from tests.support.command import ROOT
from tests.support.labs import Capture, until

DEBIAN = ROOT / ".cache/debian-trixie"
PODMAN = [
    *("podman", "--runtime", "runc", "--cgroup-manager", "cgroupfs"),
    *("--root", ROOT / ".cache/containers", "--runroot", "/run/rsvpd-test-containers"),
]
LIMITS = "--ulimit", "nofile=1024:1024", "--ulimit", "nproc=4096:4096"
BASE, IMAGE = f"localhost/rsvpd-test-{DEBIAN.name}", "localhost/rsvpd-test"
GATEWAY = "172.20.20.1"
IPV4, MPLS, RSVP = b"\x08\x00", b"\x88\x47", 46
ICMP_TYPE, ECHO = 14 + 4 + 20, 8  # after Ethernet, one label and IP


def run(*words, check=True):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=900)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done.stdout


def podman(*words, **options):
    return run(*PODMAN, *words, **options)


def build(scratch):
    if not podman("images", "--quiet", BASE):
        # pip in the image trusts what the host does, in case it is behind a mirror.
        shutil.copy(ssl.get_default_verify_paths().cafile, DEBIAN / "etc/host-ca.crt")
        (DEBIAN / "etc/pip.conf").write_text("[global]\ncert = /etc/host-ca.crt\n")
        run("tar", "-C", DEBIAN, "-cf", scratch / "base.tar", ".")
        podman("import", scratch / "base.tar", BASE)
        (scratch / "base.tar").unlink()
    podman(
        *("build", "--pull=never", "--network=host", *LIMITS, "--build-arg", f"BASE={BASE}"),
        *("-t", IMAGE, "-f", ROOT / "etc/containerlab/Containerfile", ROOT),
    )


def container(node):
    return f"rsvpd-test-{os.getpid()}-{node}"


def inside(node, command, **options):
    return podman("exec", container(node), *shlex.split(command), **options)


def shown(node, view):
    return json.loads(inside(node, f"rsvpd show {view} --json", check=False) or "[]")


def state(node, key):
    return podman("inspect", f"--format={{{{.State.{key}}}}}", container(node)).strip()


def log(node):
    command = [*PODMAN, "logs", container(node)]
    return subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ).stdout


def capture(pid, interface):
    """A socket stays in the namespace where it was made, and only one thread need go there."""

    def make():
        with Path(f"/proc/{pid}/ns/net").open() as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)

    with ThreadPoolExecutor(1) as thread:
        return Capture(thread.submit(make).result(), interface)


def pings_through_tunnel(node, words, over):
    """Whether all were answered, and left the interface `over`, as NODE:NAME, with a label."""
    crossed, interface = over.split(":")
    wire = capture(state(crossed, "Pid"), interface)
    said = inside(node, f"ping -c3 -i0.2 -W1 -p c0ffee {words}", check=False)
    labelled = [it for it in wire.frames if it[12:14] == MPLS and b"\xc0\xff\xee" * 4 in it]
    return " 3 received" in said and [it[ICMP_TYPE] for it in labelled].count(ECHO) == 3


@contextmanager
def deployed(file):
    topology = yaml.safe_load(file.read_text())["topology"]
    nodes = {name: topology.get("defaults", {}) | it for name, it in topology["nodes"].items()}
    with ExitStack() as undo:
        switch = undo.enter_context(_management_switch())
        management, pids = capture(switch, "mgmt"), {}
        for node, keys in nodes.items():
            undo.callback(_remove, node)
            _start(node, keys, file.parent)
            if "network-mode" not in keys:
                pids[node] = state(node, "Pid")
                _manage(switch, pids[node], len(pids))
        for number, link in enumerate(topology.get("links", ())):
            _wire(number, link, pids)
        for node, keys in nodes.items():
            for command in keys.get("exec", ()):
                # containerlab too goes on if the kernel lacks netem.
                inside(node, command, check="netem" not in command)
        yield
        strays = [it for it in management.frames if it[12:14] == IPV4 and it[23] == RSVP]
        assert not strays, "RSVP went to the management network"
        assert not [node for node in nodes if "Traceback" in log(node)]


def _start(node, keys, folder):
    if mode := keys.get("network-mode"):
        options = [f"--network=container:{container(mode.removeprefix('container:'))}"]
    else:
        options = ["--network=none", f"--hostname={node}"]
        options += [f"--sysctl={key}={it}" for key, it in keys.get("sysctls", {}).items()]
    options += [f"--volume={folder / bind}" for bind in keys.get("binds", ())]
    podman(
        *("run", "--detach", "--pull=never", "--privileged", *LIMITS, *options),
        *("--name", container(node), IMAGE, *shlex.split(keys.get("cmd", ""))),
    )


def _remove(node):
    print(f"--- {node}\n{log(node)[-4000:]}")
    podman("rm", "--force", "--time", "0", container(node), check=False)


def _ip(pid, *commands):
    for command in commands:
        run("nsenter", "--net", "--target", pid, "ip", *command.split())


@contextmanager
def _management_switch():
    """A namespace that lasts until its process's input is closed."""
    with subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE) as holder:
        until(lambda: not Path(f"/proc/{holder.pid}/ns/net").samefile("/proc/self/ns/net"))
        _ip(holder.pid, "link add mgmt up type bridge", f"address add {GATEWAY}/24 dev mgmt")
        yield holder.pid


def _manage(switch, pid, number):
    _ip(switch, f"link add port{number} up master mgmt type veth peer name eth0 netns {pid}")
    _ip(pid, f"address add 172.20.20.{1 + number}/24 dev eth0", "link set eth0 up")
    _ip(pid, f"route add default via {GATEWAY}")


def _wire(number, link, pids):
    """A veth pair is made elsewhere under other names, moved in, and only then renamed."""
    ends = {
        f"clab-{number}{side}": it.split(":")
        for side, it in zip("ab", link["endpoints"], strict=True)
    }
    near, far = (f"{name} netns {pids[node]}" for name, (node, _) in ends.items())
    run("unshare", "--net", "ip", *f"link add {near} type veth peer name {far}".split())
    for name, (node, interface) in ends.items():
        _ip(pids[node], f"link set {name} name {interface} mtu {link.get('mtu', 9500)} up")

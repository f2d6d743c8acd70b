"""The image, in containers that are wired after they start, as containerlab does it.

`make test-containers` runs this, as root. The containers have no network but their own links.
"""

import json
import os
import shlex
import shutil
import ssl
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml

from tests.support import labs
from tests.support.command import ROOT, rsvpd
from tests.support.labs import need, until

DEBIAN = ROOT / ".cache/debian"
STORE = ROOT / ".cache/containers"
PODMAN = [
    *("podman", "--runtime", "runc", "--cgroup-manager", "cgroupfs"),
    *("--root", STORE, "--runroot", "/run/rsvpd-test-containers"),
]
LIMITS = "--ulimit", "nofile=1024:1024", "--ulimit", "nproc=4096:4096"
BASE, IMAGE = "localhost/rsvpd-test-base", "localhost/rsvpd-test"


def run(*words, check=True, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done.stdout


def podman(*words, **options):
    return run(*PODMAN, *words, **options)


@pytest.fixture(scope="module", autouse=True)
def image(tmp_path_factory):
    need("podman", "runc", "ip", "nsenter", "unshare")
    if os.geteuid() or not DEBIAN.is_dir():
        pytest.skip(f"this needs root, and a Debian root in {DEBIAN}")
    if not podman("images", "--quiet", BASE):
        # pip in the image trusts what the host does, in case it is behind a mirror.
        shutil.copy(ssl.get_default_verify_paths().cafile, DEBIAN / "etc/host-ca.crt")
        (DEBIAN / "etc/pip.conf").write_text("[global]\ncert = /etc/host-ca.crt\n")
        archive = tmp_path_factory.mktemp("base") / "base.tar"
        run("tar", "-C", DEBIAN, "-cf", archive, ".")
        podman("import", archive, BASE)
        archive.unlink()
    podman(
        *("build", "--pull=never", "--network=host", *LIMITS, "--build-arg", f"BASE={BASE}"),
        *("-t", IMAGE, "-f", ROOT / "etc/containerlab/Containerfile", ROOT),
    )


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(labs, "PATIENCE", 120)  # the image's OSPF has the usual timers


def container(node):
    return f"rsvpd-test-{os.getpid()}-{node}"


def inside(node, command, **options):
    return podman("exec", container(node), *shlex.split(command), **options)


def shown(node, view):
    return json.loads(inside(node, f"rsvpd show {view} --json", check=False) or "[]")


def remove(node):
    print(f"--- {node}")
    subprocess.run([*PODMAN, "logs", "--tail", "40", container(node)])
    podman("rm", "--force", "--time", "0", container(node), check=False)


@contextmanager
def deployed(file):
    topology = yaml.safe_load(file.read_text())["topology"]
    sysctls = [f"--sysctl={key}={it}" for key, it in topology["defaults"]["sysctls"].items()]
    with ExitStack() as undo:
        pids = {}
        for node, keys in topology["nodes"].items():
            undo.callback(remove, node)
            binds = [f"--volume={file.parent / bind}" for bind in keys.get("binds", ())]
            podman(
                *("run", "--detach", "--pull=never", "--privileged", "--network=none", *LIMITS),
                *("--name", container(node), "--hostname", node, *sysctls, *binds, IMAGE),
            )
            pids[node] = podman("inspect", "--format={{.State.Pid}}", container(node)).strip()
        for number, link in enumerate(topology["links"]):
            wire(number, link, pids)
        for node, keys in topology["nodes"].items():
            for command in keys.get("exec", ()):
                # containerlab too goes on if the kernel lacks netem.
                inside(node, command, check="netem" not in command)
        yield


def wire(number, link, pids):
    """A veth pair is made elsewhere under other names, moved in, and only then renamed."""
    ends = {
        f"clab-{number}{side}": it.split(":")
        for side, it in zip("ab", link["endpoints"], strict=True)
    }
    near, far = (f"{name} netns {pids[node]}" for name, (node, _) in ends.items())
    run("unshare", "--net", "ip", *f"link add {near} type veth peer name {far}".split())
    for name, (node, interface) in ends.items():
        change = f"link set {name} name {interface} mtu {link.get('mtu', 9500)} up"
        run("nsenter", "--net", "--target", pids[node], "ip", *change.split())


def test_routers_with_only_addresses_bring_a_tunnel_up():
    def measured():
        return [
            it
            for it in shown("chi", "topology")
            if it["state"] == "up" and it["latency_us"] is not None
        ]

    with deployed(ROOT / "etc/containerlab/rsvpd.clab.yml"):
        until(lambda: len(measured()) == 8)
        inside(
            "chi",
            "rsvpd tunnel add t --to 192.0.2.9 --objective latency --prefix 192.0.2.9/32 --wait",
        )
        (tunnel,) = shown("chi", "tunnels")
        assert tunnel["state"] == "up" and tunnel["recorded"]["latency_us"] is not None
        until(lambda: " 1 received" in inside("chi", "ping -c1 -W1 192.0.2.9", check=False))


@pytest.mark.parametrize(
    ("name", "igp"), [("igp-lab", "ospf"), ("igp-lab", "isis"), ("pce-lab", None)]
)
def test_an_exported_lab_brings_its_tunnel_up(tmp_path: Path, name, igp):
    file = tmp_path / "lab.yaml"
    file.write_text((ROOT / f"etc/{name}.yaml").read_text().replace("igp: ospf", f"igp: {igp}"))
    rsvpd("lab", "export", file, "--containerlab", tmp_path / "out")
    with deployed(tmp_path / "out/lab.clab.yml"):
        until(lambda: [it["state"] for it in shown("chi", "tunnels")] == ["up"])
        wanted = f"proto {igp or 196} src 192.0.2.1"  # 196 marks FRR's static routes
        route = "ip route show 192.0.2.9"
        until(lambda: wanted in inside("chi", route).replace("proto static", "proto 196"))

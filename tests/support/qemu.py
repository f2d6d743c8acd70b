"""Run a command under Debian's kernel in QEMU, with this host's files as its root."""

import os
import platform
import shlex
import shutil
import subprocess

import pytest

from tests.support.command import ROOT
from tests.support.labs import need

KERNEL = ROOT / ".cache/kernel"
MODULES = [
    "virtio_pci",
    "9pnet_virtio",
    "9p",
    "veth",
    "macvlan",
    "vrf",
    "sch_ingress",
    "cls_bpf",
    "sch_netem",
    "mpls_router",
    "mpls_iptunnel",
    "mpls_gso",
]
MACHINES = {"x86_64": ([], "ttyS0"), "aarch64": (["-M", "virt", "-cpu", "cortex-a57"], "ttyAMA0")}
INIT = """#!/busybox sh
for module in /*.ko*; do /busybox insmod $module; done
/busybox mkdir /host
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
for it in proc:proc sysfs:sys devtmpfs:dev tmpfs:run; do /busybox mount -t ${{it%:*}} - /host/${{it#*:}}; done
/busybox chroot /host /bin/sh -c {command}
echo "guest status $?"
/busybox poweroff -f
"""


def run_in_guest(folder, command, seconds):
    """What the guest's console showed."""
    qemu = f"qemu-system-{platform.machine()}"
    need(qemu, "busybox", "cpio", "depmod")
    image = next(KERNEL.glob("boot/vmlinuz-*"), None)
    if not image or platform.machine() not in MACHINES:
        pytest.skip(f"there is no Debian kernel for this machine in {KERNEL}")
    machine, console = MACHINES[platform.machine()]
    share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
    words = [
        *(
            qemu,
            *machine,
            "-accel",
            "tcg",
            "-smp",
            "2",
            "-m",
            "2G",
            "-nographic",
            "-no-reboot",
            "-nic",
            "none",
        ),
        *(
            "-kernel",
            image,
            "-initrd",
            _initramfs(folder, image.name.removeprefix("vmlinuz-"), command),
        ),
        *("-append", f"console={console} quiet panic=-1 mitigations=off", "-virtfs", share),
    ]
    return subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, check=True
    ).stdout.decode(errors="replace")


def _initramfs(folder, version, command):
    tools = {
        "env": os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"},
        "check": True,
        "capture_output": True,
    }
    base = KERNEL if (KERNEL / "lib/modules").is_dir() else KERNEL / "usr"
    subprocess.run(["depmod", "-b", base, version], **tools)
    needed = subprocess.run(
        ["modprobe", "-d", base, "-S", version, "--show-depends", "-a", *MODULES],
        text=True,
        **tools,
    ).stdout
    root = folder / "initramfs"
    root.mkdir()
    files = dict.fromkeys(
        line.split()[1] for line in needed.splitlines() if line.startswith("insmod")
    )
    for index, file in enumerate(files):
        shutil.copy(file, root / f"{index:02}-{file.rpartition('/')[2]}")
    shutil.copy(shutil.which("busybox"), root / "busybox")
    (root / "init").write_text(INIT.format(command=shlex.quote(command)))
    (root / "init").chmod(0o755)
    names = "\n".join(file.name for file in root.iterdir()).encode()
    (folder / "initrd").write_bytes(
        subprocess.run(["cpio", "-o", "-H", "newc"], input=names, cwd=root, **tools).stdout
    )
    return folder / "initrd"

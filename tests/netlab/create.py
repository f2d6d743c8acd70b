"""`netlab create`, on a topology that has the plugin beside it."""

import os
import shutil
import subprocess
from pathlib import Path

import yaml

from tests.support.command import ROOT, RSVPD

EXAMPLE = ROOT / "etc/netlab/topology.yml"


def create(folder, topology, fails=False):
    """What netlab printed, as one line."""
    shutil.copytree(EXAMPLE.with_name("rsvp"), folder / "rsvp", dirs_exist_ok=True)
    (folder / "topology.yml").write_text(
        yaml.safe_dump(topology | {"name": "lab"}, sort_keys=False)
    )
    done = subprocess.run(
        [Path(RSVPD).with_name("netlab"), "create"],
        cwd=folder,
        env=os.environ | {"HOME": str(folder)},  # netlab reads defaults and keeps counts there
        capture_output=True,
        text=True,
        timeout=120,
    )
    said = done.stdout + done.stderr
    assert bool(done.returncode) == fails and "Traceback" not in said, said
    return " ".join(said.split())


def example():
    return yaml.safe_load(EXAMPLE.read_text())

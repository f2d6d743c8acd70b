"""What the manual tells users to write, so that the tests run those very lines."""

import re

import yaml

from tests.support.command import ROOT


def manuals_sidecar(router="r1"):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/containerlab.md").read_text(), re.S)
    (block,) = [it for it in blocks if "network-mode" in it]
    return yaml.safe_load(block.replace("r1", router))

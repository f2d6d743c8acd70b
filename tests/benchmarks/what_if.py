"""`rsvpd lab what-if` on a real network."""

import time

import yaml

from tests.benchmarks.load import backbone
from tests.support.command import rsvpd_json


def what_if(folder):
    """Every single failure of germany50, under a full mesh. The aim is five minutes."""
    keys = {"defaults": {"meshes": {"full": {"bandwidth": "10Mbps"}}}}
    routers, links = backbone("sndlib/germany50")
    (folder / "lab.yaml").write_text(yaml.safe_dump({"routers": routers, "links": links} | keys))
    began = time.monotonic()
    rows = rsvpd_json("lab", "what-if", folder / "lab.yaml")
    yield f"{len(rows)} failures in {time.monotonic() - began:.0f} s"

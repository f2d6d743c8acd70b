"""`rsvpd convert`: any topology as one of ours, to edit."""

import textwrap
from pathlib import Path
from typing import Any

import click

from rsvpd.cli.check import open_topology
from rsvpd.cli.options import FILE
from rsvpd.config.convert import keyed


@click.command()
@click.argument("file", type=FILE)
def convert(file: Path) -> None:
    """Print a topology of any format that rsvpd reads as rsvpd's own YAML.

    \b
    rsvpd convert Abilene.gml > abilene.yaml
    """
    import yaml

    network = open_topology(file)
    heading = textwrap.wrap(network.remark or "", 98, initial_indent="# ", subsequent_indent="# ")
    data = keyed(network.data)

    def dump(value: object, flow: bool) -> str:
        style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 2**20}
        return str(yaml.safe_dump(value, default_flow_style=flow, **style))

    def flow(value: object) -> str:
        return dump([value], flow=True).strip()[1:-1]

    if network.remark:  # a line for each router and each link
        lines = [
            "routers:",
            *(f"  {flow(name)}: {flow(it)}" for name, it in data["routers"].items()),
        ]
        lines[:0] = [f"admin-groups: {flow(network.admin_groups)}"] * bool(network.admin_groups)
        lines += ["links:", *(f"  - {flow(it)}" for it in data["links"])]
    else:
        lines = dump(data, flow=False).splitlines()
    click.echo("\n".join([*heading, *lines]))

"""`rsvpd check`: validating a file without running anything."""

from pathlib import Path
from typing import Any

import click

from rsvpd.cli.options import FILE, json_option
from rsvpd.cli.output import print_json, say, warn
from rsvpd.config.document import ConfigError, Invalid, under
from rsvpd.config.network import NetworkFile
from rsvpd.config.topologies import is_topology, load_network
from rsvpd.text import counted, listing


@click.command()
@click.argument("file", type=FILE)
@json_option
def check(file: Path, as_json: bool) -> None:
    """Validate a router's configuration, a topology or a lab."""
    try:
        kind, counts, warnings = _examine(file)
    except ConfigError as error:
        if as_json:
            print_json({"valid": False, "error": str(error)})
        raise
    for warning in warnings:
        warn(warning)
    if as_json:
        print_json({"valid": True, "error": None, "kind": kind, "warnings": warnings} | counts)
    else:
        parts = (counted(count, noun.removesuffix("s")) for noun, count in counts.items())
        say(f"{file} is a valid {kind}: {listing(parts)}")


def _examine(file: Path) -> tuple[str, dict[str, Any], list[str]]:
    from rsvpd.daemon.configuration import load_configuration
    from rsvpd.daemon.sysctl import ProcSysctls

    if is_topology(file):
        network, warnings = load_lab(file)
        tunnels = sum(len(config.tunnels) for config in network.configs.values())
        counts = {"routers": len(network.configs), "links": len(network.cables), "tunnels": tunnels}
        return "topology", counts, warnings
    loaded = load_configuration(file, ProcSysctls())
    counts = {"interfaces": len(loaded.config.interfaces), "tunnels": len(loaded.config.tunnels)}
    return "configuration", counts, []


def open_topology(file: Path) -> NetworkFile:
    """Say what was assumed, if it is in another tool's format."""
    network = load_network(file)
    if network.remark:
        warn(network.remark)
    return network


def load_lab(file: Path) -> tuple[NetworkFile, list[str]]:
    """A topology or lab with its routers' plugins checked, and what to warn of."""
    from rsvpd.daemon.configuration import check_plugins, context_of
    from rsvpd.daemon.sysctl import ProcSysctls

    network = load_network(file)
    if not (document := network.document):
        return network, [network.remark or ""]
    wired = {(end.router, end.interface) for cable in network.cables for end in cable.ends}
    warnings = []
    for name, config in network.configs.items():
        with document.located(), under("routers", name):
            check_plugins(config, context_of(config, file, ProcSysctls()))
        for interface in config.interfaces:
            if (name, interface) not in wired:
                problem = (
                    "no link ends here; unless named, a router's links are eth1, eth2 and so on"
                )
                warnings.append(
                    document.place(Invalid(problem, "routers", name, "interfaces", interface))
                )
    return network, warnings

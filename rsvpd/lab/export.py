"""A lab as a containerlab topology, with every router's configuration.

FRR gives each router its addresses, and its routes: by the lab's IGP, or else static ones. It
applies them when an interface appears, which in containerlab is after the container has started.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

from rsvpd.address import Prefix, format_address, is_ipv6
from rsvpd.config.convert import keyed
from rsvpd.config.document import Invalid
from rsvpd.config.network import NetworkFile
from rsvpd.lab import igp
from rsvpd.lab.folder import as_yaml, file_name, router_settings, stems_of
from rsvpd.lab.plan import Impairment, ip_routes
from rsvpd.plugin import Unavailable

_TOPOLOGY = "/etc/rsvpd-topology.yaml"
_NOT_NODES = ("host", "mgmt-net", "macvlan")  # what containerlab takes for other kinds of link
_SYSCTLS = {"net.ipv4.ip_forward": 1, "net.ipv4.conf.all.rp_filter": 0}
_DROP_MANAGEMENT_DEFAULT = "ip route del default dev eth0"  # FRR prefers it to any of its own


def export_containerlab(network: NetworkFile, file: Path, folder: Path, image: str) -> Path:
    """Returns the file to deploy. Nothing is written unless all of it could be made."""
    if network.customers:
        raise Invalid("cannot be exported", "routers", next(iter(network.customers)), "customers")
    name = re.sub(r"^[_-]+", "", file_name(file.stem)) or "lab"
    nodes = stems_of(network, _NOT_NODES)
    files = {
        f"{name}.clab.yml": as_yaml(_containerlab(network, name, nodes, image)).encode(),
        "topology.yaml": as_yaml(_topology(network)).encode(),
    }
    private = set()
    for router, node in nodes.items():
        named: dict[Path, str] = {}
        settings = router_settings(network, router, _TOPOLOGY, partial(_place, file.parent, named))
        settings.pop("control-socket", None)  # so that `rsvpd` in the container finds its daemon
        files[f"{node}/rsvpd/rsvpd.yaml"] = as_yaml(settings).encode()
        files[f"{node}/frr.conf"] = _frr(network, router, node).encode()
        files |= {f"{node}/rsvpd/{copy}": _read(source) for source, copy in named.items()}
        private.add(folder / node / "rsvpd")
    try:
        if any((folder / path).resolve() == file.resolve() for path in files):
            raise Invalid(f"that would overwrite {file}; choose another folder")
        for place in private:  # they may hold keys
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
        for path, content in files.items():
            (folder / path).write_bytes(content)
    except OSError as error:
        raise Unavailable(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return folder / f"{name}.clab.yml"


def _containerlab(
    network: NetworkFile, name: str, nodes: dict[str, str], image: str
) -> dict[str, Any]:
    links = [
        {"endpoints": [f"{nodes[end.router]}:{end.interface}" for end in cable.ends]}
        | {"mtu": cable.config.mtu}
        for cable in network.cables
    ]
    topology = {
        "defaults": {"kind": "linux", "image": image, "sysctls": _SYSCTLS},
        "nodes": {node: _node(network, router, node) for router, node in nodes.items()},
    }
    return {"name": name, "topology": topology | ({"links": links} if links else {})}


def _node(network: NetworkFile, router: str, node: str) -> dict[str, Any]:
    binds = [
        f"{node}/rsvpd:/etc/rsvpd:ro",
        f"{node}/frr.conf:/etc/frr/frr.conf",
        f"topology.yaml:{_TOPOLOGY}:ro",
    ]
    delays = [
        f"tc qdisc replace dev {interface} root netem limit 100000 rate 30gbit"
        f" delay {link.latency}us {link.spread}us loss {link.loss:f}%"
        for interface, cable in igp.cables_of(network, router).items()
        if (link := Impairment.of(cable.config)) != Impairment()
    ]
    commands = delays + [_DROP_MANAGEMENT_DEFAULT] * _needs_igp_default(network, router)
    return {"binds": binds} | ({"exec": commands} if commands else {})


def _needs_igp_default(network: NetworkFile, router: str) -> bool:
    """A router that is only in IS-IS level 1 reaches other areas by a default route."""
    cables = igp.cables_of(network, router).values()
    return network.igp == "isis" and bool(cables) and all(int(it.config.area or 0) for it in cables)


def _topology(network: NetworkFile) -> dict[str, Any]:
    """Without the routers' own keys, which the others have no business with."""
    routers: dict[str, dict[str, Any]] = {
        name: {key: settings[key] for key in ("router-id", "ipv6-address", "as") if key in settings}
        for name, settings in network.settings.items()
    }
    for router, place in network.directory.places.items():
        routers[network.directory.names[router]]["coordinates"] = list(place)
    return {"routers": routers, "links": keyed(network.data).get("links", [])}


def _frr(network: NetworkFile, router: str, node: str) -> str:
    held = {"lo": tuple(map(Prefix.host, network.loopbacks(router)))}
    held |= {
        end.interface: end.numbered
        for it in network.cables
        for end in it.ends
        if end.router == router
    }
    lines = [f"hostname {node}"]
    for interface, addresses in held.items():
        lines += [
            f"interface {interface}",
            *(f" {_family(it)} address {it}" for it in addresses),
            "exit",
        ]
    if network.igp:
        return "\n".join([*lines, *igp.configuration(network, router).values()])
    for prefix, (near, far) in ip_routes(network, router, set()).items():
        way = f"{format_address(far.gateway(prefix.address) or 0)} {near.interface}"
        lines.append(f"{_family(prefix)} route {prefix} {way}{' onlink' * (not near.numbered)}")
    return "\n".join([*lines, *igp.own_source(network, router, "static"), ""])


def _family(prefix: Prefix) -> str:
    return "ipv6" if is_ipv6(prefix.address) else "ip"


def _place(origin: Path, named: dict[Path, str], path: str) -> str:
    """Files that a router's keys name are copied to beside its configuration."""
    return named.setdefault(origin / path, f"{len(named) + 1}-{Path(path).name}")


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise Invalid(f"cannot read {path}: {error.strerror}") from None

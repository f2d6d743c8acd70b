"""A netlab plugin that runs rsvpd on the `frr` routers of a containerlab lab.

rsvpd's image replaces FRRouting's, so a router stays one container, and `netlab connect` finds
both. This file works out what each router needs, and frr.j2 applies it. It runs in netlab's
Python, where rsvpd need not be installed.
"""

# Box's own `get` has no annotations.
# mypy: disable-error-code=no-untyped-call

import re
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from typing import Any

import yaml
from box import Box
from netsim import api
from netsim.augment import devices
from netsim.data import append_to_list, types
from netsim.utils import log

_config_name = "rsvp"

_IGPS = "ospf", "isis"
_LINK_VALUES = "bandwidth", "latency", "jitter", "loss"
_NUMBER = r"\d+(\.\d+)? ?"
# netlab gives FRRouting one second to start, and a daemon that is late misses its configuration.
_AWAIT_FRR = 'timeout 60 sh -c "until test -e /run/frr/started; do sleep 0.1; done"'


def _register_quantity(name: str, pattern: str, described: str) -> None:
    def check(value: Any) -> dict[str, Any]:
        valid = isinstance(value, str) and re.fullmatch(pattern, value, re.ASCII)
        return {"_valid": True} if valid else {"_type": described}

    types.register_type(f"rsvp_{name}", types.type_test()(check))


_register_quantity("time", f"{_NUMBER}(us|µs|ms|s)", "a time with a unit (500us, 5.7ms)")
_register_quantity(
    "bandwidth", f"{_NUMBER}([kKMGT](bps)?|bps)", "a bandwidth with a unit (100Mbps, 10G)"
)
_register_quantity("percent", r"(100|\d\d?(\.\d+)?) ?%", "a percentage from 0% to 100%")


def post_transform(topology: Box) -> None:
    routers = [node for node in topology.nodes.values() if _runs_rsvp(node, topology)]
    if not routers:
        _error("no node can run rsvpd", "It needs device frr, provider clab, and ospf or isis")
    for node in routers:
        _use_image(node, topology)
        links = [it for it in node.interfaces if _carries_rsvp(it, node)]
        node._rsvp = {
            "router_id": _loopback(node),
            "igps": _igps(node),
            "link_params": [
                {"ifname": it.ifname, "lines": lines} for it in links if (lines := _link_params(it))
            ],
            # As text, since netlab would split a key that has a dot, such as eth1.100.
            "file": yaml.safe_dump(_settings(node, links, topology), sort_keys=False),
        }
        api.node_config(node, _config_name)


def _error(text: str, hint: str | None = None) -> None:
    log.error(text, log.IncorrectValue, _config_name, more_hints=hint)


def _stated(owner: Box) -> dict[str, Any]:
    """What stands under `rsvp`, which may also be true or false."""
    stated = owner.get("rsvp")
    return dict(stated.to_dict()) if isinstance(stated, Box) else {}


def _loopback(node: Box) -> str | None:
    address = node.get("loopback.ipv4")
    return str(IPv4Interface(address).ip) if isinstance(address, str) else None


def _igps(node: Box) -> list[str]:
    return [it for it in _IGPS if it in node.get("module", []) and node.get(f"{it}.af.ipv4")]


# Routers


def _runs_rsvp(node: Box, topology: Box) -> bool:
    """Every node that can, does. One that cannot is an error only if it was asked to."""
    if node.get("rsvp") is False:
        return False
    needs = {
        "device frr": node.device == "frr",
        "provider clab": devices.get_provider(node, topology.defaults) == "clab",
        "role router": node.get("role", "router") == "router",
        "an IPv4 loopback": _loopback(node),
        "ospf or isis for IPv4": _igps(node),
    }
    lacks = [need for need, met in needs.items() if not met]
    if lacks and node.get("rsvp"):
        _error(f"node {node.name} cannot run rsvpd without {' and '.join(lacks)}")
    return not lacks


def _use_image(node: Box, topology: Box) -> None:
    image = (_stated(topology.defaults) | _stated(topology) | _stated(node))["image"]
    usual = devices.get_device_attribute(node, "image", topology.defaults)
    if (own := node.get("clab.image") or node.box) not in (image, usual):
        _error(
            f"node {node.name} has the image {own}, but rsvpd comes in {image}",
            "Name an image that has rsvpd with rsvp.image, or leave the node out with rsvp: false",
        )
    node.box = image
    node.clab.pop("image", None)
    node.clab.cmd = "start-router --unconfigured"
    append_to_list(node.clab, "exec", _AWAIT_FRR)


def _settings(node: Box, links: list[Box], topology: Box) -> dict[str, Any]:
    """The router's rsvpd.yaml."""
    names = {name: address for name, it in topology.nodes.items() if (address := _loopback(it))}
    settings = {
        "router-id": _loopback(node),
        "interfaces": {it.ifname: _interface(it) for it in links},
        "topology": {"source": "frr", "names": names},
        "tunnels": _tunnels(node, topology),
    }
    more = {
        key.replace("_", "-"): value
        for owner in (topology, node)
        for key, value in (_stated(owner).get("settings") or {}).items()
    }
    for key in sorted(more.keys() & settings.keys()):
        _error(f"node {node.name} cannot have rsvp.settings.{key}, which the plugin writes")
    return settings | more


# Links


def _carries_rsvp(interface: Box, node: Box) -> bool:
    if interface.get("rsvp") is False:
        return False
    igps = [interface[it] for it in _igps(node) if it in interface]
    place = f"{interface.ifname} of node {node.name} ({interface.get('name', 'no neighbor')})"
    if "vrf" in interface or all(it.get("passive") for it in igps) or not interface.neighbors:
        if interface.get("rsvp"):
            _error(f"{place} cannot run RSVP without an IGP neighbor in the default VRF")
        return False
    if not isinstance(interface.get("ipv4"), str):
        problem = f"{place} cannot run RSVP without an IPv4 address of its own"
        if interface.get("rsvp"):
            _error(problem)
        else:
            log.warning(text=problem, module=_config_name)
        return False
    return True


def _interface(interface: Box) -> dict[str, Any]:
    stated = _stated(interface)
    keys = {key: stated[key] for key in _LINK_VALUES if key in stated}
    if "bandwidth" in interface:  # netlab hands its own to FRRouting, which reads it as Mbit/s
        keys.setdefault("bandwidth", f"{interface.bandwidth}Mbps")
    if stated.get("measure", "latency" not in stated):  # a measured value would beat a stated one
        keys["measure"] = "stamp"
    return keys


def _link_params(interface: Box) -> list[str]:
    """What rsvpd reads from FRRouting, and does not write to it."""
    stated, lines = _stated(interface), []
    if "te_metric" in stated:
        lines.append(f"metric {stated['te_metric']}")
    if stated.get("groups"):
        lines.append(f"admin-grp {sum(1 << bit for bit in set(stated['groups'])):#x}")
    return lines


# Tunnels


def _tunnels(node: Box, topology: Box) -> dict[str, Any]:
    tunnels: dict[str, Any] = {}
    for name, tunnel in (_stated(node).get("tunnels") or {}).items():
        place = f"nodes.{node.name}.rsvp.tunnels.{name}"
        if not tunnel:
            _error(f"{place} needs to: the node at which it ends")
            continue
        _check_tunnel(place, tunnel, node, topology)
        prefixes = [
            prefix
            for it in tunnel.get("prefixes") or ()
            for prefix in _prefixes(f"{place}.prefixes", it, topology)
        ]
        tunnels[name] = tunnel | {"prefixes": prefixes}
    return tunnels


def _check_tunnel(place: str, tunnel: dict[str, Any], node: Box, topology: Box) -> None:
    hops = [it["hop"] if isinstance(it, dict) else it for it in tunnel.get("path") or ()]
    for key, routers in {"to": [tunnel["to"]], "path": hops}.items():
        for router in routers:
            _check_router(f"{place}.{key}", router, topology, signals=True)
    for router in tunnel.get("exclude") or ():
        _check_router(f"{place}.exclude", router, topology, signals=False)
    if tunnel["to"] in (node.name, _loopback(node)):
        _error(f"{place} ends where it starts")
    if tunnel.get("hold_priority", 0) > tunnel.get("setup_priority", 7):
        _error(f"{place}.hold_priority cannot be weaker (higher) than its setup_priority")
    if tunnel.get("standby") and hops:
        _error(f"{place} cannot have both standby and path")


def _check_router(place: str, router: str, topology: Box, signals: bool) -> None:
    if router not in list(topology.nodes):
        try:
            IPv4Address(router)
        except ValueError:
            nodes = ", ".join(topology.nodes)
            _error(f"{place}: {router} is neither a node nor an IPv4 address", f"Nodes: {nodes}")
    elif not _loopback(node := topology.nodes[router]):
        _error(f"{place}: node {router} has no IPv4 loopback")
    # A router of another make may have been given RSVP-TE by other means.
    elif signals and node.device == "frr" and (node.get("rsvp") is False or not _igps(node)):
        _error(f"{place}: node {router} does not run rsvpd")


def _prefixes(place: str, name: str, topology: Box) -> list[str]:
    """netlab hands out the addresses, so a node or a named prefix can stand for its own."""
    if name in list(topology.nodes):
        node = topology.nodes[name]
        held = [_loopback(node)] if _loopback(node) else [it.get("ipv4") for it in node.interfaces]
        found = [f"{IPv4Interface(it).ip}/32" for it in held if isinstance(it, str)]
    elif name in list(topology.get("prefix", ())):
        found = [it for it in [topology.prefix[name].get("ipv4")] if isinstance(it, str)]
    else:
        try:
            found = [str(IPv4Network(name))]
        except ValueError:
            _error(f"{place}: {name} is not a node, a named prefix or an IPv4 prefix")
            return []
    if not found:
        _error(f"{place}: {name} has no IPv4 address")
    return found

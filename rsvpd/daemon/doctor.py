"""What a host lacks for rsvpd, and how to mend it. It is left as it was found."""

import os
import platform
import re
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Literal

from msgspec import Struct
from pyroute2 import AsyncIPRoute

from rsvpd.address import format_address
from rsvpd.config.router import RouterConfig
from rsvpd.config.values import is_pattern
from rsvpd.daemon import netlink, plugins
from rsvpd.daemon.configuration import Configuration, context_of
from rsvpd.daemon.forwarding import AUTOMATIC
from rsvpd.daemon.intercept import needed_sysctls
from rsvpd.daemon.sysctl import ProcSysctls, dotted
from rsvpd.plugin import Context, Doubt, HostInterface, Topology, TopologySource
from rsvpd.text import counted, listing

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13}
_LOW_PORTS = {"CAP_NET_BIND_SERVICE": 10}
_MODULES = "mpls_router", "mpls_iptunnel"


class Finding(Struct, frozen=True):
    check: str
    status: Literal["ok", "warning", "failed"]  # rsvpd can run with a warning
    text: str
    remedy: str | None = None


async def examine(loaded: Configuration | None) -> AsyncIterator[Finding]:
    """With no configuration, what any router would need."""
    config = loaded.config if loaded else RouterConfig(router_id=0)
    context = loaded.context if loaded else context_of(config, Path(), ProcSysctls())
    if config.speaks_rsvp:
        async with AsyncIPRoute() as routing:
            hosts = await netlink.read_interfaces(routing)
        for finding in (
            _privileges(config),
            _sysctls(list(config.interfaces_among(it.name for it in hosts))),
            await _data_plane(config.dataplane, context),
            *(_interfaces(config, hosts) if loaded else ()),
            *([_folder("state", Path(config.state_dir or ""), "warning")] if loaded else ()),
        ):
            yield finding
    if loaded:
        yield _folder("socket", Path(config.control_socket).parent, "failed")
    if loaded is None:
        frr = plugins.find("topology", "frr")(context, {})
        yield await _source("frr", frr, None, "warning")
    elif loaded.source and config.topology:
        yield await _source(config.topology.source, loaded.source, loaded.topology, "failed")


def _lacking(capabilities: dict[str, int]) -> list[str]:
    held = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return [
        name for name, bit in capabilities.items() if not (held and int(held[1], 16) >> bit & 1)
    ]


def _privileges(config: RouterConfig) -> Finding:
    stamp = any("stamp" in it.measure for it in config.interfaces.values())
    remedy = "run it as root, or by rsvpd.service, which grants them"
    if lacking := _lacking(_CAPABILITIES):
        return Finding("privileges", "failed", f"this user lacks {listing(lacking)}", remedy)
    if stamp and _lacking(_LOW_PORTS):
        return Finding("privileges", "warning", "STAMP's port needs CAP_NET_BIND_SERVICE", remedy)
    return Finding("privileges", "ok", f"this user has {listing(_CAPABILITIES)}")


def _sysctls(interfaces: list[str]) -> Finding:
    sysctls = ProcSysctls()
    wanted = {"net/ipv4/conf/all/rp_filter": 0}
    for name in interfaces:
        wanted |= needed_sysctls(name)
    wrong = {
        path: value for path, value in wanted.items() if sysctls.get(path) not in (None, value)
    }
    if not wrong:
        return Finding("sysctls", "ok", "they let a passing Path in")
    if all(map(sysctls.can_set, wrong)):
        return Finding("sysctls", "ok", f"rsvpd will set {len(wrong)} of them, and put them back")
    settings = " ".join(f"{dotted(path)}={value}" for path, value in wrong.items())
    text = "some would keep out a passing Path, and cannot be set from here"
    return Finding("sysctls", "failed", text, f"sysctl -w {settings}")


async def _data_plane(choice: str, context: Context) -> Finding:
    if choice == "none":
        return Finding("forwarding", "ok", "none is wanted")
    modules = Path("/lib/modules", platform.release(), "kernel/net/mpls")
    unloaded = [
        it
        for it in _MODULES
        if any(modules.glob(f"{it}.ko*")) and not Path("/sys/module", it).exists()
    ]
    modprobe = f"modprobe -a {' '.join(_MODULES)}"
    modprobe += "" if unloaded else ", on the host, in a kernel built with CONFIG_MPLS_ROUTING"
    reasons: list[str] = []
    for name in AUTOMATIC if choice == "auto" else (choice,):
        try:
            found = await plugins.find("dataplane", name)(context).check_host()
        except Exception as error:
            reasons.append(plugins.explain(error))
            continue
        if name == "kernel" and unloaded:
            return Finding("forwarding", "warning", f"{listing(unloaded)} is not loaded", modprobe)
        if name == "userspace" and reasons:
            text = f"it is in userspace, and slow, since {listing(reasons)}"
            return Finding("forwarding", "warning", text, modprobe)
        if not found:
            return Finding("forwarding", "warning", f"not tried: {name} has no check")
        return Finding("forwarding", "ok", f"{name}: {found}")
    remedy = modprobe if choice in ("auto", "kernel") else "mend that, or set `dataplane: auto`"
    return Finding("forwarding", "failed", listing(reasons), remedy)


def _interfaces(config: RouterConfig, hosts: tuple[HostInterface, ...]) -> Iterator[Finding]:
    by_name = {it.name: it for it in hosts}
    chosen = config.interfaces_among(by_name)
    if not chosen and any(map(is_pattern, config.interfaces)):
        yield Finding("interfaces", "warning", "no interface matches yet", "see `ip link`")
    for name, keys in chosen.items():
        if name not in by_name:
            yield Finding(name, "warning", "it does not exist yet", "see `ip link` for the names")
        elif not by_name[name].up:
            yield Finding(
                name, "warning", "it is down", f"ip link set {name} up; and at its far end"
            )
        elif not (by_name[name].addresses or keys.link_id):
            yield Finding(
                name, "warning", "it has no address", f"ip address add ADDRESS/30 dev {name}"
            )
        else:
            yield Finding(name, "ok", "it is up")
    if config.router_id and not any(
        own.address == config.router_id for it in hosts for own in it.addresses
    ):
        own = format_address(config.router_id)
        yield Finding(
            "router-id", "warning", f"no interface has {own}", f"ip address add {own}/32 dev lo"
        )


def _folder(check: str, folder: Path, otherwise: Literal["warning", "failed"]) -> Finding:
    nearest = next(it for it in (folder, *folder.parents) if os.path.lexists(it))
    if nearest.is_dir() and os.access(nearest, os.W_OK):
        return Finding(check, "ok", f"{folder} can be written")
    return Finding(
        check, otherwise, f"{folder} cannot be written", "make it, with this user as its owner"
    )


async def _source(
    name: str,
    source: TopologySource,
    loaded: Topology | None,
    otherwise: Literal["warning", "failed"],
) -> Finding:
    try:
        found = await source.check_host()
    except Doubt as doubt:
        return Finding(name, "warning", str(doubt))
    except Exception as error:
        text, _, remedy = plugins.explain(error).partition("; ")
        needed = f" (for `source: {name}` only)" * (otherwise == "warning")
        return Finding(name, otherwise, text + needed, remedy or None)
    if found:
        return Finding(name, "ok", found)
    if loaded:
        return Finding(name, "ok", f"it gave {counted(len(loaded.links), 'link')}")
    if type(source).check_host is TopologySource.check_host:
        return Finding(name, "warning", "not tried: its plugin has no check")
    return Finding(name, "ok", "its plugin's check passed")

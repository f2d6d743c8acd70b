"""A router's configuration with all that it refers to: what `check`, `run` and `reload` load."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.config.convert import keyed, load
from rsvpd.config.document import ConfigError, Document, Invalid, under
from rsvpd.config.groups import names_in, unnamed, with_bits
from rsvpd.config.router import (
    DEFAULT_SOCKET,
    DEFAULT_STATE,
    RouterConfig,
    check_names,
    load_router,
)
from rsvpd.config.servers import Services
from rsvpd.daemon import plugins
from rsvpd.daemon.streams import Contexts, load_certificates
from rsvpd.daemon.sysctl import ProcSysctls
from rsvpd.paths.topology import Directory, Topology
from rsvpd.plugin import Context, TopologySource

BUILT_IN_DATA_PLANES = ("auto", "none")


class Configuration(Struct, frozen=True):
    document: Document
    config: RouterConfig
    context: Context
    source: TopologySource | None
    topology: Topology | None
    certificates: Contexts


def context_of(config: RouterConfig, path: Path, sysctls: ProcSysctls) -> Context:
    log = logging.getLogger("rsvpd.plugin")
    state = Path(config.state_dir) if config.state_dir and config.speaks_rsvp else None
    return Context(config.router_id, config.labels, path.absolute().parent, log, sysctls, state)


def check_plugins(config: RouterConfig, context: Context) -> None:
    if config.dataplane not in BUILT_IN_DATA_PLANES:
        with under("dataplane"):
            plugins.find("dataplane", config.dataplane, *BUILT_IN_DATA_PLANES)
    for name, interface in config.interfaces.items():
        for source, options in interface.measure.items():
            with under("interfaces", name, "measure"):
                plugin = plugins.find("telemetry", source)
                with under(source), _contained():
                    plugin(context, options)


def load_configuration(path: Path, sysctls: ProcSysctls, found_id: Address = 0) -> Configuration:
    """Raises `ConfigError`. `found_id` stands for `router-id: auto`."""
    document = Document(path)
    with document.located():
        if "routers" in keyed(document.data):
            raise Invalid("this is a topology or a lab, not a router's file", "routers")
        config = load_router(document.data, _groups_of_topology(document.data, path, sysctls))
        config = replace(config, router_id=config.router_id or found_id)
        if "interfaces" not in keyed(document.data) and config.serve == Services():
            raise Invalid("is required", "interfaces")
        config = _placed(config, path.absolute().parent)
        context = context_of(config, path, sysctls)
        check_plugins(config, context)
        with under("topology"):
            source, topology = _open_source(config, context)
        if topology or not source:  # otherwise names can be known only at run time
            check_names(config, topology.directory if topology else Directory())
        if topology:
            config = replace(config, admin_groups=topology.directory.groups | config.admin_groups)
        certificates = load_certificates(config, context.folder)
    return Configuration(document, config, context, source, topology, certificates)


def _groups_of_topology(data: Any, path: Path, sysctls: ProcSysctls) -> Mapping[str, int]:
    """The topology is read beforehand only if the file uses a name that it does not give itself."""
    keys = keyed(data)
    if not unnamed(with_bits(keys, names_in(keys))):
        return {}
    bare = load({it: keys[it] for it in ("router-id", "topology") if it in keys}, RouterConfig)
    with under("topology"):
        _, topology = _open_source(bare, context_of(bare, path, sysctls))
    return topology.directory.groups if topology else {}


def _placed(config: RouterConfig, folder: Path) -> RouterConfig:
    """With whole paths for the socket and the state, which by default follows a moved socket."""
    socket = config.control_socket
    state = config.state_dir or (DEFAULT_STATE if socket == DEFAULT_SOCKET else f"{socket}.state")
    return replace(config, control_socket=str(folder / socket), state_dir=str(folder / state))


def _open_source(
    config: RouterConfig, context: Context
) -> tuple[TopologySource | None, Topology | None]:
    if config.topology is None:
        return None, None
    with under("source"):
        plugin = plugins.find("topology", config.topology.source)
    with _contained():
        source: TopologySource = plugin(context, config.topology.options)
        return source, source.load()


@contextmanager
def _contained() -> Iterator[None]:
    """Whatever a plugin raises is an error in the configuration, with no traceback."""
    try:
        yield
    except (ValueError, ConfigError):
        raise
    except Exception as error:
        raise ValueError(f"its plugin failed: {plugins.explain(error)}") from None

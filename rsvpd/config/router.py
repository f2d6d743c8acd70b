"""The schema of a router's configuration. docs/configuration.md describes each key."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import Address, Prefix, parse_address
from rsvpd.config.convert import FromData, FromText, choice, convert, keyed, load, text_of
from rsvpd.config.document import Invalid, canonical, under
from rsvpd.config.groups import GroupNames, Groups, names_in, with_bits
from rsvpd.config.initiated import ProvisionedConfig
from rsvpd.config.neighbors import Authentication, Hello, HelloConfig, Limits, Restart
from rsvpd.config.servers import ServerConfig, Services
from rsvpd.config.tunnel import (
    MOST_TUNNELS,
    IncomingConfig,
    SecondaryConfig,
    TunnelConfig,
    check_new_interface,
    check_signalled,
)
from rsvpd.config.values import (
    AbstractNode,
    Bandwidth,
    CodePointTable,
    Duration,
    Endpoint,
    InterfaceName,
    Ipv6Address,
    Name,
    Percent,
    RouterId,
    Timer,
    Unnumbered,
    Word,
    is_pattern,
    parse_endpoint,
    read_quantities,
)
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.topology import Directory
from rsvpd.text import suggestion
from rsvpd.units import MILLISECOND, MINUTE, SECOND, parse_integer
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.rsvp.objects import UNRESERVED_LABELS

DEFAULT_SOCKET = "/run/rsvpd/rsvpd.sock"
DEFAULT_STATE = "/var/lib/rsvpd"
DEFAULT_HTTP = Endpoint(parse_address("127.0.0.1"), 9946)

# What a link can measure. The first three also have an A bit (RFC 7471 4).
MEASURED = (
    Metric.LATENCY,
    Metric.JITTER,
    Metric.LOSS,
    Metric.UTILIZATION,
    Metric.RESERVED_UTILIZATION,
)
Thresholds = Annotated[
    dict[Metric, float], FromData(partial(read_quantities, allowed=MEASURED[:3]), dict[Metric, str])
]


def _measure(data: Any) -> dict[str, dict[str, Any]]:
    """One telemetry source, a list of them, or a mapping from each to its options."""
    if isinstance(data, dict):
        return {source: keyed(options) for source, options in keyed(data).items()}
    return {canonical(source): {} for source in convert(data, tuple[Name, ...])}


Measure = Annotated[dict[str, dict[str, Any]], FromData(_measure, tuple[str, ...] | dict[str, Any])]


class Policy(Struct, frozen=True):
    deny_objectives: tuple[Metric, ...] = ()
    deny_recording: tuple[Recorded, ...] = ()
    cost: Literal["te", "igp"] | None = None  # which metric is recorded as the cost

    def within(self, wider: "Policy") -> "Policy":
        """An interface's policy adds to the router's."""
        if self == _NO_POLICY:
            return wider
        return Policy(
            wider.deny_objectives + self.deny_objectives,
            wider.deny_recording + self.deny_recording,
            self.cost or wider.cost,
        )


_NO_POLICY = Policy()


class LinkValues(Struct, frozen=True, kw_only=True):
    """What an interface and a topology's link can both state. The names are those of `Link`."""

    bandwidth: Bandwidth | None = None
    reserved: Bandwidth | None = None
    te_metric: Word | None = None
    igp_metric: Word | None = None
    latency: Duration | None = None
    jitter: Duration | None = None
    loss: Percent | None = None
    utilization: Percent | None = None
    reserved_utilization: Percent | None = None
    groups: Groups | None = None
    srlgs: tuple[Word, ...] | None = None

    def stated(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in LinkValues.__struct_fields__}
        return {name: value for name, value in values.items() if value is not None}


class InterfaceConfig(LinkValues, frozen=True, kw_only=True):
    measure: Measure = {}
    anomaly: Thresholds = {}
    anomaly_reuse: Thresholds = {}
    policy: Policy = Policy()
    link_id: Word | None = None  # it is unnumbered
    neighbor: Unnumbered | None = None
    hide_hops: tuple[AbstractNode, ...] = ()
    hello: Hello | None = None
    authentication: Authentication | None = None

    def __post_init__(self) -> None:
        if self.neighbor and not self.link_id:
            raise Invalid("needs a link-id for this end", "neighbor")
        for metric, reuse in self.anomaly_reuse.items():
            if reuse > self.anomaly.get(metric, -1):
                raise Invalid(
                    "needs an anomaly threshold that is no lower", "anomaly-reuse", metric
                )


class Damping(Struct, frozen=True):
    """When a measured value is worth announcing (RFC 7471 5 to 7)."""

    threshold: Percent = 3.0
    interval: Timer = 5 * SECOND
    bypass: Percent = 25.0


class Reoptimization(Struct, frozen=True):
    interval: Timer = 5 * MINUTE  # 0: never on a timer
    threshold: Percent = 10.0
    hold: Timer = 10 * SECOND


class PluginChoice(Struct, frozen=True):
    source: str
    options: dict[str, Any]


def _plugin_choice(data: Any) -> PluginChoice | None:
    if data == "none":
        return None
    options = keyed({"source": data} if isinstance(data, str) and data else data)
    with under("source"):
        return PluginChoice(text_of(options.pop("source", "file")), options)


def _services(data: Any) -> Any:
    """Names alone are read too, so that the error is about what they lack."""
    names = data if isinstance(data, list) else [data] if isinstance(data, str) and data else None
    return convert(dict.fromkeys(map(text_of, names)) if names else data, Services)


def _interfaces(data: Any) -> Any:
    names = dict.fromkeys(map(text_of, data)) if isinstance(data, list) else data
    return convert(names, dict[InterfaceName, InterfaceConfig])


def _damped(data: Any) -> Metric:
    return Metric(choice(data, MEASURED[:4]))


def _label_range(text: str) -> range:
    low, dash, high = text.partition("-")
    if not dash:
        raise ValueError(f'"{text}" is not a range, such as 100000-199999')
    first = parse_integer(low.strip(), UNRESERVED_LABELS[0], UNRESERVED_LABELS[-1])
    return range(first, parse_integer(high.strip(), first, UNRESERVED_LABELS[-1]) + 1)


def _mesh(data: Any) -> Any:
    config = convert({"to": "*"} | keyed(data), TunnelConfig)
    if isinstance(config.interface, str):
        raise Invalid("can only be true in a mesh, since each tunnel needs its own", "interface")
    return config


class RouterConfig(Struct, frozen=True, kw_only=True):
    router_id: RouterId  # 0 for `auto`, until the daemon has found it
    ipv6_address: Ipv6Address | None = None
    as_: Word | None = None
    interfaces: Annotated[
        dict[str, InterfaceConfig],
        FromData(_interfaces, tuple[str, ...] | dict[str, InterfaceConfig]),
    ] = {}
    topology: Annotated[PluginChoice, FromData(_plugin_choice, str | dict[str, Any])] | None = None
    dataplane: Name = "auto"
    refresh_interval: Timer = 30 * SECOND
    code_points: CodePointTable = PROFILES["default"]
    control_socket: str = DEFAULT_SOCKET
    state_dir: str | None = None
    http: Annotated[Endpoint | None, FromText(parse_endpoint)] = DEFAULT_HTTP
    policy: Policy = Policy()
    labels: Annotated[range, FromText(_label_range)] = range(100_000, 1_000_000)
    egress_label: Literal["implicit-null", "explicit-null"] = "implicit-null"
    confirm_reservations: bool = False
    damping: dict[Annotated[Metric, FromData(_damped, Metric)], Damping] = {}
    reoptimize: Reoptimization = Reoptimization()
    hello: Hello = HelloConfig()
    refresh_reduction: bool = True
    authentication: Authentication | None = None
    restart: Restart = Restart()
    limits: Limits = Limits()
    tunnels: dict[Name, TunnelConfig] = {}
    meshes: dict[Name, Annotated[TunnelConfig, FromData(_mesh, TunnelConfig)]] = {}
    admin_groups: GroupNames = {}
    soft_preemption_timeout: Timer = 30 * SECOND  # 0: preemption is always hard
    incoming: dict[Name, IncomingConfig] = {}
    servers: dict[Name, ServerConfig] = {}
    expansion_server: tuple[Name, ...] = ()
    serve: Annotated[Services, FromData(_services, Services)] = Services()

    def __post_init__(self) -> None:
        if not 100 * MILLISECOND <= self.refresh_interval <= 24 * 60 * MINUTE:
            raise Invalid("must be from 100ms to 24h", "refresh-interval")
        if 0 < self.reoptimize.interval < SECOND:
            raise Invalid("must be at least 1s, or 0 for never", "reoptimize", "interval")
        with under("tunnels"):
            check_traffic(self.tunnels, self)
        back: dict[Prefix, str] = {}
        for name, incoming in self.incoming.items():
            for prefix in incoming.prefixes:
                if back.setdefault(prefix, name) != name:
                    problem = f"{prefix} already goes down {back[prefix]}"
                    raise Invalid(problem, "incoming", name, "prefixes")
        for name, tunnel in self.tunnels.items():
            with under("tunnels", name):
                self.check_servers_of(tunnel)
        for name, mesh in self.meshes.items():
            with under("meshes", name):
                self.check_servers_of(mesh)
        with under("expansion-server"):
            self.check_servers(self.expansion_server)
        with under("serve", "pcep", "peers"):
            self.check_servers(self.serve.pcep.peers if self.serve.pcep else ())

    @property
    def speaks_rsvp(self) -> bool:
        """A router that only serves PCEP needs no privileges, and leaves its host alone."""
        asks = any(server.protocol == "rsvp" for server in self.servers.values())
        return bool(self.interfaces or self.serve.rsvp or asks or not self.serve.pcep)

    def interfaces_among(self, present: Iterable[str]) -> dict[str, InterfaceConfig]:
        """Those that are named, and those of the host's that a pattern matches. The first wins."""
        chosen = {name: it for name, it in self.interfaces.items() if not is_pattern(name)}
        for name in present:
            for pattern, config in self.interfaces.items():
                if fnmatchcase(name, pattern) and name != "lo":
                    chosen.setdefault(name, config)
        return chosen

    def check_servers(self, names: tuple[str, ...]) -> None:
        for name in names:
            if name not in self.servers:
                raise ValueError(f'"{name}" is not under servers{suggestion(name, self.servers)}')

    def check_servers_of(self, tunnel: TunnelConfig) -> None:
        with under("server"):
            self.check_servers(tunnel.server)
        for option in tunnel.options if tunnel.server else ():
            self._check_goals_of(option.config)

    def _check_goals_of(self, tunnel: TunnelConfig) -> None:
        for name in tunnel.server:
            if self.servers[name].protocol == "rsvp":
                check_signalled(tunnel, tunnel.hops[-1])
                for index, hop in enumerate(tunnel.path):
                    check_signalled(hop, hop, "path", index)
            for index, hop in enumerate(tunnel.path):
                if self.servers[name].protocol == "pcep" and (hop.objective or hop.bounds):
                    raise Invalid(
                        f"has a goal of its own, which PCEP cannot tell {name}", "path", index
                    )


def load_router(data: Any, groups: Mapping[str, int] = {}) -> RouterConfig:
    """`groups` are the names that its topology gives to admin groups."""
    with under():
        names = {**groups, **names_in(data)}
    return replace(load(with_bits(data, names), RouterConfig), admin_groups=names)


def check_count(tunnels: int) -> None:
    if tunnels > MOST_TUNNELS:
        raise ValueError(
            f"would make {tunnels:,}, and a head end can have at most {MOST_TUNNELS:,}"
        )


def check_traffic(tunnels: Mapping[str, TunnelConfig], config: RouterConfig) -> None:
    """Tunnels may share a prefix with each other, but not with a way back; nor an interface."""
    check_count(len(tunnels))
    back = {prefix: name for name, it in config.incoming.items() for prefix in it.prefixes}
    users = dict.fromkeys(config.interfaces, "an interface that RSVP runs on")
    for name, tunnel in tunnels.items():
        for prefix in back.keys() & tunnel.prefixes:
            problem = f"{prefix} already goes down the way back of {back[prefix]}"
            raise Invalid(problem, name, "prefixes")
        if interface := tunnel.interface_name(name):
            with under(name, "interface"):
                check_new_interface(interface)
                if interface in users:
                    raise ValueError(f'"{interface}" is already {users[interface]}')
            users[interface] = f"the interface of {name}"


def check_names(config: RouterConfig, directory: Directory) -> None:
    for name, kept in config.serve.pcep.tunnels.items() if config.serve.pcep else ():
        with under("serve", "pcep", "tunnels", name):
            check_provisioned(kept, directory)
    for name, tunnel in config.tunnels.items():
        with under("tunnels", name):
            check_places(tunnel, directory, config.router_id)
    for name, mesh in config.meshes.items():
        with under("meshes", name):
            _check_hops(mesh, directory)
    for name, incoming in config.incoming.items():
        with under("incoming", name, "from"):
            directory.resolve(incoming.from_)
    for name, server in config.servers.items():
        with under("servers", name, "address"):
            directory.resolve(server.address)
    for border in config.serve.pcep.borders if config.serve.pcep else ():
        with under("serve", "pcep", "borders"):
            directory.resolve(border)


def check_provisioned(tunnel: ProvisionedConfig, directory: Directory) -> None:
    with under("from"):
        head = directory.router(directory.resolve(tunnel.from_, tunnel.is_ipv6))
    with under("to"):
        if directory.router(directory.resolve(tunnel.to, tunnel.is_ipv6)) == head:
            raise ValueError("is its head end")
    check_places(tunnel, directory, head)


def check_places(tunnel: TunnelConfig, directory: Directory, router_id: Address) -> None:
    """Every name in a tunnel must be a router's, and the destination another router."""
    with under("to"):
        if directory.resolve(tunnel.to, tunnel.is_ipv6) >> 129:
            raise ValueError("must be a router's name or an IP address")
        if directory.router(directory.resolve(tunnel.to, tunnel.is_ipv6)) == router_id:
            raise ValueError(f"{tunnel.to} is this router")
    _check_hops(tunnel, directory)


def _check_hops(tunnel: TunnelConfig, directory: Directory) -> None:
    paths: list[tuple[Any, TunnelConfig | SecondaryConfig]] = [((), tunnel)]
    paths += [(("secondary", index), it) for index, it in enumerate(tunnel.secondary)]
    for keys, it in paths:
        for index, hop in enumerate(it.path):
            with under(*keys, "path", index, "hop"):
                directory.resolve(hop.hop, tunnel.is_ipv6)
        for place in it.exclude or ():
            with under(*keys, "exclude"):
                directory.resolve(place)

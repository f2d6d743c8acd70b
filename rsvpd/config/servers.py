"""The path servers that a router asks, and the ones that it runs."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Struct

from rsvpd.address import Address, Prefix
from rsvpd.config.convert import FromData, FromText, choice, convert
from rsvpd.config.document import Invalid, under
from rsvpd.config.initiated import ProvisionedConfig, TemplateConfig, check_groups
from rsvpd.config.neighbors import Authentication
from rsvpd.config.values import (
    Count,
    HostAddress,
    ListenAddress,
    Name,
    Network,
    Place,
    PortNumber,
    Secret,
    Timer,
    Word,
)
from rsvpd.metrics import Metric
from rsvpd.units import MILLISECOND, MINUTE, SECOND, parse_duration, parse_integer
from rsvpd.wire.pcep.dialects import DIALECTS, Dialect
from rsvpd.wire.pcep.message import PORT

Clients = TypeVar("Clients", "PcepClients", "RsvpClients")


def _seconds(text: str) -> int:
    seconds, rest = divmod(parse_duration(text, "30s"), SECOND)
    if rest or seconds > 255:
        raise ValueError(f'"{text}" is not whole seconds from 0 to 255')
    return seconds


def _listed(item: Any, data: Any) -> Any:
    return convert(data if isinstance(data, dict) else {"address": data}, item)


def _octets(text: str) -> bytes:
    if not re.fullmatch(r"([0-9a-fA-F]{2}){1,256}", text):
        raise ValueError(f'"{text}" is not 1 to 256 octets in hexadecimal')
    return bytes.fromhex(text)


TlvType = Annotated[int, FromText(partial(parse_integer, high=0xFEFF))]
OpaqueTlvs = dict[TlvType, Annotated[bytes, FromText(_octets)]]
Seconds = Annotated[int, FromText(_seconds)]
DialectName = Annotated[
    Dialect, FromData(lambda data: DIALECTS[choice(data, DIALECTS)], Literal[tuple(DIALECTS)])
]


class Tls(Struct, frozen=True):
    certificate: str
    key: str
    ca: str
    name: Name | None = None  # what a server's certificate must name; by default, its address


class SessionConfig(Struct, frozen=True, kw_only=True):
    """What both ends of a PCEP session set."""

    port: PortNumber = PORT
    dialect: DialectName = DIALECTS["rfc8233"]
    keepalive: Seconds = 30
    dead_timer: Seconds | None = None
    min_keepalive: Seconds = 1  # a peer that would send them more often is asked not to
    stateful: bool = True
    tls: Tls | None = None
    md5: Secret | None = None

    def __post_init__(self) -> None:
        if self.dead_timer and self.dead_timer <= self.keepalive:
            raise Invalid("must be longer than keepalive", "dead-timer")


class ServerConfig(SessionConfig, frozen=True, kw_only=True):
    address: Place
    protocol: Literal["pcep", "rsvp"] = "pcep"
    source: HostAddress | None = None
    preference: Word = 100  # the lowest is asked first
    timeout: Timer = 5 * SECOND
    initiate: bool = False
    redelegation_timeout: Timer = 30 * SECOND
    state_timeout: Timer = 2 * MINUTE
    opaque: OpaqueTlvs = {}
    authentication: Authentication | None = None
    templates: dict[str, TemplateConfig] = {}  # by a pattern for the name; the first that fits

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 100 * MILLISECOND <= self.timeout <= 20 * SECOND:
            raise Invalid("must be from 100ms to 20s", "timeout")
        for key in (
            ("tls", "md5", "initiate") if self.protocol == "rsvp" else ("opaque", "authentication")
        ):
            if getattr(self, key):
                raise Invalid(f"is not for protocol {self.protocol}", key)
        if self.templates and not self.initiate:
            raise Invalid("are for tunnels that the server makes: add initiate: true", "templates")
        if self.state_timeout < self.redelegation_timeout:
            raise Invalid("must be no shorter than redelegation-timeout", "state-timeout")

    def template_for(self, name: str) -> TemplateConfig:
        fitting = (it for pattern, it in self.templates.items() if fnmatchcase(name, pattern))
        return next(fitting, TemplateConfig())


class PcepClients(Struct, frozen=True):
    """Some addresses that may ask, and how they differ from the rest."""

    address: Network
    dialect: DialectName | None = None
    md5: Secret | None = None
    router: Place | None = None  # whose address this is, if the topology does not say


def _narrowest(allow: Iterable[Clients], address: Address) -> Clients | None:
    matches = (entry for entry in allow if address in entry.address)
    return max(matches, key=lambda entry: entry.address.length, default=None)


class PcepService(SessionConfig, frozen=True, kw_only=True):
    allow: tuple[
        Annotated[PcepClients, FromData(partial(_listed, PcepClients), str | PcepClients)], ...
    ]
    listen: ListenAddress = 0
    deny_objectives: tuple[Metric, ...] = ()
    deny_bounds: tuple[Metric, ...] = ()
    p2mp: bool = True
    peers: tuple[Name, ...] = ()  # the servers of neighbouring domains
    borders: tuple[Place, ...] = ()  # where paths enter this domain; by default, anywhere
    tunnels: dict[Name, ProvisionedConfig] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tunnels and not self.stateful:
            raise Invalid("need stateful: true", "tunnels")
        with under("tunnels"):
            check_groups(self.tunnels)

    def admits(self, address: Address) -> PcepClients | None:
        return _narrowest(self.allow, address)

    @property
    def md5_keys(self) -> dict[Prefix, bytes]:
        return {it.address: key.octets for it in self.allow if (key := it.md5 or self.md5)}


class RsvpClients(Struct, frozen=True):
    address: Network
    authentication: Authentication | None = None


class RsvpService(Struct, frozen=True):
    allow: tuple[
        Annotated[RsvpClients, FromData(partial(_listed, RsvpClients), str | RsvpClients)], ...
    ]
    authentication: Authentication | None = None
    deny_objectives: tuple[Metric, ...] = ()
    rate: Count = 200  # requests a second, from each client
    queue: Count = 1000
    opaque: OpaqueTlvs = {}

    def admits(self, address: Address) -> RsvpClients | None:
        return _narrowest(self.allow, address)


class Services(Struct, frozen=True):
    pcep: PcepService | None = None
    rsvp: RsvpService | None = None

"""The kinds of value that the schemas are made of, each with how it is read."""

import re
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.address import (
    Address,
    Prefix,
    format_address,
    interface_id,
    is_ipv6,
    is_unicast,
    parse_address,
    parse_node,
)
from rsvpd.config.convert import FromData, FromText, choice, convert, keyed, text_of
from rsvpd.config.document import canonical, under
from rsvpd.config.groups import Groups, read_groups
from rsvpd.metrics import Affinities, Bound, Metric
from rsvpd.paths.request import Diversity, check_objectives
from rsvpd.units import MINUTE, parse_bandwidth, parse_duration, parse_integer, parse_percent
from rsvpd.wire.codepoints import PROFILES, CodePoints

_LONGEST = 7 * 24 * 60 * MINUTE


def _duration(text: str, example: str = "40ms") -> int:
    duration = parse_duration(text, example)
    if duration > _LONGEST:
        raise ValueError(f'"{text}" is longer than a week')
    return duration


def _bandwidth(text: str) -> int:
    bandwidth = parse_bandwidth(text)
    if bandwidth > 10**16:
        raise ValueError(f'"{text}" is more than 10000Tbps')
    return bandwidth


def _host_address(text: str, ipv6: bool | None = None) -> Address:
    address = parse_address(text)
    if not is_unicast(address):
        raise ValueError(f'"{text}" is not a unicast address')
    if ipv6 not in (None, is_ipv6(address)):
        raise ValueError(f'"{text}" is not an {"IPv6" if ipv6 else "IPv4"} address')
    return address


def _network(text: str) -> Prefix:
    prefix = Prefix.parse(text) if "/" in text else Prefix.host(parse_address(text))
    if prefix != prefix.network:
        raise ValueError(f'"{text}" has host bits set; the network is {prefix.network}')
    return prefix


def _abstract_node(text: str) -> Prefix:
    number = parse_node(text) if text[:2].upper() == "AS" else None
    return Prefix.host(number) if number else _network(text)


def _unnumbered(text: str) -> Address:
    address = parse_node(text)
    if address is None or interface_id(address) is None:
        raise ValueError(f'"{text}" is not a router ID with an interface ID, such as 192.0.2.2%7')
    return address


def _place(text: str) -> str:
    if not is_pattern(text) and (":" in text or re.fullmatch(r"\d+(\.\d*){2,}(/\d+)?", text)):
        _host_address(text)
    return text


def _name(text: str) -> str:
    if not text.isprintable() or len(text.encode()) > 200:
        raise ValueError("a name is at most 200 printable characters")
    return text


def is_pattern(name: str) -> bool:
    return not set(name).isdisjoint("*?[")


def _interface_name(text: str) -> str:
    longest = 40 if is_pattern(text) else 15
    if not re.fullmatch(rf"[!-.0-9;-~]{{1,{longest}}}", text) or text in (
        ".",
        "..",
        "all",
        "default",
    ):
        raise ValueError(f'"{text}" is not the name of a Linux interface')
    return text


class Key:
    """A secret. It has no text form, so that it cannot reach a log or an error."""

    def __init__(self, text: str) -> None:
        self.octets = text.encode()
        if len(self.octets) > 80:
            raise ValueError("a key is at most 80 octets")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.octets == other.octets

    def __hash__(self) -> int:
        return hash(self.octets)


class Endpoint(Struct, frozen=True):
    address: Address
    port: int

    def __str__(self) -> str:
        host = format_address(self.address)
        return f"[{host}]:{self.port}" if is_ipv6(self.address) else f"{host}:{self.port}"


def parse_endpoint(text: str) -> Endpoint | None:
    """A port alone is on loopback."""
    if text.lower() in ("off", "false", "no", "none"):
        return None
    match = re.fullmatch(r"(?:\[(.+)\]:|([^:]+):)?(\d+)", text.replace("localhost", "127.0.0.1"))
    if not match:
        raise ValueError(
            f'"{text}" is neither off nor an address and a port, such as 127.0.0.1:9946'
        )
    address = parse_address(match[1] or match[2] or "127.0.0.1")
    return Endpoint(address, parse_integer(match[3], 1, 65535))


def diversity_of(kinds: tuple[str, ...]) -> Diversity:
    """A link is a risk of its own, whatever groups it is in."""
    diversity = Diversity.NODE if "node" in kinds else Diversity.LINK
    return diversity | Diversity.SRLG if "srlg" in kinds else diversity


DiversityKinds = tuple[Literal["link", "node", "srlg"], ...]
Secret = Annotated[Key, FromText(Key)]
ListenAddress = Annotated[Address, FromText(parse_address)]
HostAddress = Annotated[Address, FromText(_host_address)]
RouterId = Annotated[
    Address, FromText(lambda text: 0 if text == "auto" else _host_address(text, False))
]
Ipv6Address = Annotated[Address, FromText(partial(_host_address, ipv6=True))]
Unnumbered = Annotated[Address, FromText(_unnumbered)]
AbstractNode = Annotated[Prefix, FromText(_abstract_node)]
Count = Annotated[int, FromText(partial(parse_integer, low=1, high=10_000_000))]
Network = Annotated[Prefix, FromText(_network)]
Place = Annotated[str, FromText(_place)]  # an address, or a router's name in the topology
Name = Annotated[str, FromText(_name)]
InterfaceName = Annotated[str, FromText(_interface_name)]
Duration = Annotated[int, FromText(_duration, "40ms")]
Timer = Annotated[int, FromText(partial(_duration, example="30s"), "30s")]
Bandwidth = Annotated[int, FromText(_bandwidth, "100Mbps")]
Percent = Annotated[float, FromText(parse_percent, "0.1%")]
Word = Annotated[int, FromText(parse_integer)]
PortNumber = Annotated[int, FromText(partial(parse_integer, low=1, high=65535))]
Priority = Annotated[int, FromText(partial(parse_integer, high=7))]

QUANTITIES: dict[Metric, Callable[[str], float]] = {
    Metric.TE: parse_integer,
    Metric.IGP: parse_integer,
    Metric.HOPS: parse_integer,
    Metric.LATENCY: _duration,
    Metric.JITTER: _duration,
    Metric.LOSS: parse_percent,
    Metric.UTILIZATION: parse_percent,
    Metric.RESERVED_UTILIZATION: parse_percent,
}


def read_quantities(
    data: Any, allowed: tuple[Metric, ...] = tuple(QUANTITIES)
) -> dict[Metric, float]:
    """A mapping from metrics to values, each in its metric's unit."""
    quantities = {}
    for key, value in keyed(data).items():
        with under(key):
            metric = Metric(choice(key, allowed))
            if metric in quantities:
                raise ValueError("is given twice, under two names")
            quantities[metric] = QUANTITIES[metric](text_of(value))
    return quantities


def _bounds(data: Any) -> tuple[Bound, ...]:
    return tuple(Bound(metric, limit) for metric, limit in read_quantities(data).items())


def _objectives(data: Any) -> tuple[Metric, ...]:
    one = not isinstance(data, list)
    objectives = (convert(data, Metric),) if one else convert(data, tuple[Metric, ...])
    check_objectives(objectives)
    return tuple(dict.fromkeys(objectives))


def _affinities(data: Any) -> Affinities:
    masks = {}
    for key, value in keyed(data).items():
        with under(key):
            test = choice(key, map(canonical, Affinities.__struct_fields__))
            masks[test.replace("-", "_")] = read_groups(value)
    return Affinities(**masks)


def _code_points(data: Any) -> CodePoints:
    """A profile's name, or a mapping with `profile` and the entries to override."""
    entries = keyed(data) if isinstance(data, dict) else {"profile": data}
    profile = PROFILES[choice(entries.pop("profile", "default"), PROFILES)]
    numbers = {}
    for key, value in entries.items():
        with under(key):
            entry = choice(key, map(canonical, CodePoints.__struct_fields__))
            numbers[entry.replace("-", "_")] = parse_integer(text_of(value))
    changed = replace(profile, **numbers)
    changed.__post_init__()
    return changed


Bounds = Annotated[tuple[Bound, ...], FromData(_bounds, dict[Metric, str])]
Objectives = Annotated[tuple[Metric, ...], FromData(_objectives, tuple[Metric, ...])]
AffinityMasks = Annotated[
    Affinities,
    FromData(_affinities, dict[Literal["exclude-any", "include-any", "include-all"], Groups]),
]
CodePointTable = Annotated[
    CodePoints, FromData(_code_points, Literal["default", "draft"] | dict[str, str])
]

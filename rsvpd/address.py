"""Addresses are integers inside rsvpd, and text only at its edges.

A bit above the 128th tells the kind, so one type serves for all that a route can name: an IPv4
or IPv6 address, an unnumbered interface (RFC 3477), or an AS.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

import netaddr
from msgspec import Struct

Address: TypeAlias = int

IPV6, _UNNUMBERED, _AS = 1 << 128, 1 << 129, 1 << 130
_WORD = 0xFFFFFFFF


def is_ipv6(address: Address) -> bool:
    return address >> 128 == 1


def unnumbered(router_id: Address, interface_id: int) -> Address:
    return _UNNUMBERED | router_id << 32 | interface_id


def interface_id(address: Address) -> int | None:
    """None unless it is unnumbered."""
    return address & _WORD if address >> 129 == 1 else None


def ip_of(address: Address) -> Address:
    """What packets are sent to: for an unnumbered interface, its router's ID."""
    return address >> 32 & _WORD if address >> 129 == 1 else address


def autonomous_system(number: int) -> Address:
    return _AS | number


def as_number(address: Address) -> int | None:
    return address & _WORD if address >> 130 == 1 else None


def width(address: Address) -> int:
    return 128 if address >> 128 else 32


def is_loopback(address: Address) -> bool:
    return address >> 24 == 127 or address == IPV6 | 1


def is_unicast(address: Address) -> bool:
    if is_ipv6(address):
        return address != IPV6 and address >> 120 & 0xFF != 0xFF
    return 0 < address < 0xE0000000


def parse_address(text: str) -> Address:
    """An IP address."""
    try:
        parsed = netaddr.IPAddress(text, version=6 if ":" in text else 4)
    except (netaddr.AddrFormatError, ValueError):
        kind = (
            "IPv6 address, such as 2001:db8::1"
            if ":" in text
            else "IPv4 address, such as 192.0.2.1"
        )
        raise ValueError(f'"{text}" is not an {kind}') from None
    return int(parsed) | IPV6 * (":" in text)


def parse_node(text: str) -> Address | None:
    """Also 192.0.2.1%7 and AS64500. None if it looks like none of them, and so may be a name."""
    if match := re.fullmatch(r"(?i)AS(\d{1,10})", text):
        if not 0 < int(match[1]) <= 0xFFFF:
            raise ValueError(f'"{text}" is not AS1 to AS65535, which is all that a hop can name')
        return autonomous_system(int(match[1]))
    if (match := re.fullmatch(r"([\d.]+)%(\d{1,10})", text)) and int(match[2]) <= _WORD:
        return unnumbered(parse_address(match[1]), int(match[2]))
    return (
        parse_address(text) if ":" in text or re.fullmatch(r"\d+(\.\d*)+([/%]\d*)?", text) else None
    )


@lru_cache(maxsize=4096)
def format_address(address: Address) -> str:
    if (number := as_number(address)) is not None:
        return f"AS{number}"
    if (number := interface_id(address)) is not None:
        return f"{format_address(ip_of(address))}%{number}"
    return str(netaddr.IPAddress(address & IPV6 - 1, 6 if is_ipv6(address) else 4))


def pack_address(address: Address) -> bytes:
    return (address ^ IPV6).to_bytes(16) if is_ipv6(address) else address.to_bytes(4)


def unpack_address(octets: bytes) -> Address:
    return int.from_bytes(octets) | IPV6 if len(octets) == 16 else int.from_bytes(octets)


class Prefix(Struct, frozen=True, order=True, gc=False):
    """An address with a prefix length. It keeps its host bits, as an interface's address does."""

    address: Address
    length: int

    @classmethod
    def host(cls, address: Address, host_bits: int = 0) -> "Prefix":
        return cls(address, width(address) - host_bits)

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        address, _, length = text.partition("/")
        most = 128 if ":" in address else 32
        if not (
            length.isascii() and length.isdecimal() and len(length) < 4 and int(length) <= most
        ):
            raise ValueError(f'"{text}" needs a prefix length from 0 to {most}, as in 192.0.2.0/24')
        return cls(parse_address(address), int(length))

    @property
    def host_bits(self) -> int:
        return width(self.address) - self.length

    @property
    def network(self) -> "Prefix":
        return Prefix(self.address >> self.host_bits << self.host_bits, self.length)

    @property
    def other_end(self) -> Address | None:
        """The only other host of a /30 or /31, or of a /126 or /127."""
        return self.address ^ (1 << self.host_bits) - 1 if self.host_bits in (1, 2) else None

    def __contains__(self, address: Address) -> bool:
        return not (address ^ self.address) >> (128 if self.address >> 128 else 32) - self.length

    def __str__(self) -> str:
        length = f"/{self.length}" if self.address < _UNNUMBERED else ""
        return format_address(self.address) + length


def covering(address: Address) -> Iterator[Prefix]:
    """The prefixes that hold an address, the longest first."""
    return (Prefix(address, length).network for length in range(width(address), -1, -1))

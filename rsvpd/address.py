"""Addresses are integers inside rsvpd, and text only at its edges."""

from functools import lru_cache
from typing import TypeAlias

import netaddr
from msgspec import Struct

Address: TypeAlias = int

HOST_LENGTH = 32


def parse_address(text: str) -> Address:
    if ":" in text and netaddr.valid_ipv6(text):
        raise ValueError(f'"{text}" is an IPv6 address, and this version signals only IPv4')
    try:
        return int(netaddr.IPAddress(text, version=4))
    except (netaddr.AddrFormatError, ValueError):
        raise ValueError(f'"{text}" is not an IPv4 address, such as 192.0.2.1') from None


@lru_cache(maxsize=4096)
def format_address(address: Address) -> str:
    return str(netaddr.IPAddress(address))


def pack_address(address: Address) -> bytes:
    return address.to_bytes(4)


def unpack_address(octets: bytes) -> Address:
    return int.from_bytes(octets)


class Prefix(Struct, frozen=True, order=True):
    """An address with a prefix length. It keeps its host bits, as an interface's address does."""

    address: Address
    length: int = HOST_LENGTH

    @classmethod
    def host(cls, address: Address) -> "Prefix":
        return cls(address, HOST_LENGTH)

    @classmethod
    def parse(cls, text: str) -> "Prefix":
        address, _, length = text.partition("/")
        if not (length.isdecimal() and int(length) <= HOST_LENGTH):
            raise ValueError(f'"{text}" needs a prefix length from 0 to 32, as in 192.0.2.0/24')
        return cls(parse_address(address), int(length))

    @property
    def network(self) -> "Prefix":
        host_bits = HOST_LENGTH - self.length
        return Prefix(self.address >> host_bits << host_bits, self.length)

    def __contains__(self, address: Address) -> bool:
        return not (address ^ self.address) >> (HOST_LENGTH - self.length)

    def __str__(self) -> str:
        return f"{format_address(self.address)}/{self.length}"

"""Signing and checking messages (RFC 2747, 3097)."""

from bisect import insort
from collections.abc import Mapping
from hashlib import blake2s
from hmac import compare_digest
from typing import Any, TypeAlias

from rsvpd.address import Address
from rsvpd.config.neighbors import Authentication, IntegrityKey
from rsvpd.signaling.state.interface import Neighbor
from rsvpd.signaling.state.node import Node
from rsvpd.units import MINUTE, SECOND
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.envelope import Envelope, blank_integrity, digest_of, read_integrity
from rsvpd.wire.rsvp.message import HEADER_LENGTH, MessageType, framed
from rsvpd.wire.rsvp.objects import Class, frame

Sender: TypeAlias = tuple[str | None, Address]  # an interface, unless it is distant

_MOST_WINDOWS = 10_000
_TICK = 256  # µs
_MARK_BITS = 20
_MOST_TICKS = 2**43 + 2**42


class Unproven(Malformed):
    """Its signature is good, but it may be from before we started. A challenge will tell."""

    def __init__(self, challenge: bytes | None) -> None:
        super().__init__("unproven", "its sender has not yet answered a challenge")
        self.challenge = challenge


class Integrity:
    def __init__(self, node: Node) -> None:
        self.node = node
        self._ticks = self._stored = 0
        self._floors: dict[str, int] = {}
        self._moved: set[tuple[Sender, int]] = set()
        self._windows: dict[tuple[Sender, int], list[int]] = {}
        self._challenges: dict[tuple[Sender, int], tuple[bytes, int]] = {}

    def keys_of(self, neighbor: Neighbor) -> Authentication | None:
        interface, node = neighbor.interface, self.node
        own = interface.config.authentication if interface else self.keys_of_peer(neighbor.address)
        keys = own or node.config.authentication
        if keys or interface:
            return keys
        # It will arrive by some link, and if all our keyed links agree, that is likely the key.
        used = {it.authentication for it in node.config.interfaces.values()} - {None}
        return used.pop() if len(used) == 1 else None

    def keys_of_peer(self, address: Address) -> Authentication | None:
        """For computation messages, with a server of ours or with a client."""
        config, find = self.node.config, self.node.ted.directory.find
        servers = (it for it in config.servers.values() if it.protocol == "rsvp")
        keys = [it.authentication for it in servers if find(it.address) == address]
        if (service := config.serve.rsvp) and (client := service.admits(address)):
            keys += client.authentication, service.authentication
        return next(filter(None, keys), None)

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Our own sequence number, and the highest that each sender had reached."""
        numbers = {key: it for key, it in stored.items() if isinstance(it, int) and 0 < it < 2**64}
        ticks = numbers.pop("ticks", 0)
        self._ticks = ticks if ticks < _MOST_TICKS else 0
        self._floors = numbers

    def sign(self, key: IntegrityKey, kind: int, flags: int, ttl: int, objects: bytes) -> bytes:
        """Numbers follow the clock, to rise across a restart. The store covers a clock set back."""
        self._ticks = max(self._ticks + 1, self.node.now // _TICK)
        if self._ticks >= self._stored:
            self._stored = self._ticks + MINUTE // _TICK
            self.node.remember("integrity", "ticks", self._stored)
        blank = blank_integrity(key.id, self._sequence(self._ticks), key.algorithm)
        where = slice(HEADER_LENGTH, HEADER_LENGTH + len(blank))
        digest = digest_of(
            framed(kind, flags, ttl, blank + objects), where, key.secret.octets, key.algorithm
        )
        return framed(kind, flags, ttl, blank[: -len(digest)] + digest + objects)

    def _sequence(self, ticks: int) -> int:
        """Its low bits mark it as ours: a key is the same both ways, so a reflection verifies.

        A neighbour's number has the mark once in a million, and that message is as if lost.
        """
        mark = blake2s(self.node.router_id.to_bytes(4) + ticks.to_bytes(8), digest_size=4).digest()
        return ticks << _MARK_BITS | int.from_bytes(mark) >> 32 - _MARK_BITS

    def check(self, keys: Authentication, sender: Sender, data: bytes, envelope: Envelope) -> None:
        """Raises `Malformed`."""
        if envelope.integrity is None:
            raise Malformed("unsigned", "a key is set, and the message has no INTEGRITY")
        raw = data[envelope.integrity]
        key_id, sequence, digest = read_integrity(raw)
        key = next((key for key in keys.live(self.node.now) if key.id == key_id), None)
        if key is None:
            raise Malformed("unknown-key", f"it is signed with key {key_id}, which is not in use")
        if not compare_digest(
            digest, digest_of(data, envelope.integrity, key.secret.octets, key.algorithm)
        ):
            raise Malformed("bad-signature", f"its digest is wrong for key {key_id}")
        if sequence == self._sequence(sequence >> _MARK_BITS):
            raise Malformed("replayed", "it is a message of our own")
        association = sender, key_id
        if association not in self._windows:
            if len(self._windows) + len(self._challenges) >= _MOST_WINDOWS:
                raise Malformed("too-many-neighbors", "there are too many senders to keep apart")
            proving = keys.challenge and raw[4] & 0x80
            if proving:
                self._prove(association, envelope)
            floor = self._floors.pop(_name(association), None)
            self._windows[association] = [floor] if floor and not proving else []
        window = self._windows[association]
        if window and (sequence <= window[0] or sequence in window):
            raise Malformed("replayed", "its sequence number has been used, or is too old")
        insort(window, sequence)
        del window[: -keys.window]
        if not self._moved:
            self.node.timers.set(self, self.node.now + SECOND, self._store_windows)
        self._moved.add(association)

    def _store_windows(self, _: object) -> None:
        while self._moved:
            association = self._moved.pop()
            self.node.remember("integrity", _name(association), self._windows[association][-1])

    def _prove(self, association: tuple[Sender, int], envelope: Envelope) -> None:
        """RFC 2747 4.3. A challenge is repeated at most once a second."""
        challenge, sent = self._challenges.get(association) or (None, -SECOND)
        if envelope.type == MessageType.IntegrityResponse and envelope.body == challenge:
            del self._challenges[association]
            return
        if self.node.now - sent < SECOND:
            raise Unproven(None)
        cookie = self.node.random.randbytes(8)
        challenge = challenge or frame(Class.CHALLENGE, 1, association[1].to_bytes(8) + cookie)
        self._challenges[association] = challenge, self.node.now
        raise Unproven(challenge)


def _name(association: tuple[Sender, int]) -> str:
    (interface, address), key_id = association
    return f"{interface or ''} {address:x} {key_id}"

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
    """Its signature is good, but it may be an old message. A challenge will tell."""

    def __init__(self, reason: str, detail: str, challenge: bytes | None) -> None:
        super().__init__(reason, detail)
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
        blank = blank_integrity(key.id or 0, self._sequence(self._ticks), key.algorithm)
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
        key = keys.named(key_id, self.node.now)
        if key is None:
            raise Malformed("unknown-key", f"it is signed with key {key_id}, which is not in use")
        if not compare_digest(
            digest, digest_of(data, envelope.integrity, key.secret.octets, key.algorithm)
        ):
            raise Malformed("bad-signature", f"its digest is wrong for key {key_id}")
        if sequence == self._sequence(sequence >> _MARK_BITS):
            raise Malformed("replayed", "it is a message of our own")
        self._check_fresh((sender, key_id), sequence, keys, envelope, bool(raw[4] & 0x80))

    def forget(self, sender: Sender) -> int:
        """Take its next sequence number, whatever that is. Returns for how many keys."""
        names = {_name(it) for it in self._windows if it[0] == sender}
        names |= {it for it in self._floors if it.startswith(_name((sender, 0))[:-1])}
        self._windows = {key: it for key, it in self._windows.items() if key[0] != sender}
        self._moved &= self._windows.keys()
        for name in names:
            self._floors.pop(name, None)
            self.node.remember("integrity", name, None)
        return len(names)

    def _check_fresh(
        self,
        association: tuple[Sender, int],
        sequence: int,
        keys: Authentication,
        envelope: Envelope,
        handshakes: bool,
    ) -> None:
        """A response to our challenge says where a sender's numbers stand (RFC 2747 4.3)."""
        asked = self._challenges.get(association, (None,))[0]
        proven = envelope.type == MessageType.IntegrityResponse and envelope.body == asked
        if association not in self._windows:
            if len(self._windows) + len(self._challenges) >= _MOST_WINDOWS:
                raise Malformed("too-many-neighbors", "there are too many senders to keep apart")
            if keys.challenge and handshakes and not proven:
                detail = "its sender has not yet answered a challenge"
                raise Unproven("unproven", detail, self._challenge(association))
            floor = self._floors.pop(_name(association), None)
            self._windows[association] = [floor] if floor else []
        window = self._windows[association]
        if proven:
            window.clear()
        elif window and sequence < window[0]:  # it may have restarted
            detail = (
                "its sequence number is too old; if it has restarted, see `rsvpd neighbor clear`"
            )
            raise Unproven("replayed", detail, self._challenge(association) if handshakes else None)
        elif sequence in window:
            raise Malformed("replayed", "its sequence number has been used")
        self._challenges.pop(association, None)  # a response that is held back must not count later
        insort(window, sequence)
        del window[: -keys.window]
        if not self._moved:
            self.node.timers.set(self, self.node.now + SECOND, self._store_windows)
        self._moved.add(association)

    def _store_windows(self, _: object) -> None:
        while self._moved:
            association = self._moved.pop()
            self.node.remember("integrity", _name(association), self._windows[association][-1])

    def _challenge(self, association: tuple[Sender, int]) -> bytes | None:
        """It is repeated at most once a second."""
        challenge, sent = self._challenges.get(association) or (None, -SECOND)
        if self.node.now - sent < SECOND:
            return None
        cookie = self.node.random.randbytes(8)
        challenge = challenge or frame(Class.CHALLENGE, 1, association[1].to_bytes(8) + cookie)
        self._challenges[association] = challenge, self.node.now
        return challenge


def _name(association: tuple[Sender, int]) -> str:
    (interface, address), key_id = association
    return f"{interface or ''} {address:x} {key_id}"

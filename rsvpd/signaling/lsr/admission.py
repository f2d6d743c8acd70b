"""Admission control (RFC 3209 4.7.3). Bandwidth is booked on the Path, at its holding priority."""

from collections.abc import Hashable

from rsvpd.signaling.state import Direction, Interface, Lsp
from rsvpd.signaling.state.bandwidth import Booking
from rsvpd.units import format_bandwidth
from rsvpd.wire.rsvp.errors import NO_BANDWIDTH, Refusal
from rsvpd.wire.rsvp.objects import SessionAttribute
from rsvpd.wire.rsvp.path import Path


def share_of(path: Path) -> Hashable:
    """What an LSP shares its bandwidth with: its session if that is SE, else nothing."""
    return path.key.session if path.options.shared else path.key


def check_room(interface: Interface, path: Path, direction: Direction | None) -> None:
    """Raises `Refusal`. What an LSP holds already is its own, even on an overbooked link."""
    pool, share, priority = interface.pool, share_of(path), path.options.attribute.setup_priority
    held = direction.booking if direction else None
    if held and held.pool is pool and held.share == share and held.bandwidth >= path.bandwidth:
        return
    if not (direction and direction.preempted) and not pool.admits(path.bandwidth, priority, share):
        free, asked = map(format_bandwidth, (pool.available(priority, share), path.bandwidth))
        raise Refusal(NO_BANDWIDTH, f"{interface.name} has {free} free, not {asked}")


def book(lsp: Lsp, direction: Direction, interface: Interface | None) -> None:
    """Have an LSP hold what its Path asks on this interface, and nothing on any other."""
    path, held, wanted = lsp.path_state.path, direction.booking, None
    if interface and path.bandwidth and not direction.preempted:
        priority = path.options.attribute.hold_priority
        soft = bool(path.options.attribute.flags & SessionAttribute.SOFT_PREEMPTION)
        wanted = Booking(interface.pool, priority, path.bandwidth, share_of(path), lsp, soft)
    if held and wanted and held.is_like(wanted):
        return
    if held:
        held.pool.release(held)
    if wanted:
        wanted.pool.book(wanted)
    if held or wanted:
        direction.booking, direction.stored = wanted, None

"""The way back of a bidirectional LSP (RFC 3473 3)."""

from collections.abc import Callable

from rsvpd.address import Prefix
from rsvpd.signaling.actions import NextHop
from rsvpd.signaling.lsr.admission import book, check_room
from rsvpd.signaling.lsr.switching import Switching
from rsvpd.signaling.state import Direction, Interface, Lsp, Neighbor, PathState, nested
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.nodes import encode_node
from rsvpd.wire.rsvp.objects import NULL_LABELS, UNRESERVED_LABELS, ExplicitRoute
from rsvpd.wire.rsvp.path import Path


def check_upstream_label(path: Path, interface: Interface, neighbor: Neighbor) -> None:
    label = path.upstream_label or 0
    if label not in UNRESERVED_LABELS and label not in NULL_LABELS:
        raise Refusal(errors.UNACCEPTABLE_LABEL, f"its upstream label {label} cannot be used")
    if not (neighbor.interface or interface.carrier):
        raise Refusal(errors.NO_LABEL, f"{interface.name} has no way back")


def check_room_back(state: PathState, lsp: Lsp | None) -> None:
    if state.path.options.bidirectional and state.interface:
        try:
            check_room(state.interface, state.path, lsp.reverse if lsp else None)
        except Refusal as refusal:
            refusal.evidence = naming_way_back(state)
            raise


def naming_way_back(state: PathState) -> tuple[bytes, ...]:
    """For a PathErr: our end of the link that it came by, lest the next link be blamed."""
    if not (state.interface and state.interface.up and state.neighbor):
        return ()
    own = Prefix.host(state.interface.address_toward(state.neighbor.address))
    return (ExplicitRoute((encode_node(own),)).encode(),)


def way_back(lsp: Lsp) -> NextHop | None:
    state, label = lsp.path_state, lsp.path.upstream_label
    if label is None or not (state.interface and state.neighbor):
        return None
    return nested(state.interface.way_to(state.neighbor), label)


def reconcile_way_back(lsp: Lsp, switching: Switching, then: Callable[[Lsp], None]) -> bool:
    """Whether the Path may go on: an upstream label must work before it is given out (3.1).

    If it may not yet, `then` is called once it may.
    """
    state, label = lsp.path_state, lsp.path.upstream_label
    reverse = lsp.reverse = lsp.reverse or Direction()
    if label is None or not lsp.alive:
        book(lsp, reverse, None)
        switching.release(lsp, reverse)
        if lsp.egress:
            switching.store_way_back(lsp, reverse)
        lsp.reverse = None
        return True
    book(lsp, reverse, state.interface)
    if not (state.interface and state.neighbor):
        reverse.label = switching.null_label(lsp)
    elif lsp.route:
        return switching.bind(lsp, reverse, state.interface.way_to(state.neighbor), label, then)
    elif lsp.egress:
        switching.store_way_back(lsp, reverse)
    return True

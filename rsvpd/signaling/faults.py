"""Telling the head end what is wrong: by PathErr, or directly if it is this router."""

from functools import partial

from rsvpd.signaling import transmit
from rsvpd.signaling.blame import naming
from rsvpd.signaling.lsp import (
    Fault,
    Lsp,
)
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node
from rsvpd.wire.rsvp.errors import Refusal
from rsvpd.wire.rsvp.message import Message
from rsvpd.wire.rsvp.objects import (
    SenderTemplate,
)


def fault_of(node: Node, refusal: Refusal) -> Fault:
    return Fault(refusal.error, node.router_id, str(refusal), refusal.evidence)


def notify(node: Node, lsp: Lsp, fault: Fault, flags: int = 0) -> None:
    """Pass a fault toward the head end."""
    if lsp.owner:
        node.defer(partial(lsp.owner.failed if flags else lsp.owner.warned, fault))
    elif (offer := lsp.offer).neighbor and fault.error:
        fault = naming(fault, lsp.route.hops) if lsp.route else fault
        sender = SenderTemplate(offer.sender, lsp.key.lsp_id).encode() if offer.sender else None
        send_refusal(
            node, offer.neighbor, lsp.path.message, node.lsp_name(lsp.key), fault, flags, sender
        )


def tell_unmet(node: Node, lsp: Lsp) -> None:
    assert lsp.route
    target = node.ted.directory.name(lsp.route.request.to)
    reason = f"the route to {target} is not within {', '.join(map(str, lsp.unmet))}"
    notify(node, lsp, Fault(node.codes.best_effort_only, node.router_id, reason))


def send_refusal(
    node: Node,
    neighbor: Neighbor,
    path: Message,
    name: str,
    fault: Fault,
    flags: int,
    sender: bytes | None = None,
) -> None:
    if fault.reason:
        node.report_limited("refusal", name, f"{name}: {fault.reason} (PathErr {fault.error})")
    transmit.send_path_err(node, neighbor, path, fault, flags, sender)

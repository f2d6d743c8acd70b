"""An LSP's other previous hops: where a repair, or a bypass, rejoins its path (RFC 4090 7).

One previous hop is the LSP's own: its Path is the one that goes on. Any other is a branch. It may
be an orphan that will end, or the one that carries the packets, and this router cannot tell. So the
LSP lives for as long as any does.
"""

from functools import partial

from msgspec.structs import replace

from rsvpd.signaling import transmit
from rsvpd.signaling.lsp import Branch, Lsp, Offer
from rsvpd.signaling.neighbor import Neighbor
from rsvpd.signaling.node import Node

_MOST_BRANCHES = 4


def branch_from(lsp: Lsp, neighbor: Neighbor | None) -> Branch | None:
    return next((it for it in lsp.branches if it.offer.neighbor is neighbor), None)


def keep_branch(node: Node, lsp: Lsp, offer: Offer, expires: int) -> None:
    branch = branch_from(lsp, offer.neighbor)
    if branch is None:
        if len(lsp.branches) == _MOST_BRANCHES:
            drop_branch(node, lsp, lsp.branches[0])
        branch = Branch(offer, expires)
        lsp.branches += (branch,)
    branch.offer, branch.expires = offer, expires
    node.timers.set(branch, expires, partial(drop_branch, node, lsp))


def drop_branch(node: Node, lsp: Lsp, branch: Branch | None) -> None:
    if branch:
        node.delivery.drop(branch.sent_resv)
        node.timers.cancel(branch)
        lsp.branches = tuple(it for it in lsp.branches if it is not branch)


def change_previous_hop(node: Node, lsp: Lsp, offer: Offer) -> None:
    """The one that it had becomes a branch."""
    if lsp.offer.neighbor is not offer.neighbor:
        drop_branch(node, lsp, branch_from(lsp, offer.neighbor))
        if lsp.offer.interface and lsp.offer.interface.up:
            keep_branch(node, lsp, lsp.offer, lsp.path_expires)
    node.lsps.update(lsp, offer)


def answer_branches(node: Node, lsp: Lsp) -> None:
    """Each branch of a protected LSP gets the Resv too (RFC 4090 6.4.3)."""
    # A second Resv of the session would, in the SE style, take the first one's place.
    answered = {it.offer.neighbor for it in node.lsps.of_session(lsp.key.session)}
    reserved = lsp.path.protected and lsp.reservation and lsp.forward.installed
    for branch in lsp.branches:
        offer, sent, out = branch.offer, branch.sent_resv, None
        if reserved and offer.interface and offer.interface.up and offer.neighbor not in answered:
            out, _ = transmit.build_resv(node, [replace(lsp, offer=offer)], None)
        if not (out and sent and out.body == sent.body):
            node.delivery.drop(sent)
            branch.sent_resv = out
            if out:
                node.delivery.keep(out)

"""The Resvs that previous hops get: merged within a session, and one for each branch."""

from msgspec.structs import replace

from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.messages import flow_descriptor, resv_conf, resv_message
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Lsp, LspTable, Node, Outgoing
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.objects import ErrorSpec, ResvConfirm, Style


class Upstream:
    def __init__(self, node: Node, lsps: LspTable, delivery: Delivery, errors: Errors) -> None:
        self.node, self._lsps, self._delivery, self._errors = node, lsps, delivery, errors

    def answer(self, lsp: Lsp, confirm: ResvConfirm | None = None, *, trigger: bool = True) -> None:
        """Build the Resv for the previous hop, and send it if it differs from the last."""
        siblings, sent = self._lsps.of_session(lsp.key.session), lsp.sent_resv
        for sibling in siblings:
            if sibling.branches:
                self._answer_branches(sibling, siblings)
        interface = lsp.path_state.interface
        if not (interface and interface.up and lsp.reservation and lsp.forward.installed):
            return
        group = [it for it in siblings if _merges(it, lsp)] if len(siblings) > 1 else [lsp]
        out, recording = self._fitting(group)
        if sent and sent.stands_for(out):
            if confirm:  # what it asks is in place already (RFC 2205 2.6)
                self.confirm(lsp, confirm)
            return
        for member in group:
            self._delivery.drop(member.sent_resv)
            member.sent_resv = out
        self._delivery.hold(out, trigger=trigger and not confirm)
        if confirm:  # it goes once, and is no part of a refresh
            self._delivery.send(resv_message(self.node, group, recording, confirm))
        if sent:
            self._answer_the_rest(siblings, sent)
        if not recording:  # an older LSP is on its way out, and need not complain
            self._rro_too_large(lsp)

    def withdraw(self, lsp: Lsp) -> None:
        siblings, sent = self._lsps.of_session(lsp.key.session), lsp.sent_resv
        lsp.sent_resv = self._delivery.keep(sent, None)
        self._answer_branches(lsp, siblings)
        if sent:
            self._answer_the_rest(siblings, sent)

    def confirm(self, lsp: Lsp, receiver: ResvConfirm) -> None:
        if lsp.route:
            spec = ErrorSpec(self.node.router_id, 0, errors.Code.CONFIRMATION, 0)
            self._delivery.send(resv_conf(lsp, lsp.route, spec, receiver))

    def _answer_the_rest(self, siblings: tuple[Lsp, ...], dropped: Outgoing) -> None:
        """Those that shared a Resv need no trigger: a tear has said it all (RFC 2205 3.1.5)."""
        for other in siblings:
            if other.sent_resv is dropped:
                self.answer(other, trigger=False)

    def _fitting(self, group: list[Lsp]) -> tuple[Outgoing, int]:
        """With as many RROs as the MTU allows (RFC 3209 4.4.3), and how many those are."""
        recording = len(group)
        out = resv_message(self.node, group, recording)
        while recording and not self._delivery.fits(out.neighbor, len(out.body), False):
            recording -= 1
            out = resv_message(self.node, group, recording)
        return out, recording

    def _answer_branches(self, lsp: Lsp, siblings: tuple[Lsp, ...]) -> None:
        """Each branch of a protected LSP gets the Resv too (RFC 4090 6.4.3)."""
        # A second Resv of the session would, in the SE style, take the first one's place.
        answered = {it.path_state.neighbor for it in siblings}
        reserved = lsp.options.protected and lsp.reservation and lsp.forward.installed
        for branch in lsp.branches:
            state, wanted = branch.path_state, None
            if (
                reserved
                and state.interface
                and state.interface.up
                and state.neighbor not in answered
            ):
                wanted, _ = self._fitting(
                    [replace(lsp, path_state=state, options=state.path.options)]
                )
            branch.sent_resv = self._delivery.keep(branch.sent_resv, wanted)

    def _rro_too_large(self, lsp: Lsp) -> None:
        if not (lsp.options.records_route and lsp.reservation):
            return
        if lsp.route is None:
            self._errors.tell(lsp, errors.RRO_NOTIFICATION)
        elif lsp.reservation.record_route is not None:
            spec = self._errors.spec(lsp.route.peer, errors.RRO_TOO_LARGE, ErrorSpec.IN_PLACE)
            session = lsp.key.session.encode()
            self._errors.resv_err(lsp.route.peer, spec, session, flow_descriptor(lsp))


def _merges(other: Lsp, lsp: Lsp) -> bool:
    """SE reservations of one session travel to one previous hop together (RFC 3209 4.6.4)."""
    return other is lsp or (
        all(it.reservation and it.reservation.style == Style.SE for it in (other, lsp))
        and other.forward.installed
        and other.path_state.neighbor is lsp.path_state.neighbor
        and other.path_state.interface is lsp.path_state.interface  # its own may be gone
        and other.options.previous_hop == lsp.options.previous_hop
    )

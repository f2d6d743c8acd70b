"""Saying what is wrong: by PathErr or ResvErr, or by a notice if the head end is this router."""

from collections.abc import Iterable

from msgspec.structs import replace

from rsvpd.address import Address, interface_id, ip_of, is_ipv6
from rsvpd.metrics import Bound
from rsvpd.signaling.lsr.crankback import naming
from rsvpd.signaling.lsr.messages import SENDER_DESCRIPTOR
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Fault, Interface, Lsp, Neighbor, Node, Route, direct
from rsvpd.signaling.state.notices import LspFailed, LspWarned
from rsvpd.wire.rsvp.errors import LINK_MAINTENANCE, NODE_MAINTENANCE, Error
from rsvpd.wire.rsvp.explicit_route import take_hop
from rsvpd.wire.rsvp.message import Message, MessageType
from rsvpd.wire.rsvp.objects import Class, ErrorSpec, RsvpHop, SenderTemplate


def about_link(error: Error, interface: Interface, like: Address, reason: str) -> Fault:
    """It names the interface, by its address of that family, and not the router (RFC 5710 2.1)."""
    address = interface.address_toward(like)
    if interface_id(address) is None:
        return Fault(error, address, reason)
    spec = ErrorSpec(ip_of(address), 0, *error).naming_interface(address)
    return Fault(error, ip_of(address), reason, spec=spec)


class Errors:
    def __init__(self, node: Node, delivery: Delivery) -> None:
        self.node, self._delivery = node, delivery

    def notify(self, lsp: Lsp, fault: Fault, *, removed: bool = False) -> None:
        """Pass a fault toward the head end. `removed` says that the LSP has no state here now."""
        node, state = self.node, lsp.path_state
        if state.neighbor is None:
            node.announce(LspFailed(lsp, fault) if removed else LspWarned(lsp, fault))
        elif fault.error:
            if lsp.route and lsp.route.hops:
                fault = naming(fault, take_hop(lsp.route.hops, node.codes)[0])
            path = lsp.path.message
            if state.repairer:
                sender = SenderTemplate(state.repairer, lsp.key.lsp_id).encode()
                path = Message(path.type, (sender, *path.objects))
            self.path_err(state.neighbor, path, node.lsp_name(lsp.key), fault, removed=removed)

    def tell(self, lsp: Lsp, error: Error) -> None:
        self.notify(lsp, Fault(error, self.node.router_id))

    def tell_unmet(self, lsp: Lsp, route: Route, unmet: Iterable[Bound]) -> None:
        node = self.node
        target = node.ted.directory.name(route.request.to)
        reason = f"the route to {target} is not within {', '.join(map(str, unmet))}"
        self.notify(lsp, Fault(node.codes.best_effort_only, node.router_id, reason))

    def path_err(
        self, neighbor: Neighbor, path: Message, name: str, fault: Fault, *, removed: bool = False
    ) -> None:
        """`path` is the Path in error, which need not have been readable in full."""
        if fault.reason:
            text = f"{name}: {fault.reason} (PathErr {fault.error})"
            # A search for a border ends out of bounds, and a drain is the operator's own doing.
            usual = fault.error in (
                self.node.codes.out_of_bounds,
                LINK_MAINTENANCE,
                NODE_MAINTENANCE,
            )
            self.node.report_limited("refusal", name, text, warning=not usual)
        if self._hides(neighbor, fault.node):
            kept = tuple(raw for raw in fault.objects if raw[2] != Class.EXPLICIT_ROUTE)
            fault = replace(fault, node=self.node.router_id, objects=kept, spec=None)
        assert fault.error
        spec = fault.spec or self.spec(neighbor, fault.error, where=fault.node).encode()
        self.node.counters.count_error("sent", fault.error)
        heading = *path.pick(Class.SESSION), ErrorSpec.with_state_removed(spec, removed)
        body = b"".join((*heading, *fault.objects, *path.pick(*SENDER_DESCRIPTOR)))
        self._delivery.send(direct(neighbor, MessageType.PathErr, body))

    def resv_err(
        self, neighbor: Neighbor, spec: ErrorSpec, session: bytes, flow: Iterable[bytes]
    ) -> None:
        self.node.counters.count_error("sent", Error(spec.code, spec.value))
        if self._hides(neighbor, spec.node):
            spec = self.spec(neighbor, Error(spec.code, spec.value), spec.flags)
        hop = RsvpHop(neighbor.local, neighbor.interface.handle if neighbor.interface else 0)
        body = b"".join((session, hop.encode(), spec.encode(), *flow))
        self._delivery.send(direct(neighbor, MessageType.ResvErr, body))

    def spec(
        self, neighbor: Neighbor, error: Error, flags: int = 0, where: Address | None = None
    ) -> ErrorSpec:
        """By default it is we who speak. We name ourselves in the family of the session."""
        node = self.node
        if where is None or where == node.router_id:
            ipv6 = is_ipv6(neighbor.address)
            where = (node.ipv6_address or neighbor.local) if ipv6 else node.router_id
        return ErrorSpec(where, flags, *error)

    def _hides(self, neighbor: Neighbor, address: Address) -> bool:
        """A domain's edge speaks for its inner routers, and names none of their links."""
        domain = neighbor.interface.config.hide_hops if neighbor.interface else ()
        inner = any(self.node.ted.directory.within(address, it) for it in domain)
        return inner or (bool(domain) and address == self.node.router_id)

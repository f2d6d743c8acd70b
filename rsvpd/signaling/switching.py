"""An LSP's incoming labels, one for each direction: chosen, stored for a restart, and installed."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from rsvpd.signaling.actions import Install, LabelRoute, NextHop, Uninstall
from rsvpd.signaling.events import Installed
from rsvpd.signaling.faults import fault_of
from rsvpd.signaling.lsp import Binding, Fault, Kept, Lsp, token_of
from rsvpd.signaling.node import Node
from rsvpd.wire.rsvp.errors import NO_LABEL, Refusal


class Switching:
    def __init__(self, node: Node, fail: Callable[[Lsp, Fault], None]) -> None:
        self.node = node
        self._fail = fail

    def bind(
        self, lsp: Lsp, binding: Binding, next_hop: NextHop, then: Callable[[Lsp], None]
    ) -> bool:
        """Whether packets go that way already. If not, `then` is called once they do."""
        node = self.node
        if binding.entry and binding.entry.next_hop == next_hop:
            return binding.installed
        token = _token(lsp, binding)
        if binding.label is None:
            kept = node.kept.pop(token, None)
            try:
                binding.label = kept.label if kept and kept.label else node.labels.allocate()
            except Refusal as refusal:
                node.defer(partial(self._fail, lsp, fault_of(node, refusal)))
                return False
        node.remember("labels", token, _to_keep(lsp, binding))
        binding.backup = lsp.spare_hop if binding is lsp.forward else None
        entry = binding.entry = LabelRoute(binding.label, next_hop, binding.backup)
        binding.installed = False
        node.actions.append(
            Install(node.ticket(partial(self._installed, lsp, binding, entry, then)), (entry,))
        )
        return False

    def back_up(self, lsp: Lsp) -> None:
        """Give the data plane a new backup. Packets go on as they did."""
        binding = lsp.forward
        if binding.entry and binding.backup != lsp.spare_hop:
            binding.backup = lsp.spare_hop
            entry = replace(binding.entry, backup=binding.backup)
            self.node.actions.append(Install(self.node.ticket(self._backed_up), (entry,)))

    def _backed_up(self, done: Installed) -> None:
        if done.error and not done.label_taken:
            self.node.report_limited("backup", "", f"a backup is not installed: {done.error}")

    def release(self, lsp: Lsp, binding: Binding) -> None:
        node = self.node
        if binding.entry:
            node.actions.append(Uninstall((binding.entry.label,)))
            node.labels.free(binding.entry.label)
            node.remember("labels", _token(lsp, binding), None)
        binding.label, binding.entry, binding.installed = None, None, False

    def _installed(
        self,
        lsp: Lsp,
        binding: Binding,
        entry: LabelRoute,
        then: Callable[[Lsp], None],
        done: Installed,
    ) -> None:
        if binding.entry is not entry:
            return
        if done.label_taken:
            binding.label = binding.entry = None  # it stays marked as in use
            self.bind(lsp, binding, entry.next_hop, then)
        elif done.error:
            reason = f"label {entry.label} could not be installed: {done.error}"
            self._fail(lsp, Fault(NO_LABEL, self.node.router_id, reason))
        else:
            binding.installed = True
            then(lsp)


def _token(lsp: Lsp, binding: Binding) -> str:
    return token_of(lsp.key) + " back" * (binding is not lsp.forward)


def _to_keep(lsp: Lsp, binding: Binding) -> Kept:
    route, path = lsp.route, lsp.path
    kept = Kept(binding.label, "", None, "", path.attribute.hold_priority, path.tspec.bandwidth)
    if route and route.expanded:
        kept.hops, kept.server = b"".join(route.hops).hex(), route.segment.server
    if interface := (route and route.interface) if binding is lsp.forward else lsp.offer.interface:
        kept.interface = interface.name
    return kept

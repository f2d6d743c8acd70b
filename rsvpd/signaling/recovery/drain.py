"""Moving LSPs off this router, or off one of its links, before work on it (RFC 5817, 5710)."""

from collections.abc import Mapping
from typing import Any

from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.maintenance import objection
from rsvpd.signaling.state import Lsp, LspTable, Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import SECOND

_REMINDER = 20 * SECOND  # head ends forget a request after a minute
_WHOLE_ROUTER = "/"  # as stored, which is no interface's name


class Drain:
    def __init__(self, node: Node, lsps: LspTable, errors: Errors) -> None:
        self.node, self._lsps, self._errors = node, lsps, errors

    def restore(self, stored: Mapping[str, Any]) -> None:
        for name in stored:
            self.set(None if name == _WHOLE_ROUTER else name, drained=True, lasting=False)

    def set(self, interface: str | None, *, drained: bool, lasting: bool = True) -> None:
        """None stands for the whole router. With `lasting` it holds over a restart."""
        node = self.node
        if lasting:
            node.remember("drains", interface or _WHOLE_ROUTER, drained or None)
        if drained != (interface in node.drained):
            (node.drained.add if drained else node.drained.discard)(interface)
            text = f"{interface or 'this router'} is {'drained' if drained else 'in use again'}"
            node.report("drain", interface or "", text)
        self._remind(self)

    def remaining(self, interface: str | None) -> list[Lsp]:
        link = self.node.interfaces.get(interface or "")
        if interface:
            return self._lsps.arriving(link) + self._lsps.leaving(link)
        return (
            [it for it in self._lsps if it.role == "transit"] if self._lsps.roles["transit"] else []
        )

    def _remind(self, _: object) -> None:
        node = self.node
        self._keep_off_own_links()
        node.each([it for name in node.drained for it in self.remaining(name)], self._ask_to_leave)
        node.timers.set(self, node.now + _REMINDER if node.drained else NEVER, self._remind)

    def _keep_off_own_links(self) -> None:
        ted = self.node.ted
        drained = [link.id for link, it in ted.own_links() if it and it.name in self.node.drained]
        ted.set_drained({*drained, *(it[::-1] for it in drained)}, self.node.now)
        self.node.topology_changed()

    def _ask_to_leave(self, lsp: Lsp) -> None:
        if lsp.alive and (fault := objection(self.node, lsp.path_state, lsp.route)):
            self._errors.notify(lsp, fault)

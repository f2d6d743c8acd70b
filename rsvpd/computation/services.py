"""A router's clients and servers, kept in line with its configuration."""

from msgspec.structs import replace

from rsvpd.address import Address
from rsvpd.computation.legacy.client import LegacyClient
from rsvpd.computation.legacy.server import LegacyServer
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.delegation import Delegation
from rsvpd.computation.pcep.lsp_requests import Check, LspRequests
from rsvpd.computation.pcep.server import PcepServer
from rsvpd.computation.queue import ComputationQueue
from rsvpd.computation.servers import Servers
from rsvpd.config.router import RouterConfig
from rsvpd.signaling.events import Accepted
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.state import Neighbor, Node
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.rsvp.message import Message


class Services:
    def __init__(
        self, node: Node, delivery: Delivery, servers: Servers, head_end: HeadEnd, check: Check
    ) -> None:
        self.node, self._delivery, self.servers = node, delivery, servers
        self._computations = ComputationQueue(node)
        self.pce = PcepServer(node, self._computations, servers)
        self.pcs: LegacyServer | None = None
        self.delegation = Delegation(node, head_end, servers)
        self.lsp_requests = LspRequests(node, head_end, self.delegation, check)

    def configure(self, config: RouterConfig) -> None:
        clients = self.servers.clients
        for name, client in list(clients.items()):
            new = config.servers.get(name)
            if new and replace(new, templates={}) == replace(client.config, templates={}):
                client.config = new
            else:
                clients.pop(name).close()
        self.lsp_requests.follow_templates()
        for name, wanted in config.servers.items():
            if name not in clients and wanted.protocol == "rsvp":
                clients[name] = LegacyClient(self.node, self._delivery, name, wanted)
            elif name not in clients:
                clients[name] = PcepClient(
                    self.node, name, wanted, self.delegation, self.lsp_requests.obey
                )
        self.pce.reconfigure(config.serve.pcep)
        if not config.serve.rsvp:
            self.pcs = None
        elif self.pcs:
            self.pcs.config = config.serve.rsvp
        else:
            self.pcs = LegacyServer(
                self.node, self._delivery, config.serve.rsvp, self._computations
            )

    def knows(self, address: Address) -> bool:
        """Whether computation messages, and their acknowledgements, may come from there."""
        return bool(self._legacy_clients(address) or (self.pcs and self.pcs.config.admits(address)))

    def receive(self, peer: Neighbor, message: Message) -> None:
        """Raises `Malformed`."""
        node, source = self.node, peer.address
        flag = message.flags & (node.codes.request_flag | node.codes.reply_flag)
        if flag == node.codes.request_flag and self.pcs and self.pcs.config.admits(source):
            self.pcs.hear(peer, message)
        elif flag == node.codes.reply_flag and (clients := self._legacy_clients(source)):
            for client in clients:
                client.hear(message)
        else:
            raise Malformed(
                "not-allowed", "a computation message is from no client or server of ours"
            )

    def _legacy_clients(self, address: Address) -> list[LegacyClient]:
        clients = self.servers.clients.values()
        return [it for it in clients if isinstance(it, LegacyClient) and it.address == address]

    def stop(self) -> None:
        self.pce.stop()
        self.configure(RouterConfig(router_id=self.node.router_id))

    def accept(self, event: Accepted) -> None:
        self.pce.accept(event.stream, event.peer)

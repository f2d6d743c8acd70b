"""A router's clients and servers, kept in line with its configuration."""

from rsvpd.address import Address
from rsvpd.computation.desk import Desk
from rsvpd.computation.pcep.client import PcepClient
from rsvpd.computation.pcep.delegation import Delegation
from rsvpd.computation.pcep.server import PcepServer
from rsvpd.computation.servers import Servers
from rsvpd.config.router import RouterConfig
from rsvpd.signaling.actions import HangUp
from rsvpd.signaling.headend import HeadEnd
from rsvpd.signaling.node import Node


class Services:
    def __init__(self, node: Node, servers: Servers, head_end: HeadEnd) -> None:
        self.node, self.servers = node, servers
        self.pce: PcepServer | None = None
        self._desk = Desk(node)
        self._delegation = Delegation(node, head_end, servers)

    def configure(self, config: RouterConfig) -> None:
        clients = self.servers.clients
        for name, client in list(clients.items()):
            if config.servers.get(name) != client.config:
                clients.pop(name).close()
        for name, wanted in config.servers.items():
            if name not in clients:
                clients[name] = PcepClient(self.node, name, wanted, self._delegation)
        if self.pce:
            self.pce.reconfigure(config.serve.pcep)
        if not config.serve.pcep:
            self.pce = None
        elif not self.pce:
            self.pce = PcepServer(self.node, config.serve.pcep, self._desk, self.servers)

    def stop(self) -> None:
        self.configure(RouterConfig(router_id=self.node.router_id))

    def accept(self, stream: int, address: Address) -> None:
        if self.pce:
            self.pce.accept(stream, address)
        else:
            self.node.actions.append(HangUp(stream))

    def topology_changed(self) -> None:
        if self.pce:
            self.pce.database.review()
